"""The value per success, μ, of each unit.

A unit's y successes are worth V in all, and log(V/y) is a noisy measure of log μ. The prior of log μ is
normal round a regression on the log of the unit's estimated rate and on its covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.learning.features import Covariate
from binshrink_spark.values.regression import ValueDesign, ValueRegression
from binshrink_spark.values.spread import UNUSUAL_VARIANCE, ValueSpread
from binshrink_spark.values.zeros import ZeroAmounts

SAMPLED_UNITS = 100_000  # of those with a success, to which a caller limits the fit
SPREAD_UNITS = 20_000  # of those, the first so many show the spread well enough
ROUNDS = 8
# Of a prediction. Beyond it, a lognormal's mean would rest on values that no level has shown.
MAX_ERROR = 1.5
OUTLYING_SHARE = 1e-3  # of the units, whose largest row would pass its limit if the noise were normal
OUTLYING_IN_FIT = 1e-6  # the fit's limits are wider, since it must see the tail of the noise to learn it
PART_LIMIT = 6  # standard deviations
LEAST_LIMIT = np.log(3)
SUCCESSES_TO_CONFIRM = 30  # a row with k times as many may lie k times beyond the limit


class Amounts(NamedTuple):
    """Of each unit. Where its largest row is not known, the whole unit counts as one row."""

    successes: Array
    total: Array
    largest: Array | None = None
    largest_successes: Array | None = None

    def of(self, units: Array) -> "Amounts":
        return Amounts(*(None if values is None else values[units] for values in self))  # type: ignore[arg-type]

    @property
    def are_zero(self) -> Array:
        """Whether a unit has had no amount at all, not even one that was refunded."""
        return (self.total == 0) & (self.largest is None or self.largest <= 0)

    def largest_row(self) -> tuple[Array, Array]:
        """Its amount and successes. The unit's own stand in unless the row and the rest have both."""
        if self.largest is None or self.largest_successes is None:
            return self.total, self.successes
        row, whole = np.array([self.largest, self.largest_successes]), np.array([self.total, self.successes])
        amount, successes = np.where(((row > 0) & (row < whole * (1 - 1e-9))).all(axis=0), row, whole)
        return amount, successes


class Parts(NamedTuple):
    """Some of the units' successes, such as those of one day, with a positive amount."""

    units: Array
    successes: Array
    total: Array


class ValuePosterior(NamedTuple):
    """Of μ, which is taken as lognormal."""

    mean: Array
    log_variance: Array
    shared_log_variance: Array  # the part that is the prediction's error, which like units share
    rate_slope: Array  # how far log μ follows the error in the log of the unit's rate
    used: Array  # the share of the unit's amount that is credible, which one huge order lowers
    paying: Array | float = 1.0  # the chance that its successes bring anything, given which the rest holds


class Evidence(NamedTuple):
    log_mean: Array  # an unbiased estimate of log μ
    successes: Array  # on which it rests
    kept: Array  # the share of their precision that it has
    used: Array


@dataclass(frozen=True)
class ValueModel:
    """`summary.plain` stores it, and pydantic's `TypeAdapter` restores it."""

    regression: ValueRegression
    spread: ValueSpread
    rate_slope: float  # of log μ in the log of the rate, among units with the same covariates
    zeros: ZeroAmounts

    @classmethod
    def fit(
        cls, amounts: Amounts, rate: Array, covariates: Sequence[Covariate] = (), parts: Parts | None = None
    ) -> "ValueModel":
        """From units in a random order, and their estimated rates. Only those with a success count.

        Where all units have many successes, only small `parts` of them show the noise of a few orders.
        """
        paid = np.flatnonzero((amounts.successes > 0) & (amounts.total > 0))
        if not len(paid):
            raise InputError(
                "No unit has both a success and a positive amount, so nothing shows what a success is worth. "
                "Check the column that --value names, or give more data."
            )
        zeros = ZeroAmounts.fit(amounts.successes, amounts.are_zero)
        amounts, features = amounts.of(paid), [values[paid] for values in _features(rate, covariates)]
        design, spread = ValueDesign(features), ValueSpread.first_guess()
        # Nothing is outlying in the first round, which must find the levels that are far dearer.
        centre = np.full(len(paid), np.median(np.log(amounts.total / amounts.successes)))
        error = np.full(len(paid), 100.0)
        for done in range(ROUNDS):
            log_mean, successes, kept, _used = _evidence(
                amounts, centre, spread.between + error, spread, OUTLYING_IN_FIT
            )
            weights = kept / (spread.noise(successes) + spread.between)
            if done > 1:  # an unusual unit must not move the others' predictions
                unusual = spread.posterior(log_mean - centre, successes, kept).chances[-1]
                weights = (1 - unusual) * weights + unusual / UNUSUAL_VARIANCE
            regression, leverage = design.step(log_mean, weights + 1e-12)
            centre, error = regression.predict(features)
            errors = _without_trend(log_mean - centre, spread.bias(successes), weights)
            residuals, freedom = errors / np.sqrt(1 - leverage), kept * (1 - leverage)
            terms = np.array([residuals, successes, freedom])[:, :SPREAD_UNITS]
            if parts:
                terms = np.hstack([terms, _part_terms(parts, paid, log_mean - residuals, freedom, spread)])
            spread = spread.refitted(terms[0], terms[1], terms[2], is_last=done == ROUNDS - 1)
        return cls(regression, spread, regression.mean_slope(0, np.asarray(features[0])), zeros)

    def posterior(
        self, amounts: Amounts, rate: Array, covariates: Sequence[Covariate] = ()
    ) -> ValuePosterior:
        (centre, error), between = self.regression.predict(_features(rate, covariates)), self.spread.between
        log_mean, successes, kept, used = _evidence(
            amounts, centre, between + error, self.spread, OUTLYING_SHARE
        )
        chances, shifts, variances, prior_weights = self.spread.posterior(log_mean - centre, successes, kept)
        error = np.minimum(error, MAX_ERROR)
        variances = variances + prior_weights**2 * error
        shift, prior_weight = (chances * shifts).sum(axis=0), (chances * prior_weights).sum(axis=0)
        return ValuePosterior(
            (chances * np.exp(centre + shifts + variances / 2)).sum(axis=0),
            (chances * (variances + (shifts - shift) ** 2)).sum(axis=0),
            prior_weight**2 * error,
            prior_weight * self.rate_slope,
            used,
            self.zeros.paying(amounts.successes, amounts.are_zero),
        )


