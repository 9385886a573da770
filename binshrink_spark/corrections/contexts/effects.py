"""The effects of the contexts, and the sums that carry them to a unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array, divide, floats
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.corrections.contexts.odds_ratios import Scale

Levels = tuple[tuple[Level, ...], ...]  # of each column

SUMS = "contexts"  # the name in `Batch.extra` of each unit's sums of `ContextEffects.terms`
OWN_TERMS = 4  # those before the errors
NEARLY_ALL = 0.98  # a multiplied rate cannot pass 1, so beyond this it only nears it
INVERSION_STEPS = 8
LOG_ODDS_GRID = np.linspace(-30, 30, 6001)


class Mix(NamedTuple):
    """A mix of contexts: the trial-weighted means of `ContextEffects.terms`.

    In a context an average unit has the rate q. Its odds there are q/(1 − q).
    """

    relative_rate: Array  # q, over the pooled rate
    relative_complement: Array  # 1 − q, over that of the pooled rate
    odds: Array
    inverse_odds: Array
    other_error: Array  # the standard error of the context's effect that `errors` leave
    errors: Array  # along each of the covariance's leading directions


def offsets(sums: Array) -> Array:
    """What each unit's mix adds to an average unit's log odds, from its sums of `ContextEffects.terms`."""
    return np.log(divide(sums[0], sums[1], 1.0))


@dataclass(frozen=True)
class ContextEffects:
    """Arrays run over the levels of all the columns in turn, and then over one unseen level."""

    levels: Levels
    scale: Scale
    effects: Array  # on the log odds or the log rate; in each column their mean over all trials is zero
    intercept: float
    covariance: Array
    directions: Array  # its leading ones, each scaled by its standard deviation
    slope_variance: float
    pooled: float  # an average unit's rate in the table's mix
    table_terms: Array  # the whole table's mean of `terms`
    alternative: "ContextEffects | None" = None  # the effects if placement followed successes

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "ContextEffects":
        arrays: dict[str, Any] = {
            name: floats(stored[name]) for name in ("effects", "covariance", "directions", "table_terms")
        }
        arrays["levels"] = tuple(map(tuple, stored["levels"]))
        arrays["alternative"] = (found := stored.get("alternative")) and cls.restored(found)
        return cls(**stored | arrays)

    def terms(self, contexts: Sequence[Labels]) -> Array:
        """What a unit sums over its trials, with one row per term and one column per context."""
        levels = level_numbers(contexts, self.levels)
        q = average_rates(self.intercept + self.effects[levels].sum(axis=0), self.scale)
        errors = self.directions[:, levels].sum(axis=1)
        variance = self.covariance[levels[:, None], levels].sum(axis=(0, 1))
        other = np.sqrt(np.maximum(variance * (1 - 1e-9) - (errors**2).sum(axis=0), 0.0))
        relative = q / self.pooled, (1 - q) / (1 - self.pooled)
        own = np.vstack([*relative, q / (1 - q), (1 - q) / q, other, errors])
        return np.vstack([own, self.alternative.terms(contexts)[:OWN_TERMS]]) if self.alternative else own

    def mix(self, sums: Array) -> Mix:
        """From units' sums of `terms`, by term, arm and unit. Without trials, a unit has the table's mix."""
        trials = sums[0] * self.pooled + sums[1] * (1 - self.pooled)
        means = divide(sums[: len(self.table_terms)], trials, self.table_terms[:, None, None])
        return Mix._make([*means[:5], means[5:]])

    def shift(self, mix: Mix) -> Array:
        """How far a mix moves an average unit, on the scale of the effects."""
        return np.log(mix.relative_rate / (mix.relative_complement if self.scale == "odds" else 1.0))

    def standardised(self, rate: Array, mix: Mix) -> Array:
        """The rate that a unit would have in the table's mix, given the one that it has in its own."""
        rate = rate.clip(1e-12, 1 - 1e-12)
        if self.scale == "rate":
            return np.minimum(rate / mix.relative_rate, NEARLY_ALL + (1 - NEARLY_ALL) * rate)
        return expit(np.interp(self._quality(rate, mix), self._table_quality, LOG_ODDS_GRID))

    def in_mix(self, rate: Array, mix: Mix) -> Array:
        """A unit's rate in a mix, given the one that it has where an average unit has the pooled rate."""
        if self.scale == "rate":
            return np.minimum(rate * mix.relative_rate, NEARLY_ALL + (1 - NEARLY_ALL) * rate)
        quality, found = logit(rate) - logit(self.pooled), rate
        for _ in range(INVERSION_STEPS):
            found = expit(logit(found) + quality - self._quality(found, mix)).clip(1e-12, 1 - 1e-12)
        return found

    def _quality(self, rate: Array, mix: Mix) -> Array:
        """The t at which the mix's mean of expit(t + logit q) is `rate`.

        logit(rate) − t is known at t = 0 and as the rate nears 0 or 1, and is nearly linear in the rate.
        """
        average = mix.relative_rate * self.pooled
        low, middle, high = np.log(mix.odds), logit(average), -np.log(mix.inverse_odds)
        slope = np.where(rate < average, (middle - low) / average, (high - middle) / (1 - average))
        return logit(rate) - middle - slope * (rate - average)

    @cached_property
    def _table_quality(self) -> Array:
        return self._quality(expit(LOG_ODDS_GRID), Mix._make([*self.table_terms[:5], self.table_terms[5:]]))


def alternative_sums(sums: Array) -> Array:
    """The sums of the alternative's terms, which share the errors of the first."""
    return np.concatenate([sums[-OWN_TERMS:], sums[OWN_TERMS:-OWN_TERMS]])


def average_rates(predictor: Array, scale: Scale) -> Array:
    """An average unit's rates, from the intercept plus the contexts' effects."""
    return expit(predictor.clip(-30, 30)) if scale == "odds" else np.minimum(np.exp(predictor), NEARLY_ALL)


def level_numbers(contexts: Sequence[Labels], levels: Levels) -> Array:
    """Each context's levels, numbered through all the columns. An unseen level comes after them all."""
    starts = np.cumsum([0, *map(len, levels)])
    places = [column.positions(numbered(known)) for column, known in zip(contexts, levels, strict=True)]
    return np.array(
        [np.where(at < len(levels[i]), starts[i] + at, starts[-1]) for i, at in enumerate(places)]
    )
