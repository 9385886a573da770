"""Maximum likelihood for the weights of a mixture on a fixed grid (Kiefer and Wolfowitz, 1956)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from binshrink_spark.base.arrays import Array

MAX_STEPS = 200
# Likelihoods this far below an outcome's best change nothing, and their squares slow the processor.
NEGLIGIBLE = 1e-30
# How near the iterate must be to its goal, in relative terms, to count as there.
CENTRED = 1e-3


@dataclass(frozen=True)
class Mixture:
    weights: Array  # positive, with sum 1
    gap: float  # no weights on this grid have a mean log-likelihood higher by more than this

    def posterior_mean(self, likelihood: Array, values: Array) -> Array:
        """For each row of `likelihood`, the mean of the grid's `values` given that outcome."""
        return likelihood @ (self.weights * values) / (likelihood @ self.weights)


def fit_mixture(likelihood: Array, counts: Array, gap: float = 1e-6) -> Mixture:
    """The weights w that maximise Σ counts·log(likelihood @ w), to within `gap` an observation.

    `likelihood` has one row per outcome, on any scale, and one column per grid point. An interior-point
    method maximises the mean log-likelihood plus μ·Σ log w, with μ small enough to guarantee the gap.
    That answer is unique: among mixtures that fit equally well it is an even one, as EM's is from
    a uniform start.
    """
    seen = counts > 0
    scaled, shares = _scaled_rows(likelihood if seen.all() else likelihood[seen]), counts[seen] / counts.sum()
    points = scaled.shape[1]
    weights = np.full(points, 1 / points)
    prices = shares / (scaled @ weights)
    prices /= 2 * (prices @ scaled).max()
    state = _Iterate(weights, 1 - prices @ scaled, scaled @ weights, prices)
    barrier = gap / (2 * points)
    for _ in range(MAX_STEPS):
        state = _advance(scaled, shares, state, barrier)
        if state.is_centred(barrier) and _certified(scaled, shares, state.weights).gap <= gap:
            break
    return _certified(scaled, shares, state.weights)


def _certified(likelihood: Array, shares: Array, weights: Array) -> Mixture:
    """By Jensen's inequality, the steepest slope towards one grid point bounds what is left to gain."""
    weights = weights / weights.sum()
    slopes = shares / (likelihood @ weights) @ likelihood
    return Mixture(weights, max(0.0, float(np.log(slopes.max()))))


def _scaled_rows(likelihood: Array) -> Array:
    best = likelihood.max(axis=1, keepdims=True)
    if not (np.isfinite(best) & (best > 0)).all():
        raise ValueError("Every outcome needs a finite, positive likelihood at some grid point.")
    scaled = likelihood / best
    scaled[scaled < NEGLIGIBLE] = 0
    return scaled


class _Iterate(NamedTuple):
    """Always fitted = L·weights and slack = 1 − Lᵀ·prices.

    At the goal, also fitted·prices = the outcomes' shares, and weights·slack = μ.
    """

    weights: Array
    slack: Array
    fitted: Array
    prices: Array

    def room(self, step: "_Iterate") -> float:
        """How much of `step` can be taken, stopping short of any zero."""
        return 0.99 / max(0.99, *((-change / value).max() for value, change in zip(self, step, strict=True)))

    def moved(self, step: "_Iterate") -> "_Iterate":
        length = self.room(step)
        return _Iterate(*(value + length * change for value, change in zip(self, step, strict=True)))

    def is_centred(self, barrier: float) -> bool:
        return bool(np.abs(self.weights * self.slack / barrier - 1).max() < CENTRED)


def _advance(likelihood: Array, shares: Array, at: _Iterate, least_barrier: float) -> _Iterate:
    """One Newton step, towards a barrier as much lower as a trial step shows to be within reach."""
    newton = _newton(likelihood, at)
    fit, spread = at.fitted * at.prices, at.weights * at.slack
    blocked = 1 - at.room(newton(shares - fit, -spread))
    barrier = max(least_barrier, spread.mean() * np.clip(blocked**2, 0.02, 0.5))
    return at.moved(newton(shares - fit, barrier - spread))


def _newton(likelihood: Array, at: _Iterate) -> Callable[[Array, Array], _Iterate]:
    """The step that changes fitted·prices and weights·slack as asked, solved on the matrix's shorter side."""
    tall = likelihood.shape[0] > likelihood.shape[1]
    if tall:
        solve = _solver(likelihood.T, at.prices / at.fitted, at.slack / at.weights)
    else:
        solve = _solver(likelihood, at.weights / at.slack, at.fitted / at.prices)

    def step(fit: Array, spread: Array) -> _Iterate:
        if tall:
            weights = solve(spread / at.weights + fit / at.fitted @ likelihood)
            fitted = likelihood @ weights
            prices = (fit - at.prices * fitted) / at.fitted
            return _Iterate(weights, -prices @ likelihood, fitted, prices)
        prices = solve(fit / at.prices - likelihood @ (spread / at.slack))
        slack = -prices @ likelihood
        weights = (spread - at.weights * slack) / at.slack
        return _Iterate(weights, slack, likelihood @ weights, prices)

    return step


def _solver(matrix: Array, scales: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Solves (matrix·diag(scales)·matrixᵀ + diag(diagonal))·x = b."""
    root = matrix * np.sqrt(scales)
    system = root @ root.T
    # The last factor keeps the system positive definite under rounding.
    np.fill_diagonal(system, (system.diagonal() + diagonal) * (1 + 1e-14))
    return partial(cho_solve, cho_factor(system, check_finite=False), check_finite=False)
