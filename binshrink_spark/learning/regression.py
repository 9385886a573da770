"""Least squares and ridge logistic regression, from equations that add across partitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array, divide

MAX_STEPS = 100
RIDGE_STEPS = 12
CHUNK = 8192  # cases at a time, so that a weighted copy of a wide design stays small


@dataclass(frozen=True)
class Equations:
    """The curvature and slope of a loss, whose solution is one Newton step."""

    curvature: Array
    slope: Array

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.curvature + other.curvature, self.slope + other.slope)

    def solve(self) -> Array:
        """Collinear and empty features get the smallest coefficients that fit."""
        scale = divide(1.0, np.sqrt(np.diag(self.curvature)))
        scaled = self.curvature * np.outer(scale, scale)
        return scale * np.linalg.lstsq(scaled, scale * self.slope, rcond=1e-12)[0]

    def with_ridge(self, coefficients: Array) -> "Equations":
        ridge = _ridge(len(coefficients))
        return self + Equations(np.diag(ridge), -ridge * coefficients)


def logistic_equations(
    design: Array, rate: Array, weight: Array, coefficients: Array, offset: Array | float = 0.0
) -> Equations:
    """Add these over all rows; then `with_ridge(coefficients).solve()` is the step to take."""
    fitted = expit(coefficients @ design + offset)
    return Equations(gram(design, weight * fitted * (1 - fitted)), design @ (weight * (rate - fitted)))


def fit_logistic(
    design: Array,
    rate: Array,
    weight: Array,
    start: Array | None = None,
    ridge: Array | None = None,
    offset: Array | float = 0.0,
) -> Array:
    """Coefficients with a ridge, of 1 unless given, on all but the intercept, which is the first row."""
    ridge = _ridge(len(design)) if ridge is None else ridge
    intercept_only = np.zeros(len(design))
    mean = (weight @ rate) / max(weight.sum(), 1e-300)
    intercept_only[0] = logit(np.clip(mean, 1e-15, 1 - 1e-15))
    if not 0 < mean < 1:
        return intercept_only

    def loss_and_slope(coefficients: Array) -> tuple[float, Array]:
        score = coefficients @ design + offset
        softplus = np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score)))
        loss = weight @ (softplus - rate * score) + ridge @ coefficients**2 / 2
        return loss, design @ (weight * (rate - np.exp(score - softplus))) - ridge * coefficients

    coefficients = intercept_only if start is None else start
    loss, slope = loss_and_slope(coefficients)
    moved = np.inf
    for _ in range(MAX_STEPS):
        # The curvature is the costly part, and hardly changes once the steps are short.
        if moved > 0.1:
            equations = logistic_equations(design, rate, weight, coefficients, offset)
            inverse = np.linalg.pinv(equations.curvature + np.diag(ridge), hermitian=True)
            moved = 0.0
        step = inverse @ slope
        if np.abs(step).max() < 1e-8:
            return coefficients + step
        while (trial := loss_and_slope(coefficients + step))[0] > loss + 1e-12 * abs(loss):
            step /= 2
        coefficients, (loss, slope) = coefficients + step, trial
        moved += np.abs(step).max()
    return coefficients


def likeliest_ridge(equations: Equations, coefficients: Array, terms: Sequence[slice]) -> Array:
    """A ridge for each term, by its marginal likelihood (MacKay's updates), and at least 1.

    A term that shows no more than noise is thus held near zero. The equations are those at `coefficients`.
    """
    ridge, moments = _ridge(len(coefficients)), equations.curvature @ coefficients + equations.slope
    for _ in range(RIDGE_STEPS):
        covariance = np.linalg.inv(equations.curvature + np.diag(ridge + 1e-9))
        fitted, freedom = covariance @ moments, 1 - ridge * np.diag(covariance)
        for term in terms:
            ridge[term] = np.clip(freedom[term].sum() / (fitted[term] @ fitted[term] + 1e-12), 1.0, 1e4)
    return ridge


def _ridge(width: int) -> Array:
    return np.concatenate([[0.0], np.ones(width - 1)])


def gram(design: Array, weight: Array) -> Array:
    chunks = (slice(start, start + CHUNK) for start in range(0, len(weight), CHUNK))
    parts = (design[:, cases] * np.sqrt(weight[cases]) for cases in chunks)
    return sum((part @ part.T for part in parts), np.zeros((len(design), len(design))))
