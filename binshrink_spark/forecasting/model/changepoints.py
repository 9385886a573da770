"""A model simple enough for a few units: each rate drifts, jitters from period to period, and may jump.

A unit's past comes as a few spans. The filter keeps a beta distribution of its rate for each span in which
the last jump may have come, as Bayesian online changepoint detection does. Variances are those of log odds.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr, softmax

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.panel.cases import SPAN_ENDS

# Standard deviations and chances for one period, each with its prior probability.
DRIFTS = {0.0: 0.6, 0.02: 0.1, 0.05: 0.1, 0.12: 0.1, 0.3: 0.1}
JITTERS = {0.0: 0.3, 0.1: 0.3, 0.2: 0.25, 0.35: 0.15}
HAZARDS = {2e-4: 0.7, 5e-3: 0.3}
JUMP_VARIANCE = 1.0
SPREADS = np.geomspace(0.01, 3, 30)  # standard deviations among the units
USUAL_SPREAD = 0.6
FIT_CASES, FIT_STEP = 900, 100
CASES_AT_ONCE = 500
HOPELESS, NEGLIGIBLE = 1e-5, 0.02
MAX_CONCENTRATION = 1e10


def concentration_of(rate: Array, variance: Array) -> Array:
    """α + β of the beta distribution whose log odds have about this variance."""
    return 1 / np.maximum(variance * rate * (1 - rate), 1 / MAX_CONCENTRATION)


def log_likelihood(successes: Array, failures: Array, rate: Array, variance: Array) -> Array:
    """Of the beta-binomial distribution, without its binomial coefficient."""
    total = concentration_of(rate, variance)
    alpha, beta = total * rate, total * (1 - rate)
    hits, misses, both = (
        gammaln(shape + count) - gammaln(shape)
        for shape, count in ((alpha, successes), (beta, failures), (total, successes + failures))
    )
    return hits + misses - both


@dataclass(frozen=True, eq=False)
class BetaMixture:
    """Beta distributions, with the cases on the last axis and the components on the first."""

    log_weights: Array
    rates: Array
    variances: Array

    def collapsed(self) -> tuple[Array, Array]:
        weights = softmax(self.log_weights, axis=0)
        rate = np.sum(weights * self.rates, axis=0)
        return rate, np.sum(weights * (self.variances + (logit(self.rates) - logit(rate)) ** 2), axis=0)

    def with_jump(self, hazard: Array) -> "BetaMixture":
        rate, variance = self.collapsed()
        jump = np.logaddexp.reduce(self.log_weights) + np.log(hazard), rate, variance + JUMP_VARIANCE
        stay = self.log_weights + np.log1p(-hazard), self.rates, self.variances
        return BetaMixture(*(np.concatenate([old, new[None]]) for old, new in zip(stay, jump, strict=True)))

    def updated(self, successes: Array, failures: Array, jitter: Array) -> "BetaMixture":
        fit = log_likelihood(successes, failures, self.rates, self.variances + jitter)
        worth = 1 / (1 + jitter * (successes + failures) * self.rates * (1 - self.rates))
        prior = concentration_of(self.rates, self.variances)
        total = prior + worth * (successes + failures)
        rates = ((prior * self.rates + worth * successes) / total).clip(EDGE, 1 - EDGE)
        return BetaMixture(self.log_weights + fit, rates, 1 / (total * rates * (1 - rates)))

    def summary(self) -> tuple[Array, Array]:
        """The mean, and the variance of a single distribution whose central 95% is as wide.

        The mixture's own variance would let a remote chance of a jump widen every interval.
        """
        rate, variance = self.collapsed()
        weights, offsets = softmax(self.log_weights, axis=0), logit(self.rates) - logit(rate)
        low, high = np.zeros_like(rate), 5 * np.sqrt(variance)
        for _ in range(16):
            reach = (low + high) / 2
            upper, lower = (ndtr((end - offsets) / np.sqrt(self.variances)) for end in (reach, -reach))
            is_wide = np.sum(weights * (upper - lower), axis=0) > 0.95
            low, high = np.where(is_wide, low, reach), np.where(is_wide, reach, high)
        return rate, (high / 1.96) ** 2


@dataclass(frozen=True, eq=False)
class ChangepointModel:
    settings: (
        Array  # a row for each: the variances of drift and of jitter, the hazard, and its log probability
    )
    offset: float = 0.0  # of the average unit's log odds from the common rate's
    spread: float = USUAL_SPREAD**2  # the variance among the units

    @classmethod
    def usual(cls) -> "ChangepointModel":
        """For telling a jump from a steady rate, with nothing fitted."""
        return cls(np.array([[0.0, 0.05**2, max(HAZARDS), 0.0]]))

    @classmethod
    def fit(cls, spans: Array, common: Array, outcome: Array, units: Array) -> "ChangepointModel":
        """By the one-step likelihood of the latest cases. `common` is the rate realised in their periods."""
        grid = product(DRIFTS.items(), JITTERS.items(), HAZARDS.items())
        model = cls(np.array([[d[0] ** 2, j[0] ** 2, h[0], np.log(d[1] * j[1] * h[1])] for d, j, h in grid]))
        if len(units):
            last = len(units) - 1 - np.unique(units[::-1], return_index=True)[1]
            model = model._with_population(
                _counts(spans[last], common[last]).sum(axis=2) + outcome[last].T, common[last]
            )
        # Settings that fall far behind are dropped on the way, which saves most of the work.
        for end in range(len(units), max(len(units) - FIT_CASES, 0), -FIT_STEP):
            rows = slice(max(end - FIT_STEP, 0), end)
            found = model._next(spans[rows], common[rows]).with_jump(model.settings[:, 2:3])
            fits = found.log_weights + log_likelihood(
                outcome[rows, 0], outcome[rows, 1], found.rates, found.variances
            )
            model.settings[:, 3] += np.logaddexp.reduce(fits).sum(axis=1)
            model = model._without(HOPELESS)
        return model._without(NEGLIGIBLE)

    def _without(self, share: float) -> "ChangepointModel":
        """Without the settings that have less than this share of the likeliest one's probability."""
        return replace(
            self, settings=self.settings[self.settings[:, 3] > self.settings[:, 3].max() + np.log(share)]
        )

    def _with_population(self, counts: Array, common: Array) -> "ChangepointModel":
        """The units' mean and variance, averaged over what their whole histories allow."""
        offsets = np.linspace(-2, 2, 41)[:, None, None]
        fits = log_likelihood(
            counts[0], counts[1], expit(logit(common) + offsets).clip(EDGE, 1 - EDGE), SPREADS[:, None] ** 2
        ).sum(axis=2)
        weights = softmax(
            fits
            - np.log(SPREADS / USUAL_SPREAD) ** 2 / 2
            - offsets[:, :, 0] ** 2 / (2 * (SPREADS**2 / 4 + 0.01))
        )
        offset = float(np.sum(weights * offsets[:, :, 0]))
        return replace(
            self,
            offset=offset,
            spread=float(np.sum(weights * (SPREADS**2 + (offsets[:, :, 0] - offset) ** 2))),
        )

    def prediction(self, common: Array, head_start: Array | float = 0.0) -> Array:
        return expit(logit(common) + self.offset + head_start).clip(EDGE, 1 - EDGE)

    def _next(self, spans: Array, common: Array, head_start: Array | float = 0.0) -> BetaMixture:
        """The rate in the period to forecast, by component, setting and case."""
        drift, jitter, hazard, _ = self.settings.T[:, :, None]
        successes, failures = _counts(spans, common)
        began = spans[:, :, 2].astype(float)
        lengths = np.diff(began, prepend=0).clip(0)
        cells = np.minimum(np.diff(SPAN_ENDS, append=np.inf)[: spans.shape[1]], lengths).clip(1)
        # A span's cells are taken to lie at its start, for that is so of a unit that has since been idle.
        middles = began - (cells - 1) / 2
        ones = np.ones((1, len(self.settings), len(common)))
        found = BetaMixture(0 * ones, self.prediction(common, head_start) * ones, self.spread * ones)
        for span in reversed(range(spans.shape[1])):
            counts = successes[:, span], failures[:, span], jitter / cells[:, span]
            if span + 1 < spans.shape[1]:
                found = found.with_jump(-np.expm1(-hazard * lengths[:, span + 1] - EDGE))
            before, found = found, found.updated(*counts)
            if span == 0:  # a jump in the very last period may as well be a spike that passes
                spike = (
                    found.log_weights[-1],
                    *BetaMixture(*(values[:-1] for values in vars(before).values())).collapsed(),
                )
                found = BetaMixture(
                    *(
                        np.concatenate([old, new[None]])
                        for old, new in zip(vars(found).values(), spike, strict=True)
                    )
                )
            waited = middles[:, span] - (middles[:, span - 1] if span else 0)
            found = replace(found, variances=found.variances + drift * waited.clip(0))
        return BetaMixture(
            found.log_weights - np.logaddexp.reduce(found.log_weights), found.rates, found.variances + jitter
        )

    def __call__(self, spans: Array, common: Array, head_start: Array | float = 0.0) -> tuple[Array, Array]:
        """Each case's rate, and the variance of its log odds. `head_start` raises those before its data."""
        results, starts = np.zeros((2, len(common))), np.broadcast_to(head_start, len(common))
        # Cases with a short past skip the spans before it.
        used = np.max((np.diff(spans[:, :, 2]) > 0) * np.arange(2, len(SPAN_ENDS) + 1), axis=1, initial=2)
        for count in np.unique(used):
            alike = np.flatnonzero(used == count)
            for rows in np.array_split(alike, 1 + len(alike) // CASES_AT_ONCE):
                found = self._next(spans[rows, :count], common[rows], starts[rows])
                parts = found.log_weights + self.settings[:, 3:], found.rates, found.variances
                results[:, rows] = BetaMixture(*(part.reshape(-1, len(rows)) for part in parts)).summary()
        return results[0], results[1]


def _counts(spans: Array, common: Array) -> Array:
    """Successes and failures, by case and span, as if the common rate had always been this."""
    return np.array([spans[:, :, 0] / (1 - common[:, None]), spans[:, :, 1] / common[:, None]])
