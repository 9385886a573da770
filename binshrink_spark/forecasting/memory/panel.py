"""Passes over the units' histories in the caller's process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.sums import merge
from binshrink_spark.decisions.calls import CHANCES, Calls, histogram, words
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.level_history import accumulated, sums_before
from binshrink_spark.forecasting.panel.levels import level_changes
from binshrink_spark.forecasting.panel.panel import UnitPanel
from binshrink_spark.forecasting.panel.unit_tables import UnitScorer, flattened, histories_in, level_columns
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.writing.memory_output import MemoryOutput

UNITS_AT_ONCE = 20_000  # the features of more would take more memory than the input does


@dataclass(eq=False)
class MemoryPanel(UnitPanel):
    units: pa.Table  # as `unit_tables` describes it, with the sums `y` and `n`
    keys: MemorySource  # a row of the input for each unit
    levels: pd.DataFrame | None = None

    @cached_property
    def _parts(self) -> list[Histories]:
        return list(histories_in(self.units, self.calendar.periods))

    def totals(self, *measures: Callable[[Histories], Any]) -> list[Any]:
        return list(
            merge({place: of(part) for place, of in enumerate(measures)} for part in self._parts).values()
        )

    def level_sums(self, cases: Cases, common: CommonRate) -> list[pd.DataFrame]:
        if not self.rows.categories:
            return []
        self.levels = accumulated(pd.concat([level_changes(part, common) for part in self._parts]))
        return sums_before(self.levels, cases.levels, cases.period_index)

    def units_with(self, hashes: Sequence[int]) -> tuple[list[list[str | None]], pa.Table]:
        chosen = np.isin(self.units["unit_hash"].to_numpy(), hashes)
        texts = map(self.keys.take(chosen).text, self.rows.options.unit)
        keys = zip(*([text.levels[code] for code in text.codes] for text in texts), strict=True)
        return list(map(list, keys)), self.with_level_sums(self.units.filter(chosen))

    def forecasts(self, scorer: UnitScorer) -> tuple[MemoryOutput, list[str], Calls | None]:
        options, units, calls = self.rows.options, self.with_level_sums(self.units), None
        slices = (units.slice(start, UNITS_AT_ONCE) for start in range(0, len(units), UNITS_AT_ONCE))
        numbers = pd.concat(map(scorer, slices))
        y, n = units["y"].to_numpy(), units["n"].to_numpy()
        own = {"raw_rate": y / np.where(n > 0, n, np.nan)} | {
            name: numbers[name].to_numpy() for name in numbers
        }
        if options.false_discovery:
            chances = np.array([own[name] for name in CHANCES])
            calls = Calls.of(histogram(chances), options.false_discovery)
            own["call"] = pa.array(words(calls.codes(chances)), pa.string())
        own["forecast_for"] = self.calendar.scale.starts(np.full(len(units), self.calendar.times[-1]))
        shown = [(name, self.keys.column(name)) for name in options.unit]
        shown += [(name, units[count].combine_chunks()) for name, count in self.rows.counts.items()]
        return *MemoryOutput.of(
            shown, self.rows.counts, {name: own[name] for name in self.output_types}
        ), calls

    def with_level_sums(self, units: pa.Table) -> pa.Table:
        """The units with the sums of their present levels, as a `UnitScorer` takes them."""
        if self.levels is None:
            return units
        lists = (flattened(units[name]) for name in self.rows.categories)
        present = np.column_stack([values[lengths.cumsum() - 1] for lengths, values in lists])
        found = sums_before(self.levels, present, np.full(len(units), len(self.calendar)))
        for category, sums in enumerate(found):
            for name, column in level_columns(category).items():
                units = units.append_column(column, pa.array(sums[name]))
        return units
