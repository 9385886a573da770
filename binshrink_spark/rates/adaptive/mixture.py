"""A mixture whose components' weights, locations and spreads are linear in a unit's features, and its fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from binshrink_spark.base.arrays import Array, divide

MAX_COMPONENTS = 4
SPREADS = np.log([3e-3, 2.5])  # the least and the greatest
# A new component starts below, above or around the others: a shift, and a spread.
STARTS = ((-3.0, 0.7), (2.0, 0.7), (0.0, 1.2))
TRIAL_STEPS, MAX_STEPS = 3, 30
NEGLIGIBLE_GAIN = 0.05  # in the log-likelihood
MAX_OUTLIER_WEIGHT = 1e-3
HELD = 1e-6  # the prior standard deviation of a coefficient that must stay at its prior mean
PARAMETERS = 4  # about how many a component's location rests on


class Components(NamedTuple):
    """One row per component and one column per unit. The weights have one more row, for outliers."""

    log_weight: Array
    location: Array
    log_spread: Array


class LevelVariance(NamedTuple):
    """A prediction from a unit's level has an error of its own, so σ² becomes factor·σ² + added."""

    factor: Array
    added: Array

    @classmethod
    def of(cls, leverage: Array, information: Array) -> "LevelVariance":
        """The level's variance is h/(1 − h) times σ² + 1/information, the variance of the raw logit."""
        factor = 1 / (1 - leverage)
        return cls(factor, divide(factor - 1, information))

    def widen(self, log_spread: Array) -> tuple[Array, Array]:
        """The wider log spread, and its slope in the given one."""
        own = np.exp(2 * log_spread) * self.factor
        whole = own + self.added
        return np.minimum(np.log(whole) / 2, SPREADS[1]), own / whole


class Likelihood(Protocol):
    @property
    def outlier_log_likelihood(self) -> Array:
        """Each unit's log-likelihood under the outlier component."""

    def __call__(self, location: Array, log_spread: Array) -> Components:
        """Each unit's log-likelihood under each component, and its slopes in the two arguments."""


@dataclass(frozen=True)
class MixtureRegression:
    """Beside the fitted components there is one for outliers, which is rare, wide and of fixed shape."""

    coefficients: Array  # by field of `Components`, component and feature; the first feature is 1
    outlier_weight: float

    def at(self, features: Array, widening: Array | float = 0.0) -> Components:
        """Weights do not yet sum to 1. `widening` adds to the log spreads."""
        log_weight, location, log_spread = self.coefficients @ features
        log_weight = np.vstack([log_weight, np.full(features.shape[1], np.log(self.outlier_weight))])
        return Components(log_weight, location, (log_spread + widening).clip(*SPREADS))


def shares(log_weight: Array) -> tuple[Array, Array]:
    """Weights that sum to 1 for each unit, and the log of what they summed to."""
    peak = log_weight.max(axis=0)
    weight = np.exp(log_weight - peak)
    whole = weight.sum(axis=0)
    weight /= whole
    return weight, peak + np.log(whole)


class Iterate(NamedTuple):
    """A fit in progress."""

    coefficients: Array  # of the fitted components
    value: float  # the penalised log-likelihood
    slopes: Array  # of each unit's log-likelihood, by field of `Components`, component and unit


