"""The rows of a backfill, from a table of units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import cases_at
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.level_history import sums_before
from binshrink_spark.forecasting.panel.unit_tables import (
    COUNT_LISTS,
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

    def __call__(self, units: pa.Table, levels: pd.DataFrame | None) -> Iterator[pd.DataFrame]:
        """Rows by unit and period: the `unit`'s place in the table, `period`, `y`, `n` and the forecast.

        `levels` is the history of these units' levels, on the calendar of the past forecasters.
        """
        done = 0
        for part, histories in slices_with_histories(units, self._any.calendar.periods):
            rows = self._rows(part, histories, levels)
            yield rows.assign(unit=rows.unit + done)
            done += len(part)

    @property
    def _any(self) -> Forecaster:
        """All the past forecasters share one calendar and one common rate."""
        return next(iter(self.past.values()))

    def _rows(self, units: pa.Table, histories: Histories, levels: pd.DataFrame | None) -> pd.DataFrame:
        # The calendar has every period with a row, so the lists' entries are the histories' cells.
        counts = {column: flattened(units[name])[1] for name, column in COUNT_LISTS.items()}
        cells = pd.DataFrame({"unit": histories.units, **counts})
        following = self.present.forecaster.calendar.times[-1]
        is_past = ((cells.period >= self.start) & (cells.period != following)).to_numpy()
        past = self._past_forecasts(histories, np.flatnonzero(is_past), levels)
        present = cells[cells.period == following].set_index("unit").reindex(range(len(units)), fill_value=0)
        present = present.assign(period=following).reset_index().join(self.present(units))
        rows = pd.concat([cells[is_past].join(past), present])
        return rows.sort_values(["unit", "period"], ignore_index=True)

    def _past_forecasts(
        self, histories: Histories, cells: Array, levels: pd.DataFrame | None
    ) -> pd.DataFrame:
        """Indexed by cell. A period before which there was no trial at all is left out."""
        calendar, common = self._any.calendar, self._any.common
        cells = cells[histories.period_index[cells] > np.argmax(calendar.trials > 0)]
        if not len(cells):
            return pd.DataFrame(columns=self.names, dtype=float)
        index = histories.period_index[cells]
        cases = cases_at(histories, calendar, common, histories.units[cells], index)
        level_sums = [] if levels is None else sums_before(levels, cases.levels, index)
        serving = np.searchsorted(list(self.past), index, "right") - 1
        found = []
        for place, forecaster in enumerate(self.past.values()):
            if (rows := serving == place).any():
                forecasts = forecaster(cases[rows], [sums[rows] for sums in level_sums])
                found.append(
                    forecasts.columns(self.present.level, None, self.present.posterior).set_axis(cells[rows])
                )
        return pd.concat(found)
