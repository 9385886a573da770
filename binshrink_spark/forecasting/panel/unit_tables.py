"""Arrow tables with one row per unit, whose list columns hold its history.

A table has `unit_hash`, the lists `periods`, `successes` and `trials`, and a list for each covariate.
Under `--success-time` it also has the LATE_LISTS, with an entry for each period and later arrival.
Under `--value` it has the SALES_LISTS.
Under `--adjust-for` or `--cluster`, the fit reads the lists whose names begin with CORRECTED in their place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.calls import CHANCES
from binshrink_spark.forecasting.corrected.scoring import Exposure, Restorer
from binshrink_spark.forecasting.model import rivals
from binshrink_spark.forecasting.model.forecaster import Forecaster, Forecasts
from binshrink_spark.forecasting.panel import levels
from binshrink_spark.forecasting.panel.cases import Cases, next_cases
from binshrink_spark.forecasting.panel.histories import Histories, in_parts
from binshrink_spark.forecasting.value.sales import SALES_LISTS, THRESHOLDS, Sales
from binshrink_spark.forecasting.value.scoring import ValueScorer

# Each list, and the column of a unit's sums by period that it is made of.
COUNT_LISTS = {"periods": "period", "successes": "y", "trials": "n"}
LATE_LISTS = {"late_periods": "period", "late_arrivals": "arrival", "late_successes": "y"}
CORRECTED = "corrected_"
EXPOSURES = "exposures"  # an `Exposure` after each period, laid end to end
OFFSETS = "number_contexts"  # a covariate, since a good position is a sign of a good ad
UNITS_AT_ONCE = 10_000  # fewer than a batch usually has, since a row holds a whole history
ESTIMATES = ("estimate", "lower", "upper", "prediction")
ADJUSTED = ("adjusted", "adjusted_lower", "adjusted_upper")
POSTERIOR = ("alpha", "beta")
STEP = "periods_ahead"  # 1 for the next period


def level_columns(category: int) -> dict[str, str]:
    """The columns that hold the sums of each unit's present level, by the sums' names."""
    return {name: f"level{category}_{name}" for name in levels.SUMS}


def flattened(column: pa.ChunkedArray) -> tuple[Array, Array]:
    """The lists' lengths, and their values laid end to end. A null counts as an empty list."""
    lists = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return lists.value_lengths().fill_null(0).to_numpy(), lists.flatten().to_numpy()


def histories_in(units: pa.Table, periods: Array) -> Iterator[Histories]:
    """The table's histories on a calendar of these periods, in order, in parts of bounded size."""

    def values_of(name: str) -> tuple[Array, Array]:
        return flattened(units[CORRECTED + name if CORRECTED + name in units.column_names else name])

    covariates = [name for name in units.column_names if name.startswith(("number", "category"))]
    lengths, arrays = zip(*map(values_of, [*COUNT_LISTS, *covariates]), strict=True)
    late = [values_of(name) for name in LATE_LISTS if name in units.column_names]
    entries = [late[0][0], *(values for _, values in late)] if late else None
    return in_parts(periods, units["unit_hash"].to_numpy(), lengths[0], arrays, entries)


def slices_with_histories(units: pa.Table, periods: Array) -> Iterator[tuple[pa.Table, Histories]]:
    """Each part of `histories_in`, with its rows of the table."""
    done = 0
    for histories in histories_in(units, periods):
        yield units.slice(done, len(histories.lengths)), histories
        done += len(histories.lengths)


def sales_in(units: pa.Table, forecaster: Forecaster) -> Sales:
    """Without those after the calendar's end. A unit is its row in the table."""
    (lengths, known), (_, periods), *sums = (flattened(units[name]) for name in SALES_LISTS)
    calendar, delay = forecaster.calendar, forecaster.common.delay
    index = calendar.periods.searchsorted(periods, "right").clip(1) - 1
    origins = np.maximum(index + 1, delay.origins_of(known) if delay else 0)
    owners = np.repeat(np.arange(len(units)), lengths)
    sales = Sales(owners, origins, index, *(values for _, values in sums))
    order = np.lexsort([origins, owners])
    return sales[order[((periods <= calendar.periods[-1]) & (origins <= len(calendar)))[order]]]


def _latest_given(lists: pa.ChunkedArray) -> Array:
    """Each list's last value that is not NaN."""
    lengths, values = flattened(lists)
    return pd.Series(values).groupby(np.repeat(np.arange(len(lengths)), lengths)).last().to_numpy()


class Later(Protocol):
    @property
    def common_growth(self) -> Array:
        """For each step, what all units share of the variance that it adds."""

    def __call__(self, cases: Cases, forecasts: Forecasts, steps: Array) -> Forecasts:
        """From the first step, to those given."""


