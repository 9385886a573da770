"""The table of roll-ups, and the units' estimates that agree with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
from scipy.special import betaincinv

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.expressions import col, lit, row_count
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.beta import matching_beta
from binshrink_spark.engine import batches
from binshrink_spark.engine.output import output_of
from binshrink_spark.learning.table import contrast
from binshrink_spark.rates.adaptive.rule import ROLLED_UP, AdaptiveRule
from binshrink_spark.rates.estimator import Fit
from binshrink_spark.rates.intervals import normal_quantile
from binshrink_spark.rates.roll_ups.cells import cells_of, key_of, level, with_figures
from binshrink_spark.rates.roll_ups.shifts import SHIFT, shared_variance, shifted
from binshrink_spark.rates.roll_ups.visitors import visits_of
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units
from binshrink_spark.runs.outcome import LargeTable

COLUMNS = ("column", "level", "units", "successes", "trials", "raw_rate", "estimate", "lower", "upper")


@dataclass(frozen=True)
class RollUps:
    frame: Frame  # with the `COLUMNS`
    counts: Mapping[str, int]  # of each column's levels

    def as_table(self, units: Units) -> LargeTable:
        """Each column's levels must add up to the whole input."""
        output, _ = output_of(self.frame, [(name, col(name)) for name in self.frame.columns], (), {})
        totals = {"units": units.count, "trials": float(units.table.census.given.trials.sum())}
        return LargeTable(
            output,
            sum(self.counts.values()),
            {name: total * len(self.counts) for name, total in totals.items()},
        )


def rolled_up(units: Units, fitted: Fit, names: Sequence[str]) -> tuple[Fit, RollUps]:
    """The fit with each unit's estimate moved by the effects of its levels, and the levels' figures."""
    table, rule = fitted.table, fitted.rule
    assert isinstance(table, CaseTable) and isinstance(rule, AdaptiveRule)
    figures = with_figures(table, rule, list(map(units.source.text, names))).keep()
    cells = cells_of(figures, table.arms).keep()
    counts = {index: _count_levels(cells, index) for index in range(len(names))}
    visits = visits_of(units, figures, fitted.visitors).keep() if fitted.visitors else None
    cells = shifted(cells, counts, visits)

    moved = figures.join(cells.select(*key_of(cells), SHIFT), key_of(cells)).select(
        *table.frame.columns, **{columns.EXTRA + ROLLED_UP: col("estimate") + col("slope") * col(SHIFT)}
    )
    parts = [_levels(cells, index, name, table.arms, rule.level) for index, name in enumerate(names)]
    if cells.is_computed:
        parts = [part.first(counts[at], [-col("trials"), col("level")]) for at, part in enumerate(parts)]
    frame = reduce(lambda first, second: first.union(second), parts).for_caller()
    data = replace(fitted.data, table=replace(table, frame=moved, batches=None))
    return replace(fitted, data=data), RollUps(frame, dict(zip(names, counts.values(), strict=True)))


def _count_levels(cells: Frame, index: int) -> int:
    ((count,),) = cells.aggregate([level(index)], {}).aggregate([], {"levels": row_count()}).rows()
    return count


def _levels(cells: Frame, index: int, name: str, arms: int, confidence: float) -> Frame:
    weight, before = col("weight").sum(), col("weighted_estimate").sum()
    figures = {
        **{count: col(count).sum() for count in ["units", *columns.counts(arms)]},
        "before": before / weight,
        "estimate": (before + (col("weighted_slope") * col(SHIFT)).sum()) / weight,
        "variance": (col("weighted_variance").sum() + col(shared_variance(index)).max()) / weight**2,
    }
    levels = cells.aggregate([level(index)], figures).with_computed(
        ["before", "estimate", "variance"], partial(_interval, arms, confidence), ["lower", "upper"]
    )
    successes, trials = (list(map(col, family.first(arms))) for family in columns.OWN)
    named = {
        "column": lit(name),
        "level": col(level(index)),
        "successes": sum(successes, lit(0)),
        "trials": sum(trials, lit(0)),
        "raw_rate": contrast([y / n for y, n in zip(successes, trials, strict=True)]),
    }
    return levels.with_columns(named).select(*COLUMNS)


def _interval(arms: int, confidence: float, levels: pa.Table) -> dict[str, Array]:
    """From a beta distribution for a rate, and from a normal one for a difference."""
    before, estimate, variance = (
        batches.numbers(levels[name]) for name in ("before", "estimate", "variance")
    )
    if arms == 2:
        reach = normal_quantile(confidence) * np.sqrt(variance)
        return {"lower": np.maximum(estimate - reach, -1), "upper": np.minimum(estimate + reach, 1)}
    # The variance is that at the rate before the shift.
    variance = variance * divide(estimate * (1 - estimate), before * (1 - before), 1.0)
    # An estimate is 0 or 1 only if no unit has a success, or none a failure. No beta has that mean.
    mean = np.where(estimate * (1 - estimate) > 0, estimate, np.abs(estimate - np.sqrt(variance)))
    tails = np.array([[1 - confidence], [1 + confidence]]) / 2
    lower, upper = betaincinv(*matching_beta(mean, variance), tails)
    return {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
