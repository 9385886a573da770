"""Arrow tables with one row per unit, whose list columns hold its history.

A table has `unit_hash`, the lists `periods`, `successes` and `trials`, and a list for each covariate.
Under `--success-time` it also has the LATE_LISTS, with an entry for each period and later arrival.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.calls import CHANCES
from binshrink_spark.forecasting.model.forecaster import Forecaster, Forecasts
from binshrink_spark.forecasting.panel import levels
from binshrink_spark.forecasting.panel.cases import Cases, next_cases
from binshrink_spark.forecasting.panel.histories import Histories, in_parts

# Each list, and the column of a unit's sums by period that it is made of.
COUNT_LISTS = {"periods": "period", "successes": "y", "trials": "n"}
LATE_LISTS = {"late_periods": "period", "late_arrivals": "arrival", "late_successes": "y"}
UNITS_AT_ONCE = 10_000  # fewer than a batch usually has, since a row holds a whole history
ESTIMATES = ("estimate", "lower", "upper", "prediction")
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
    covariates = [name for name in units.column_names if name.startswith(("number", "category"))]
    lengths, arrays = zip(*(flattened(units[name]) for name in [*COUNT_LISTS, *covariates]), strict=True)
    late = [flattened(units[name]) for name in LATE_LISTS if name in units.column_names]
    entries = [late[0][0], *(values for _, values in late)] if late else None
    return in_parts(periods, units["unit_hash"].to_numpy(), lengths[0], arrays, entries)


def slices_with_histories(units: pa.Table, periods: Array) -> Iterator[tuple[pa.Table, Histories]]:
    """Each part of `histories_in`, with its rows of the table."""
    done = 0
    for histories in histories_in(units, periods):
        yield units.slice(done, len(histories.lengths)), histories
        done += len(histories.lengths)


@dataclass(frozen=True, eq=False)
class UnitScorer:
    """Forecasts each unit of a table, which also has `level_columns`, and `threshold` if that is a column."""

    forecaster: Forecaster
    level: float
    threshold: float | str | None
    posterior: bool
    later: Callable[[Cases, Forecasts, Array], Forecasts] | None = None  # from the first step, to those given

    @property
    def names(self) -> list[str]:
        return [*ESTIMATES, *CHANCES * (self.threshold is not None), *POSTERIOR * self.posterior]

    def by_step(self, units: pa.Table) -> pd.DataFrame:
        """Each unit's row for every STEP of the horizon, indexed by the unit's place in the table."""
        cases, first = self._first_step(units)
        steps = range(1, self.forecaster.calendar.horizon + 1)
        found = (
            self._columns(units, self.at_step(cases, first, step)).assign(**{STEP: step}) for step in steps
        )
        return pd.concat(found).sort_index(kind="stable")

    def at_step(self, cases: Cases, first: Forecasts, step: int) -> Forecasts:
        """From the cases' forecasts for the first step."""
        if step == 1:
            return first
        assert self.later
        return self.later(cases, first, np.full(len(cases), step))

    def __call__(self, units: pa.Table) -> pd.DataFrame:
        """Each unit's row for the next period."""
        return self._columns(units, self._first_step(units)[1])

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

    def _columns(self, units: pa.Table, forecasts: Forecasts) -> pd.DataFrame:
        threshold = units["threshold"].to_numpy() if isinstance(self.threshold, str) else self.threshold
        thresholds = None if threshold is None else pd.Series(threshold, range(len(units)))
        return forecasts.columns(self.level, thresholds, self.posterior)
