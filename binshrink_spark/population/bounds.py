"""Likelihood-ratio bounds on the mean rate (Section 5.4), and the test of the model for the sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, chdtri, ndtri, rel_entr

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.mixture import fit_mixture
from binshrink_spark.population.gmle import Gmle
from binshrink_spark.population.outcomes import SMALL

# The usual least expected count of a cell, for a χ² approximation.
EXPECTED = 5
# The error left in a likelihood-ratio statistic. It can only widen the bounds.
SLACK = 0.01
KEPT_POINTS = 300


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.lower + other.lower, self.upper + other.upper)

    def __mul__(self, factor: float) -> "Interval":
        return Interval(*sorted((factor * self.lower, factor * self.upper)))

    def __and__(self, other: "Interval") -> "Interval":
        """What both allow; the stretch between them if they do not meet."""
        return Interval(*sorted((max(self.lower, other.lower), min(self.upper, other.upper))))

    def including(self, value: float) -> "Interval":
        return Interval(min(self.lower, value), max(self.upper, value))

    @classmethod
    def normal(cls, centre: float, variance: float, alpha: float) -> "Interval":
        reach = -ndtri(alpha / 2) * np.sqrt(max(variance, 0))
        return cls(centre - reach, centre + reach)


@dataclass(frozen=True)
class PooledOutcomes:
    """Pooled outcomes: how many strata each has, and its probability (rows) at each point (columns)."""

    strata: Array
    chances: Array

    @classmethod
    def of(cls, fit: Gmle, chances: Array, by_rate: bool) -> "PooledOutcomes":
        members = list(_pooled(fit, by_rate))
        strata = np.array([fit.censored.strata[rows].sum() for rows in members])
        return cls(strata, np.array([chances[rows].sum(axis=0) for rows in members]))

    @property
    def freedom(self) -> int:
        return max(len(self.strata) - 1, 1)

    def statistic(self, costs: Array | float = 1.0) -> float:
        """The least likelihood-ratio statistic over weights w ≥ 0 with Σ costs·w = 1, never overstated."""
        total, scaled = self.strata.sum(), self.chances / costs
        mixture = fit_mixture(scaled, self.strata, SLACK / (2 * total))
        return 2 * (rel_entr(self.strata, total * scaled @ mixture.weights).sum() - total * mixture.gap)

    def least_mean(self, values: Array, limit: float) -> float:
        """The least mean of `values`, over every mixture whose statistic is within `limit`.

        Take the costs values + t, all positive. A mixture with mean cost m, divided by m, is such a w,
        with its statistic raised by 2N·log m. So each t bounds m from below, and by duality the best
        t gives the least mean itself.
        """
        floor, total = values.min(), self.strata.sum()

        def shortfall(log_t: float) -> float:
            t = np.exp(log_t)
            return t - np.exp((self.statistic(values - floor + t) - limit) / (2 * total))

        search = minimize_scalar(shortfall, bounds=(-14, np.log(10 * total) / 2), options={"xatol": 0.2})
        return floor + max(0.0, -search.fun)


def _candidates(fit: Gmle) -> tuple[Array, Array]:
    """The points that a G may use: Ĝ's heaviest, and an even grid that includes strata that never respond."""
    fitted = fit.distribution
    heaviest = np.argsort(-fitted.mixture.weights)[:KEPT_POINTS]
    responses = np.union1d([0, fitted.response.max()], np.unique(fitted.response)[::2])
    response, rate = np.array(list(product(responses, np.linspace(0, 1, 17)))).T
    return np.append(response, fitted.response[heaviest]), np.append(rate, fitted.rate[heaviest])


def _pooled(fit: Gmle, by_rate: bool) -> Iterator[Array]:
    """Each cell's outcomes. Neighbouring sizes are joined, then rates, but never low rates with high ones."""
    size, rate, expected = fit.censored.size, fit.censored.rate, fit.expected
    for rows in (np.flatnonzero(size == 0), np.flatnonzero(size > SMALL)):
        yield from _runs(rows, expected, EXPECTED)
    answered = np.flatnonzero((size > 0) & (size <= SMALL))
    for sizes in _runs(np.unique(size[answered]), fit.by_size(expected), EXPECTED * (1 + by_rate)):
        rows = answered[np.isin(size[answered], sizes)]
        if not by_rate:
            yield rows
            continue
        rows = rows[np.argsort(rate[rows], kind="stable")]
        high = rate[rows] * expected[rows].sum() > rate[rows] @ expected[rows]
        for side in (rows[~high], rows[high]):
            yield from _runs(side, expected, EXPECTED)


def _runs(rows: Array, expected: Array, least: float) -> list[Array]:
    """Cut `rows` into runs that each expect `least`; what is left over joins the last."""
    ends, held = [], 0.0
    for end, count in enumerate(expected[rows], 1):
        held += count
        if held >= least:
            ends.append(end)
            held = 0.0
    return np.split(rows, ends[:-1]) if len(rows) else []


def sizes_p_value(fit: Gmle) -> float:
    """A conservative p-value for the hypothesis that some mixture of the model gave these sizes."""
    responses = np.append(np.unique(fit.distribution.response), 0)
    cells = PooledOutcomes.of(fit, fit.chances(responses, np.full(len(responses), 0.5)), by_rate=False)
    return float(chdtrc(cells.freedom, max(cells.statistic(), 0)))


def rate_bounds(fit: Gmle, alpha: float) -> tuple[Interval, float]:
    """Bounds on the mean rate that miss with probability at most `alpha`, and the best G's p-value."""
    is_large, total = fit.outcomes.size > SMALL, fit.outcomes.strata.sum()
    large = fit.outcomes[is_large]
    if is_large.any() and not is_large.all():
        alpha /= 2
    # Large strata need no model. Two added successes and failures keep a variance above 0.
    padded = (large.rate * large.size + 2) / (large.size + 4)
    variance = large.strata @ (padded * (1 - padded) / large.size) / total**2
    bounds, p_value = Interval.normal(large.strata @ large.rate / total, variance, alpha), 1.0
    if not is_large.all():
        small, p_value = _small_strata(fit, alpha)
        bounds += small
    return (bounds & Interval(0, 1)).including(fit.gmle), p_value


def _small_strata(fit: Gmle, alpha: float) -> tuple[Interval, float]:
    """Bounds on what the strata with at most SMALL responses add to the mean."""
    (response, rate), small = _candidates(fit), fit.outcomes.size <= SMALL
    chances = fit.chances(response, rate)
    cells = PooledOutcomes.of(fit, chances, by_rate=True)
    best = cells.statistic()
    # The paper's set is empty, or nearly so, when no G fits. It then holds those that come closest.
    limit = max(chdtri(cells.freedom, alpha), best + chdtri(1, alpha))
    # Centred, so that chance in the number of small strata, which is known, does not count.
    centre = np.average(fit.posterior[small], weights=fit.outcomes.strata[small])
    values = (rate - centre) * chances[fit.censored.size <= SMALL].sum(axis=0)
    known = centre * np.average(small, weights=fit.outcomes.strata)
    bounds = Interval(known + cells.least_mean(values, limit), known - cells.least_mean(-values, limit))
    return bounds, float(chdtrc(cells.freedom, max(best, 0)))