def _features(rate: Array, covariates: Sequence[Covariate]) -> list[Covariate]:
    return [np.log(np.maximum(rate, 1e-12)), *covariates]


def _without_trend(residuals: Array, bias: Array, weights: Array) -> Array:
    """The bias follows from the noise, so an error in it must not be taken for more noise."""
    bias = bias - divide(weights @ bias, weights.sum())
    return residuals - bias * (weights @ (bias * residuals)) / (weights @ bias**2 + 1)


def _part_terms(parts: Parts, paid: Array, centre: Array, freedom: Array, spread: ValueSpread) -> Array:
    """The residuals, successes and weights of the `paid` units' parts. No huge order may set the noise."""
    units, successes, total = (values[np.isin(parts.units, paid)] for values in parts)
    places, limit = (
        np.searchsorted(paid, units),
        PART_LIMIT * np.sqrt(spread.between + spread.noise(successes)),
    )
    residuals, bias = np.log(total / successes) - centre[places], spread.bias(successes)
    # The bias follows from the noise, so its size is fitted here, or each would drive the other up.
    residuals -= bias * divide(bias @ residuals, bias @ bias)
    return np.array([residuals.clip(-limit, limit), successes, freedom[places]])


def _evidence(
    amounts: Amounts, centre: Array, variance: Array, spread: ValueSpread, outlying: float
) -> Evidence:
    """Given the prior's mean and variance of log μ, which say what amounts are credible.

    A unit's largest row has a limit, which follows from the prior and its other rows. Beyond that limit
    it is drawn back and counts less and less, and at twice the distance it does not count at all.
    """

    def log_mean(total: Array, successes: Array) -> Array:
        return np.log(np.maximum(divide(total, successes, 1.0), 1e-300)) + spread.bias(successes)

    def reach(share: Array | float, variance: Array) -> Array:
        return np.maximum(-ndtri(outlying * share) * np.sqrt(variance), LEAST_LIMIT)

    top, top_successes = amounts.largest_row()
    rest, rest_successes = amounts.total - top, amounts.successes - top_successes
    weight = (rest_successes > 0) * variance / (variance + spread.noise(rest_successes))
    distance = log_mean(top, top_successes) - centre - weight * (log_mean(rest, rest_successes) - centre)
    limit = reach(
        divide(top_successes, amounts.successes, 1.0), (1 - weight) * variance + spread.noise(top_successes)
    )
    limit += np.log(np.maximum(top_successes / SUCCESSES_TO_CONFIRM, 1))
    excess = np.maximum(distance - limit, 0.0) * (amounts.successes > 0)
    kept = np.maximum(1 - excess / limit, 0.0)
    credible, successes = rest + kept * top * np.exp(-2 * excess), rest_successes + kept * top_successes
    # On the log scale a token amount would weigh too much, so a unit has at least one very small order.
    # One whose refunds match its sales has half of a typical order.
    order = np.exp(centre) * np.minimum(successes, 1)
    least = order * np.where(amounts.total > 0, np.exp(-reach(1.0, variance + spread.noise(np.ones(1)))), 0.5)
    kept = np.where(rest_successes > 0, 1.0, kept * (amounts.successes > 0) * ~amounts.are_zero)
    return Evidence(
        log_mean(np.maximum(credible, least), successes),
        successes,
        kept,
        divide(credible, amounts.total, 1.0),
    )
