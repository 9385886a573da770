"""The joint distribution of response and rate by maximum likelihood, and the strata's posterior means."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.mixture import Mixture, fit_mixture
from binshrink_spark.population.outcomes import (
    LOG_ODDS_STEP,
    SMALL,
    OutcomeCounts,
    censored,
    log_binomial,
    probabilities,
)

GRID = 40
# The fit ends within one unit of the greatest log-likelihood, or this much per stratum if that is less.
# Going further only lets the few strata that speak for the empty ones be fitted more wildly.
GAP = 1e-3
REFINEMENTS = 6
REFINED_POINTS = 50
# Large strata share a distribution of rates with those whose size is within this factor.
BAND = 4


@dataclass(frozen=True)
class Distribution:
    """Ĝ: a weight for each point (response, rate)."""

    response: Array
    rate: Array
    mixture: Mixture


@dataclass(frozen=True)
class Gmle:
    """A stratum's posterior mean is its outcome's `offset`, plus `own` times its raw rate."""

    outcomes: OutcomeCounts
    censored: OutcomeCounts
    distribution: Distribution
    offset: Array
    own: Array
    gap: float

    @property
    def posterior(self) -> Array:
        return self.offset + self.own * self.outcomes.rate

    @property
    def gmle(self) -> float:
        """The mean rate under Ĝ, as the mean of the posterior means (Theorem 5.3)."""
        return float(np.average(self.posterior, weights=self.outcomes.strata))

    def chances(self, response: Array, rate: Array) -> Array:
        """The probability of each censored outcome (rows) at each point (columns), over planned sizes."""
        plan = np.unique(self.censored.planned, return_inverse=True)[1]
        of_plan = np.bincount(plan, self.censored.strata) / self.censored.strata.sum()
        return probabilities(self.censored, response, rate) * of_plan[plan, None]

    @cached_property
    def expected(self) -> Array:
        """The expected number of strata with each censored outcome, under Ĝ."""
        chances = self.chances(self.distribution.response, self.distribution.rate)
        return self.censored.strata.sum() * chances @ self.distribution.mixture.weights

    def by_size(self, strata: Array) -> Array:
        """Counts by censored outcome, added up for each size. SMALL + 1 stands for all larger ones."""
        return np.bincount(self.censored.size, strata, SMALL + 2)


def fit_outcomes(outcomes: OutcomeCounts, large_by_plan: Mapping[int, int]) -> Gmle:
    """`large_by_plan` counts the large strata of each planned size, which their classes mix."""
    small = outcomes.size <= SMALL
    every = censored(outcomes[small], large_by_plan)
    fitted = _fit_distribution(every[every.strata > 0], _responses(every), _rates(outcomes))
    offset, own = np.zeros((2, len(small)))
    likelihood = probabilities(outcomes[small], fitted.response, fitted.rate)
    offset[small] = fitted.mixture.posterior_mean(likelihood, fitted.rate)
    gap = fitted.mixture.gap
    bands = np.ceil(np.log(np.maximum(outcomes.size / SMALL, 1)) / np.log(BAND))
    for band in np.unique(bands[bands > 0]):
        rows = bands == band
        offset[rows], own[rows], band_gap = _fit_band(outcomes[rows])
        gap = max(gap, band_gap)
    return Gmle(outcomes, every, fitted, offset, own, gap)


def _responses(outcomes: OutcomeCounts) -> Array:
    """The grid's levels of λ or π. None is 0, where a rate has no meaning."""
    strata = outcomes.strata.sum()
    # A rate is learnt only from strata that respond, so the lowest level falls only as data accumulate.
    least = np.average(outcomes.size > 0, weights=outcomes.strata) / np.cbrt(max(strata, 8))
    if not outcomes.is_planned:
        return np.geomspace(least, 3 * SMALL, GRID)
    least /= outcomes.planned.max()
    even = np.linspace(0, 1, GRID + 1)
    even = even[even > least]
    low = np.geomspace(least, even[0], 1 + int(2 * np.log2(even[0] / least)), endpoint=False)
    return np.concatenate([low, even])


def _rates(outcomes: OutcomeCounts) -> Array:
    """From 0 to 1, half of them below the observed mean: where the data are silent, Ĝ follows the grid."""
    answered = outcomes[outcomes.size > 0]
    middle = np.clip(np.average(answered.rate, weights=answered.strata), 1 / GRID, 1 - 1 / GRID)
    even = np.linspace(0, 1, GRID)
    return even * middle / (even * middle + (1 - even) * (1 - middle))


def _fit_distribution(seen: OutcomeCounts, responses: Array, rates: Array) -> Distribution:
    """Fit on the grid, then halve its step around the heaviest points while the data can tell."""
    axes, strata = (responses, rates), seen.strata.sum()

    def located(places: Array) -> list[Array]:
        return [np.interp(at, np.arange(len(axis)), axis) for at, axis in zip(places.T, axes, strict=True)]

    places = np.array(list(product(range(len(responses)), range(len(rates)))), dtype=float)
    for halvings in range(1, REFINEMENTS + 2):
        likelihood = probabilities(seen, *located(places))
        mixture = fit_mixture(likelihood, seen.strata, min(GAP, 1 / strata))
        heaviest = places[np.argsort(-mixture.weights)[:REFINED_POINTS]]
        steps = np.array(list(product((-1, 0, 1), repeat=2))) / 2**halvings
        near = np.unique((heaviest[:, None] + steps).reshape(-1, 2), axis=0)
        # The slope towards a point bounds what adding it can gain in log-likelihood.
        gains = seen.strata / (likelihood @ mixture.weights) @ probabilities(seen, *located(near)) - strata
        if gains.max() < 1 or halvings > REFINEMENTS:
            break
        places = np.concatenate([places, near[gains > 0]])
    response, rate = located(places)
    return Distribution(response, rate, mixture)


def _fit_band(band: OutcomeCounts) -> tuple[Array, Array, float]:
    """Offsets, own weights and gap for large strata of like size, from a mixture over the rate alone."""
    # A stratum more precise than its rounded outcome is fitted as if it were only that precise.
    # Shrinkage is proportional to variance (Tweedie's formula), so its own is that much less.
    information = band.size * band.rate * (1 - band.rate) * LOG_ODDS_STEP**2
    blur = 1 / np.maximum(information, 1)
    size = (blur * band.size)[:, None]
    rates = _band_rates(band)
    logs = log_binomial(band.rate[:, None] * size, size, rates)
    likelihood = np.exp(logs - logs.max(axis=1, keepdims=True))
    mixture = fit_mixture(likelihood, band.strata, min(GAP**2, 1 / band.strata.sum()))
    return blur * mixture.posterior_mean(likelihood, rates), 1 - blur, mixture.gap


def _band_rates(band: OutcomeCounts) -> Array:
    """The observed rates, thinned to one a step of log-odds, and even steps where counts are too few."""
    half = 0.5 / band.size
    steps = np.rint(np.log((band.rate + half) / (1 - band.rate + half)) / LOG_ODDS_STEP)
    observed = band.rate[np.unique(steps, return_index=True)[1]]
    low, high = np.arcsin(np.sqrt([band.rate.min(), band.rate.max()]))
    angles = np.linspace(low, high, GRID)
    return np.union1d(observed, np.sin(angles) ** 2)
