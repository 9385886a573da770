"""The table of roll-ups, from the shifted cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, col, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.engine import batches
from binshrink_spark.engine.output import output_of
from binshrink_spark.rates.roll_ups.cells import level
from binshrink_spark.rates.roll_ups.shifts import SHIFT, Grouped, shared_variance
from binshrink_spark.rates.units.units import Units
from binshrink_spark.runs.outcome import LargeTable

KEY = ("column", "level")
# Its ends, from the estimate before and after the shift, and the variance before it.
Interval = Callable[[Array, Array, Array], Sequence[Array]]


@dataclass(frozen=True)
class RollUps:
    frame: Frame
    columns: Sequence[Grouped]

    def as_table(self, units: Units) -> LargeTable:
        """Each column's levels must add up to the whole input."""
        rows, frame = sum(column.levels for column in self.columns), self.frame
        if frame.is_computed:  # on Spark, an order would cost a shuffle
            place = col("column").place_among([column.name for column in self.columns])
            frame = frame.first(rows, [place, -col("trials"), col("level")])
        output, _ = output_of(frame, [(name, col(name)) for name in frame.columns], (), {})
        totals = {"units": units.count, "trials": float(units.table.census.given.trials.sum())}
        return LargeTable(output, rows, {name: total * len(self.columns) for name, total in totals.items()})


def levels_of(
    cells: Frame,
    columns: Sequence[Grouped],
    further: Mapping[str, Expression],
    names: Sequence[str],
    interval: Interval,
) -> Frame:
    """The `KEY`, some `further` aggregates, and each level's mean and its interval under these `names`."""
    weight, before = col("weight").sum(), col("weighted_estimate").sum()
    means = {
        "before": before / weight,
        names[0]: (before + (col("weighted_slope") * col(SHIFT)).sum()) / weight,
    }
    parts = []
    for index, column in enumerate(columns):
        variance = (col("weighted_variance").sum() + col(shared_variance(index)).max()) / weight**2
        levels = cells.aggregate([level(index)], {**further, **means, "variance": variance})
        parts.append(levels.renamed({level(index): "level"}).with_columns({"column": lit(column.name)}))
    sent = [*means, "variance"]

    def ends(levels: pa.Table) -> dict[str, Array]:
        return dict(zip(names[1:], interval(*(batches.numbers(levels[name]) for name in sent)), strict=True))

    levels = reduce(lambda first, second: first.union(second), parts)
    return levels.with_computed(sent, ends, names[1:]).select(*KEY, *further, *names)
