"""The rows of a backfill, from a table of units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col, lit, struct
from binshrink_spark.base.frame import Frame
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import cases_at
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.level_history import answers, keys_of, sums_for
from binshrink_spark.forecasting.panel.levels import KEYS, SUMS
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import (
    COUNT_LISTS,
    UNITS_AT_ONCE,
    UnitScorer,
    flattened,
    slices_with_histories,
)


@dataclass(frozen=True, eq=False)
class PointInTimeScorer:
    """Forecasts each unit for every period in which it has a row, and for the period after the last."""

    past: dict[int, Forecaster]  # by the index of the first period that each serves
    present: UnitScorer  # the very one that `forecast` uses
    start: int  # the first period to write

    @property
    def names(self) -> list[str]:
        return self.present.names

    def __call__(self, units: pa.Table, keys: list[str]) -> Iterator[pa.Table]:
        """Rows by unit and period: the key, `forecast_for`, `period`, `y`, `n` and the forecast."""
        for part, histories in slices_with_histories(units, self._any.calendar.periods):
            rows = self._rows(part, histories)
            starts = self._any.calendar.scale.starts(rows.period.to_numpy())
            columns = {key: part[key].take(rows.unit.to_numpy()) for key in keys} | {"forecast_for": starts}
            yield pa.table(columns | dict(rows[["period", "y", "n", *self.names]]))

    @property
    def _any(self) -> Forecaster:
        """All the past forecasters share one calendar and one common rate."""
        return next(iter(self.past.values()))

    def _rows(self, units: pa.Table, histories: Histories) -> pd.DataFrame:
        # The calendar has every period with a row, so the lists' entries are the histories' cells.
        counts = {column: flattened(units[name])[1] for name, column in COUNT_LISTS.items()}
        cells = pd.DataFrame({"unit": histories.units, **counts})
        following = self.present.forecaster.calendar.times[-1]
        is_past = ((cells.period >= self.start) & (cells.period != following)).to_numpy()
        past = self._past_forecasts(units, histories, np.flatnonzero(is_past))
        present = cells[cells.period == following].set_index("unit").reindex(range(len(units)), fill_value=0)
        present = present.assign(period=following).reset_index().join(self.present(units))
        rows = pd.concat([cells[is_past].join(past), present])
        return rows.sort_values(["unit", "period"], ignore_index=True)

    def _past_forecasts(self, units: pa.Table, histories: Histories, cells: Array) -> pd.DataFrame:
        """Indexed by cell. A period before which there was no trial at all is left out."""
        calendar, common = self._any.calendar, self._any.common
        cells = cells[histories.period_index[cells] > np.argmax(calendar.trials > 0)]
        if not len(cells):
            return pd.DataFrame(columns=self.names, dtype=float)
        index = histories.period_index[cells]
        cases = cases_at(histories, calendar, common, histories.units[cells], index)
        level_sums = sums_for(cases, _distinct_levels(units)) if histories.categories else []
        serving = np.searchsorted(list(self.past), index, "right") - 1
        found = []
        for place, forecaster in enumerate(self.past.values()):
            if (rows := serving == place).any():
                forecasts = forecaster(cases[rows], [sums[rows] for sums in level_sums])
                found.append(
                    forecasts.columns(self.present.level, None, self.present.posterior).set_axis(cells[rows])
                )
        return pd.concat(found)


def backfill_rows(panel: Panel, past: Panel, scorer: PointInTimeScorer) -> Frame:
    """In one pass over the units. `past` is the panel on the calendar of the past forecasters."""
    keys, (units, needed) = panel.rows.keys, panel.with_level_sums(panel.units)
    like = units.select(
        *keys,
        forecast_for=lit(None).cast(panel.output_types["forecast_for"]),
        period=lit(None).cast("bigint"),
        **{name: col(name) for name in ("y", "n")},
        **dict.fromkeys(scorer.names, lit(None).cast("double")),
    )
    units = units.select(*keys, *needed)
    if past.level_changes is not None:
        asked = past.mapped(_questions, dict.fromkeys(["unit_hash", *KEYS], "bigint"))
        asked = asked.where(col("slot") >= past.calendar.periods.searchsorted(scorer.start)).keep()
        found = asked.join(answers(past.level_changes, asked), KEYS)
        lists = found.aggregate(["unit_hash"], {"past_levels": struct(*KEYS, *SUMS).sorted_list()})
        units = units.join(lists, ["unit_hash"], "left")
    return units.map_batches(lambda part: scorer(part, keys), like, UNITS_AT_ONCE)


def _questions(histories: Histories) -> pd.DataFrame:
    """A cell is forecast with the levels of its unit's cell before, or with its own if it is the first."""
    known = np.maximum(np.arange(len(histories.units)) - 1, histories.starts[histories.units])
    keys = keys_of(np.column_stack(histories.categories)[known], histories.period_index)
    return pd.concat(part.assign(unit_hash=histories.unit_hash[histories.units]) for part in keys)


def _distinct_levels(units: pa.Table) -> pd.DataFrame:
    entries = units["past_levels"].combine_chunks().flatten()
    return pa.table(entries.flatten(), [*KEYS, *SUMS]).to_pandas().drop_duplicates(KEYS)