def exposures(units: pa.Table, cells: Array) -> Exposure | None:
    """After these entries of the table's lists, of which -1 is none. Only corrected counts have any."""
    return Exposure.after(flattened(units[EXPOSURES])[1], cells) if EXPOSURES in units.column_names else None


@dataclass(frozen=True, eq=False)
class UnitScorer:
    """Forecasts each unit of a table, which also has `level_columns`, and `threshold` if that is a column."""

    forecaster: Forecaster
    level: float
    threshold: float | str | None
    posterior: bool
    later: Later | None = None
    restorer: Restorer | None = None  # where the counts are corrected
    adjusts: bool = False  # if there are no effects to adjust by, the ADJUSTED are null
    has_rivals: bool = False
    value: ValueScorer | None = None

    @property
    def names(self) -> list[str]:
        decisions = [*CHANCES * (self.threshold is not None), *rivals.TERMS * self.has_rivals]
        values = self.value.names if self.value else []
        return [*ESTIMATES, *ADJUSTED * self.adjusts, *values, *decisions, *POSTERIOR * self.posterior]

    def by_step(self, units: pa.Table) -> pd.DataFrame:
        """Each unit's row for every STEP of the horizon, indexed by the unit's place in the table."""
        cases, first = self._first_step(units)
        steps = range(1, self.forecaster.calendar.horizon + 1)
        found = (self._columns(units, cases, first, step).assign(**{STEP: step}) for step in steps)
        rows = pd.concat(found).sort_index(kind="stable")
        if not self.value:
            return rows
        given = self.value.threshold
        threshold = _latest_given(units[THRESHOLDS])[rows.index] if isinstance(given, str) else given
        asked = rows.assign(case=rows.index, step=rows[STEP], threshold=threshold)
        return rows.assign(
            **self.value(sales_in(units, self.forecaster), np.arange(len(units)), cases, first, asked)
        )

    def at_step(self, cases: Cases, first: Forecasts, step: int) -> Forecasts:
        """From the cases' forecasts for the first step."""
        if step == 1:
            return first
        assert self.later
        return self.later(cases, first, np.full(len(cases), step))

    def __call__(self, units: pa.Table) -> pd.DataFrame:
        """Each unit's row for the next period."""
        return self._columns(units, *self._first_step(units))

    def _first_step(self, units: pa.Table) -> tuple[Cases, Forecasts]:
        calendar, common = self.forecaster.calendar, self.forecaster.common
        cases = Cases.joined(
            [next_cases(part, calendar, common) for part in histories_in(units, calendar.periods)]
        )
        level_sums = [
            pd.DataFrame({name: units[column].to_numpy() for name, column in level_columns(category).items()})
            for category in range(cases.levels.shape[1])
        ]
        return cases, self.forecaster(cases, level_sums)

    def _columns(self, units: pa.Table, cases: Cases, first: Forecasts, step: int = 1) -> pd.DataFrame:
        forecasts = self.at_step(cases, first, step)
        threshold = units["threshold"].to_numpy() if isinstance(self.threshold, str) else self.threshold
        thresholds = None if threshold is None else pd.Series(threshold, range(len(units)))
        exposure = exposures(units, np.cumsum(flattened(units["periods"])[0]) - 1)
        found = self.columns(forecasts, exposure, step, thresholds)
        if not self.has_rivals:
            return found
        compared = (
            self.restorer.compared(forecasts, exposure, False) if self.restorer and exposure else forecasts
        )
        growth = self.later.common_growth[step - 1] if self.later else 0.0
        return found.assign(**rivals.rival_terms(self.forecaster, cases, forecasts, compared, growth))

    def columns(
        self, forecasts: Forecasts, exposure: Exposure | None, step: int, thresholds: pd.Series | None = None
    ) -> pd.DataFrame:
        """The chances are those of the adjusted rate, where there is one."""
        restorer = self.restorer
        shown = restorer.shown(forecasts, exposure, step) if restorer and exposure else forecasts
        if not (restorer and restorer.effects and exposure):
            found = shown.columns(self.level, thresholds, self.posterior)
            return found.assign(**dict.fromkeys(ADJUSTED * self.adjusts, np.nan))
        adjusted = (
            restorer.compared(forecasts, exposure).columns(self.level, thresholds).drop(columns="prediction")
        )
        adjusted = adjusted.rename(columns=dict(zip(ESTIMATES, ADJUSTED, strict=False)))
        return shown.columns(self.level, None, self.posterior).join(adjusted)
