"""The rows of a backfill, from a table of units."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.expressions import col, lit, struct
from binshrink_spark.base.frame import Frame
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import cases_at
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.level_history import answers, keys_of, sums_for
from binshrink_spark.forecasting.panel.levels import KEYS, SUMS
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import (
    COUNT_LISTS,
    STEP,
    UNITS_AT_ONCE,
    UnitScorer,
    exposures,
    flattened,
    sales_in,
    slices_with_histories,
)


@dataclass(frozen=True, eq=False)
class PointInTimeScorer:
    """Forecasts each unit for every period in which it has a row, and for those after the last."""

    calendar: Calendar  # with every period that has a row
    start: int  # the first period to write
    following: int  # the period after the last
    served: range  # the indexes of the origins whose rows the `past` give
    past: dict[int, UnitScorer]  # by the index of the first origin that each serves
    present: UnitScorer | None = None  # the very one that `forecast` uses

    @property
    def names(self) -> list[str]:
        return (self.present or next(iter(self.past.values()))).names

    def __call__(self, units: pa.Table, keys: list[str]) -> Iterator[pa.Table]:
        """The rows: the key, `forecast_for`, `period`, STEP, `y`, `n` and the forecast."""
        for part, histories in slices_with_histories(units, self.calendar.periods):
            rows = self._rows(part, histories)
            starts = self.calendar.scale.starts(rows.period.to_numpy())
            columns = {key: part[key].take(rows.unit.to_numpy()) for key in keys} | {"forecast_for": starts}
            yield pa.table(columns | dict(rows[["period", STEP, "y", "n", *self.names]]))

    @property
    def _any(self) -> Forecaster:
        """All the past forecasters share one calendar and one common rate."""
        return next(iter(self.past.values())).forecaster

    def _rows(self, units: pa.Table, histories: Histories) -> pd.DataFrame:
        # The calendar has every period with a row, so the lists' entries are the histories' cells.
        counts = {column: flattened(units[name])[1] for name, column in COUNT_LISTS.items()}
        cells = pd.DataFrame({"unit": histories.units, **counts})
        parts = [self._past_rows(units, histories, cells)] if self.past else []
        parts += [self._present_rows(self.present.by_step(units), cells)] if self.present else []
        return pd.concat(parts).sort_values(["unit", "period", STEP], ignore_index=True)

    def _past_rows(self, units: pa.Table, histories: Histories, cells: pd.DataFrame) -> pd.DataFrame:
        past = _with_origins(cells[cells.period >= self.start], self.calendar)
        # Nothing is known at the first origin, whose empty rows go with those of the second.
        is_served = past.origin.clip(lower=1).between(self.served.start, self.served.stop - 1)
        past = past[is_served & (past.period - past[STEP] + 1 != self.following)].reset_index(drop=True)
        return past.join(self._past_forecasts(units, histories, past))

    def _present_rows(self, forecasts: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
        present = forecasts.rename_axis("unit").reset_index()
        present["period"] = self.following + present[STEP] - 1
        at = pd.MultiIndex.from_frame(present[["unit", "period"]])
        return present.join(cells.set_index(at.names).reindex(at, fill_value=0).reset_index(drop=True))

    def _past_forecasts(self, units: pa.Table, histories: Histories, rows: pd.DataFrame) -> pd.DataFrame:
        """Indexed as `rows`. One before whose origin nothing could tell of the rate is left out."""
        calendar, common = self._any.calendar, self._any.common
        # After a gap, the origin is nearer than the step says, with the same trials before it.
        rows = rows.assign(distance=rows.period - calendar.periods[rows.origin] + 1)
        is_usable = rows.origin > np.argmax(calendar.trials > 0)
        if common.delay:  # but it would know the successes that arrived in the gap
            is_usable &= rows.distance == rows[STEP]
            is_usable &= rows.origin >= common.delay.first_informed
        if not len(rows := rows[is_usable]):
            return pd.DataFrame(columns=self.names, dtype=float)
        serving = np.searchsorted(list(self.past), rows.origin, "right") - 1
        scorers, levels = list(self.past.values()), _distinct_levels(units) if histories.categories else None
        sales, found = sales_in(units, self._any) if scorers[0].value else None, []
        for place, own in rows.groupby(serving):
            scorer, by_case = scorers[place], own.groupby(["unit", "origin"])
            unit, origin = by_case.size().index.to_frame().to_numpy().T
            cases = cases_at(histories, calendar, common, unit, origin)
            first = scorer.forecaster(cases, [] if levels is None else sums_for(cases, levels))
            own, rates = own.assign(case=by_case.ngroup(), step=own.distance), []
            for distance, at in own.case.groupby(own.distance):
                forecasts = scorer.at_step(cases[at.to_numpy()], first[at.to_numpy()], distance)
                exposure = exposures(units, histories.last_before(unit, origin)[at.to_numpy()])
                rates.append(scorer.columns(forecasts, exposure, distance).set_axis(at.index))
            own = own.join(pd.concat(rates))
            if scorer.value and sales:
                own = own.assign(**scorer.value(sales, unit, cases, first, own))
            found.append(own[self.names])
        return pd.concat(found)


def _with_origins(cells: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Each cell once for every step, with the index of the first period that its forecast must not know."""
    rows = cells.merge(pd.DataFrame({STEP: np.arange(calendar.horizon) + 1}), how="cross")
    return rows.assign(origin=calendar.periods.searchsorted(rows.period - rows[STEP] + 1))


def backfill_rows(panel: Panel, past: Panel, scorer: PointInTimeScorer) -> Frame:
    """In one pass over the units. `past` is the panel on the calendar of the past forecasters."""
    keys = panel.rows.keys
    units, needed = (
        panel.with_level_sums(panel.units)
        if scorer.present
        else (past.units, [*past.history_columns, *past.value_columns])
    )
    like = units.select(
        *keys,
        forecast_for=lit(None).cast(panel.output_types["forecast_for"]),
        **dict.fromkeys(["period", STEP], lit(None).cast("bigint")),
        **{name: col(name) for name in ("y", "n")},
        **dict.fromkeys(scorer.names, lit(None).cast("double")),
    )
    units = units.select(*keys, *needed)
    if scorer.past and past.level_changes is not None:
        questions = partial(_questions, past.calendar, scorer.start)
        asked = past.mapped(questions, dict.fromkeys(["unit_hash", *KEYS], "bigint")).keep()
        found = asked.join(answers(past.level_changes, asked), KEYS)
        lists = found.aggregate(["unit_hash"], {"past_levels": struct(*KEYS, *SUMS).sorted_list()})
        units = units.join(lists, ["unit_hash"], "left")
    return units.map_batches(lambda part: scorer(part, keys), like, UNITS_AT_ONCE)


def _questions(calendar: Calendar, start: int, histories: Histories) -> pd.DataFrame:
    """A cell is forecast with the levels of its unit's last cell before the origin, or else of its first."""
    cells = pd.DataFrame({"unit": histories.units, "period": calendar.periods[histories.period_index]})
    rows = _with_origins(cells[cells.period >= start], calendar)
    units, origins = rows[["unit", "origin"]].drop_duplicates().to_numpy().T
    known = np.maximum(histories.last_before(units, origins), histories.starts[units])
    keys = keys_of(np.column_stack(histories.categories)[known], origins)
    return pd.concat(part.assign(unit_hash=histories.unit_hash[units]) for part in keys)


def _distinct_levels(units: pa.Table) -> pd.DataFrame:
    entries = units["past_levels"].combine_chunks().flatten()
    return pa.table(entries.flatten(), [*KEYS, *SUMS]).to_pandas().drop_duplicates(KEYS)