@dataclass(frozen=True)
class PenalisedLikelihood:
    """Maximum likelihood on a weighted sample, with a weak normal prior on each coefficient."""

    likelihood: Likelihood
    features: Array
    weights: Array
    prior_mean: Array  # by field of `Components` and feature
    prior_sd: Array
    outlier_weight: float  # the least weight of the outlier component
    may_be_outlier: Array  # the units large enough to raise that weight
    level_variance: LevelVariance | None = None

    def solve(self, components: int = MAX_COMPONENTS) -> tuple["PenalisedLikelihood", Iterate]:
        """Add components while each gains more than Schwarz's criterion asks of its three intercepts.

        Returned are the problem with its likeliest outlier weight, and the solution.
        """
        best = self._climb(self._point(self.prior_mean[:, None]), MAX_STEPS)
        price = 1.5 * np.log(self.weights.sum() + 1)
        for _ in range(components - 1):
            tried = (self._climb(self._point(_grown(best, *start)), TRIAL_STEPS) for start in STARTS)
            larger = self._climb(max(tried, key=lambda point: point.value), MAX_STEPS)
            if larger.value < best.value + price:
                break
            best = larger
        problem = replace(self, outlier_weight=self._likeliest_outlier_weight(best))
        if problem.outlier_weight > self.outlier_weight:
            best = problem._climb(problem._point(best.coefficients), MAX_STEPS)
        return problem, best

    def improve(self, nested: Iterate) -> Iterate | None:
        """From a solution with only the first features. None unless the others clearly add to it."""
        added = len(self.features) - nested.coefficients.shape[2]
        start = self._point(np.pad(nested.coefficients, ((0, 0), (0, 0), (0, added))))
        best = self._climb(start, MAX_STEPS)
        freed = np.count_nonzero((np.abs(start.coefficients) < 100 * HELD) & (self.prior_sd[:, None] > HELD))
        # Chance alone gains a half for each coefficient.
        return best if best.value > nested.value + freed / 2 + np.log(self.weights.sum() + 1) else None

    def mixture(self, solution: Iterate) -> MixtureRegression:
        # A location that rests on few units has a large standard error, which widens its component.
        information = Components(*solution.slopes).location ** 2 @ self.weights + 1e-3
        coefficients = solution.coefficients.copy()
        spreads = Components(*coefficients).log_spread[:, 0]
        spreads[:] = np.log(np.exp(2 * spreads) + PARAMETERS / information) / 2
        return MixtureRegression(coefficients, self.outlier_weight)

    def _likeliest_outlier_weight(self, point: Iterate) -> float:
        """By the EM algorithm. A few wild units cannot pay for a component, but are much of the error."""
        log_weight, location, log_spread = MixtureRegression(point.coefficients, 1.0).at(self.features)
        usual = shares(log_weight[:-1] + self.likelihood(location, log_spread).log_weight)[1]
        odds = np.exp(np.minimum(usual - self.likelihood.outlier_log_likelihood, 100.0))
        weights, outlier_weight = self.weights * self.may_be_outlier, MAX_OUTLIER_WEIGHT
        whole = weights @ np.exp(-shares(log_weight[:-1])[1]) + 1e-300
        for _ in range(20):
            outlier_weight = float(weights @ (outlier_weight / (outlier_weight + odds)) / whole) + 1e-300
        return max(min(outlier_weight, MAX_OUTLIER_WEIGHT), self.outlier_weight)

    def widenings(self, mixture: MixtureRegression, group: Array, groups: int) -> Array:
        """How much wider each group's components are than the shared ones, on the log scale."""
        widening, precision = np.zeros(groups), 4.0
        for _ in range(5):
            point = self._point(mixture.coefficients, widening[group])
            slope = Components(*point.slopes).log_spread.sum(axis=0)
            first, second = (np.bincount(group, self.weights * x, groups) for x in (slope, slope**2))
            widening += np.clip((first - precision * widening) / (second + precision), -0.5, 0.5)
        return widening

    def _point(self, coefficients: Array, widening: Array | float = 0.0) -> Iterate:
        log_weight, location, log_spread = MixtureRegression(coefficients, self.outlier_weight).at(
            self.features, widening
        )
        widened, slope = self.level_variance.widen(log_spread) if self.level_variance else (log_spread, 1.0)
        fit, by_location, by_spread = self.likelihood(location, widened)
        fit = np.vstack([fit, self.likelihood.outlier_log_likelihood])
        (before, log_before), (after, log_after) = shares(log_weight), shares(log_weight + fit)
        is_free = (log_spread > SPREADS[0]) & (widened < SPREADS[1])
        slopes = np.stack(
            [(after - before)[:-1], after[:-1] * by_location, after[:-1] * by_spread * slope * is_free]
        )
        penalty = (((coefficients - self.prior_mean[:, None]) / self.prior_sd[:, None]) ** 2).sum() / 2
        return Iterate(coefficients, float(self.weights @ (log_after - log_before) - penalty), slopes)

    def _climb(self, point: Iterate, steps: int) -> Iterate:
        """Newton's method, with the outer product of the units' slopes for the curvature."""
        shape, root = point.coefficients.shape, np.sqrt(self.weights)
        precisions = Components(*np.broadcast_to(self.prior_sd[:, None] ** -2.0, shape).copy())
        precisions.log_weight[0] = HELD**-2  # the other weights are relative to the first
        precision = np.ravel(precisions)
        for _ in range(steps):
            scores = (point.slopes[:, :, None] * (self.features * root)).reshape(len(precision), len(root))
            slope = scores @ root - precision * (point.coefficients - self.prior_mean[:, None]).ravel()
            step = np.linalg.solve(scores @ scores.T + np.diag(precision), slope)
            if step @ slope < NEGLIGIBLE_GAIN:
                break
            step = step.reshape(shape) / max(np.abs(step).max(), 1.0)
            trials = (self._point(point.coefficients + step / 3**halved) for halved in range(5))
            better = next((trial for trial in trials if trial.value > point.value), None)
            if better is None:
                break
            point, gain = better, better.value - point.value
            if gain < NEGLIGIBLE_GAIN:
                break
        return point


def _grown(point: Iterate, shift: float, spread: float) -> Array:
    """The coefficients with one more component, a light copy of the heaviest."""
    log_weight = Components(*point.coefficients).log_weight[:, 0]
    new = Components(*point.coefficients[:, log_weight.argmax()].copy())
    new.log_weight[0] -= 2.5
    new.location[0] += shift
    new.log_spread[0] = np.log(spread)
    return np.concatenate([point.coefficients, np.array(new)[:, None]], axis=1)
