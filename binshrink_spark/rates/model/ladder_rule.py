"""The rule of a saved adaptive model that has no prior. It only scores: no fit makes one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Level
from binshrink_spark.learning.table import SIZE_CLASSES, Batch, contrast
from binshrink_spark.rates.adaptive.ladder import Ladder, Targets
from binshrink_spark.rates.adaptive.reconcile import lowest
from binshrink_spark.rates.intervals import normal_quantile, score_interval
from binshrink_spark.rates.rule import Rule

# The table of beta quantiles is indexed by 1/√shape, in which they are nearly linear.
STEPS_PER_UNIT = 32
SMALLEST_SHAPE = 1 / 64  # below it the lower quantile is zero to any purpose
LARGEST_TABLED_SHAPE = 1e6


class Spread(NamedTuple):
    """NaN where the table has no success, or no failure. All but the first are for two arms."""

    concentration: Array  # m
    base_concentration: Array  # the m of the arms' mean rate
    spread: Array  # the difference's variance, over u(1 − u)
    steep_spread: Array  # the same, over its square


@dataclass(frozen=True)
class LadderRule(Rule):
    targets: Targets
    blocks: Mapping[Level, int]
    band: Array
    weights: Array
    spread: Array
    level: float
    method: ClassVar[str] = "adaptive"

    def apply(self, rows: Batch) -> dict[str, Array]:
        rungs, raw = Ladder.of(rows, self.targets, self.targets.prediction(rows)), contrast(rows.rates)
        band = self.band.take(rows.segment_positions(self.blocks) * SIZE_CLASSES + rows.size_class)
        estimate, own = rungs.blend(self.weights, band, np.arange(len(rows)))
        estimate = np.clip(estimate, lowest(len(rows.trials)), 1.0)
        columns = {"raw_rate": np.where(rows.size > 0, raw, np.nan), "estimate": estimate}
        spread = Spread(*self.spread.T.take(band, axis=1))
        columns["lower"], columns["upper"] = _interval(rungs, estimate, own, spread, self.level)
        if rows.prediction is not None:
            columns["prediction"] = rungs.targets[0]
        sure = (estimate - raw) ** 2 + (2 * own - 1) * rows.variances.sum(axis=0)
        return columns | {"weight": own, "sure": np.where(rows.usable, sure, np.nan)}


def _interval(
    rungs: Ladder, estimate: Array, own: Array, spread: Spread, level: float
) -> tuple[Array, Array]:
    rows, known = rungs.rows, ~np.isnan(spread.concentration)
    if len(rows.trials) == 2:
        reach = normal_quantile(level) * np.sqrt(_difference_error(rungs, own, spread))
        ends = np.where(
            known,
            [estimate - reach, estimate + reach],
            score_interval(list(rows.successes), list(rows.trials), level),
        )
        return ends[0].clip(-1), ends[1].clip(max=1)
    y, n = rows.successes[0], rows.size
    strength = np.maximum(n + np.nan_to_num(spread.concentration), 1.0)
    # Without a spread the interval is Jeffreys'.
    a, b = np.where(known, [estimate * strength, (1 - estimate) * strength], [y + 0.5, n - y + 0.5])
    lower, upper = (
        expit(_lower_logit(a, np.maximum(b, 0.5), level)),
        expit(-_lower_logit(b, np.maximum(a, 0.5), level)),
    )
    return lower * (np.where(known, a, y) > 0), np.where(np.where(known, b, n - y) > 0, upper, 1.0)


def _difference_error(rungs: Ladder, own: Array, spread: Spread) -> Array:
    """A difference's mean squared error, at the base rate that the unit's own counts suggest.

    Differences spread more where the base rate is high: like u(1 − u) if the arms vary apart,
    like its square if the effect is a factor on the odds. The wider of the two is taken.
    """
    size = rungs.rows.size
    strength = 4 * size + spread.base_concentration
    base = rungs.base + divide(4 * size, strength) * (rungs.rows.rates.mean(axis=0) - rungs.base)
    # Half a success and half a failure keep a unit without either from looking certain.
    base = (base * strength + 0.5) / (strength + 1)
    bernoulli = base * (1 - base)
    steep = bernoulli**2 + bernoulli * (1 - 2 * base) ** 2 / (strength + 2)
    apart = np.maximum(spread.spread * bernoulli, spread.steep_spread * steep)
    return own**2 * divide(bernoulli, size) + (1 - own) ** 2 * apart


def _lower_logit(a: Array, b: Array, level: float) -> Array:
    """The logit of the lower quantile, by bilinear interpolation: the exact one costs twenty times more."""
    table = _standardised_quantiles(level)
    inverse_a, inverse_b = 1 / np.maximum(a, SMALLEST_SHAPE), 1 / b
    x, y = np.sqrt(inverse_a) * STEPS_PER_UNIT, np.sqrt(inverse_b) * STEPS_PER_UNIT
    row, column = x.astype(np.intp), y.astype(np.intp)
    x -= row
    y -= column
    corner = row * table.shape[1] + column
    near, far = (
        (left := table.take(start)) + y * (table.take(start + 1) - left)
        for start in (corner, corner + table.shape[1])
    )
    return np.log(inverse_b / inverse_a) + (near + x * (far - near)) * np.sqrt(inverse_a + inverse_b)


@lru_cache
def _standardised_quantiles(level: float) -> Array:
    def shapes(smallest: float) -> Array:
        steps = np.arange(int(STEPS_PER_UNIT / smallest**0.5) + 2) / STEPS_PER_UNIT
        return 1 / np.maximum(steps**2, 1 / LARGEST_TABLED_SHAPE)

    a, b = shapes(SMALLEST_SHAPE)[:, None], shapes(0.5)
    quantile = np.maximum(betaincinv(a, b, (1 - level) / 2), 1e-300)
    return (logit(quantile) - np.log(a / b)) / np.sqrt(1 / a + 1 / b)
