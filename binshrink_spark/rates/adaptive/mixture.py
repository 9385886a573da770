"""A mixture whose components' weights, locations and spreads are linear in a unit's features, and its fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from binshrink_spark.base.arrays import Array

MAX_COMPONENTS = 4
SPREADS = np.log([3e-3, 2.5])  # the least and the greatest
# A new component starts below, above or round the others: a shift, and a spread.
STARTS = ((-3.0, 0.7), (2.0, 0.7), (0.0, 1.2))
TRIAL_STEPS, MAX_STEPS = 3, 30
NEGLIGIBLE_GAIN = 0.05  # in the log-likelihood
MOST_UNUSUAL = 1e-3
HELD = 1e-6  # the leeway of a coefficient that is to stay as expected
PARAMETERS = 4  # about how many a component's location rests on


class Components(NamedTuple):
    """A row a component, and a column a unit. The weights have one more row, for unusual units."""

    log_weight: Array
    location: Array
    log_spread: Array


class Likelihood(Protocol):
    @property
    def unusual(self) -> Array:
        """Each unit's log-likelihood under the component of fixed shape."""

    def __call__(self, location: Array, log_spread: Array) -> Components:
        """Each unit's log-likelihood under each component, and its slopes in the two arguments."""


@dataclass(frozen=True)
class Mixture:
    """One more component has a fixed shape. It is rare and wide, and takes any unit unlike the rest."""

    coefficients: Array  # by field of `Components`, component and feature; the first feature is 1
    unusual: float  # the weight of that component

    def at(self, features: Array, widening: Array | float = 0.0) -> Components:
        """Weights do not yet sum to 1. `widening` adds to the log spreads."""
        log_weight, location, log_spread = self.coefficients @ features
        log_weight = np.vstack([log_weight, np.full(features.shape[1], np.log(self.unusual))])
        return Components(log_weight, location, (log_spread + widening).clip(*SPREADS))


def shares(log_weight: Array) -> tuple[Array, Array]:
    """Weights that sum to 1 for each unit, and the log of what they summed to."""
    peak = log_weight.max(axis=0)
    weight = np.exp(log_weight - peak)
    whole = weight.sum(axis=0)
    weight /= whole
    return weight, peak + np.log(whole)


class Point(NamedTuple):
    """A fit in progress."""

    coefficients: Array  # of the fitted components
    value: float  # the penalised log-likelihood
    slopes: Array  # of each unit's log-likelihood, by field of `Components`, component and unit


@dataclass(frozen=True)
class Problem:
    """Maximum likelihood on a weighted sample, with a weak normal prior on each coefficient."""

    likelihood: Likelihood
    features: Array
    weights: Array
    expected: Array  # the prior's means, by field of `Components` and feature
    leeway: Array  # its standard deviations
    unusual: float  # the least weight of the component of fixed shape
    may_be_unusual: Array  # the units large enough to raise that weight

    def solve(self) -> Mixture:
        """Add components while each gains more than Schwarz's criterion asks of its three intercepts."""
        best = self._climb(self._point(self.expected[:, None]), MAX_STEPS)
        price = 1.5 * np.log(self.weights.sum() + 1)
        for _ in range(MAX_COMPONENTS - 1):
            tried = (self._climb(self._point(_grown(best, *start)), TRIAL_STEPS) for start in STARTS)
            larger = self._climb(max(tried, key=lambda point: point.value), MAX_STEPS)
            if larger.value < best.value + price:
                break
            best = larger
        problem = replace(self, unusual=self._likeliest_unusual(best))
        if problem.unusual > self.unusual:
            best = problem._climb(problem._point(best.coefficients), MAX_STEPS)
        # A location that few units tell of is itself in doubt, which widens its component.
        information = Components(*best.slopes).location ** 2 @ self.weights + 1e-3
        spreads = Components(*best.coefficients).log_spread[:, 0]
        spreads[:] = np.log(np.exp(2 * spreads) + PARAMETERS / information) / 2
        return Mixture(best.coefficients, problem.unusual)

    def _likeliest_unusual(self, point: Point) -> float:
        """By the EM algorithm. A few wild units cannot pay for a component, but are much of the error."""
        log_weight, location, log_spread = Mixture(point.coefficients, 1.0).at(self.features)
        usual = shares(log_weight[:-1] + self.likelihood(location, log_spread).log_weight)[1]
        odds = np.exp(np.minimum(usual - self.likelihood.unusual, 100.0))
        weights, unusual = self.weights * self.may_be_unusual, MOST_UNUSUAL
        whole = weights @ np.exp(-shares(log_weight[:-1])[1]) + 1e-300
        for _ in range(20):
            unusual = float(weights @ (unusual / (unusual + odds)) / whole) + 1e-300
        return max(min(unusual, MOST_UNUSUAL), self.unusual)

    def widenings(self, mixture: Mixture, group: Array, groups: int) -> Array:
        """How much wider each group's components are than the shared ones, on the log scale."""
        widening, precision = np.zeros(groups), 4.0
        for _ in range(5):
            point = self._point(mixture.coefficients, widening[group])
            slope = Components(*point.slopes).log_spread.sum(axis=0)
            first, second = (np.bincount(group, self.weights * x, groups) for x in (slope, slope**2))
            widening += np.clip((first - precision * widening) / (second + precision), -0.5, 0.5)
        return widening

    def _point(self, coefficients: Array, widening: Array | float = 0.0) -> Point:
        log_weight, location, log_spread = Mixture(coefficients, self.unusual).at(self.features, widening)
        fit, by_location, by_spread = self.likelihood(location, log_spread)
        fit = np.vstack([fit, self.likelihood.unusual])
        (before, log_before), (after, log_after) = shares(log_weight), shares(log_weight + fit)
        is_free = (log_spread > SPREADS[0]) & (log_spread < SPREADS[1])
        slopes = np.stack([(after - before)[:-1], after[:-1] * by_location, after[:-1] * by_spread * is_free])
        penalty = (((coefficients - self.expected[:, None]) / self.leeway[:, None]) ** 2).sum() / 2
        return Point(coefficients, float(self.weights @ (log_after - log_before) - penalty), slopes)

    def _climb(self, point: Point, steps: int) -> Point:
        """Newton's method, with the outer product of the units' slopes for the curvature."""
        shape, root = point.coefficients.shape, np.sqrt(self.weights)
        precisions = Components(*np.broadcast_to(self.leeway[:, None] ** -2.0, shape).copy())
        precisions.log_weight[0] = HELD**-2  # the other weights are relative to the first
        precision = np.ravel(precisions)
        for _ in range(steps):
            scores = (point.slopes[:, :, None] * (self.features * root)).reshape(len(precision), len(root))
            slope = scores @ root - precision * (point.coefficients - self.expected[:, None]).ravel()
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


def _grown(point: Point, shift: float, spread: float) -> Array:
    """The coefficients with one more component, a light copy of the heaviest."""
    log_weight = Components(*point.coefficients).log_weight[:, 0]
    new = Components(*point.coefficients[:, log_weight.argmax()].copy())
    new.log_weight[0] -= 2.5
    new.location[0] += shift
    new.log_spread[0] = np.log(spread)
    return np.concatenate([point.coefficients, np.array(new)[:, None]], axis=1)
