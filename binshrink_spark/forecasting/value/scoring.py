"""The columns that `--value` adds to rows of forecast rates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.value.per_success import PerSuccess, UnitFeatures
from binshrink_spark.forecasting.value.sales import Sales
from binshrink_spark.values import choices
from binshrink_spark.values.model import ValuePosterior
from binshrink_spark.values.product import COLUMNS, ValuePerTrial

# What rivals are compared by, with the fields of `ValuePosterior`.
PER_SUCCESS = tuple(f"per_success_{name}" for name in ValuePosterior._fields)


def features_of(cases: Cases, forecasts: Forecasts, common: CommonRate) -> UnitFeatures:
    """The rate is relative, so that a move of all rates says nothing of any unit's amounts."""
    categories = [pd.factorize(hashes) for hashes in cases.levels.T]
    labels = [Labels(codes, list(map(str, levels))) for codes, levels in categories]
    return UnitFeatures(forecasts.estimate / common.forecast[cases.period_index], [*cases.numbers.T, *labels])


@dataclass(frozen=True, eq=False)
class ValueScorer:
    per_success: PerSuccess | None  # None before the first amount, where all columns are null
    common: CommonRate
    level: float
    threshold: float | str | None = None
    has_rivals: bool = False

    @property
    def names(self) -> list[str]:
        return [*COLUMNS, *choices.CHANCES * (self.threshold is not None), *PER_SUCCESS * self.has_rivals]

    def __call__(
        self, sales: Sales, units: Array, cases: Cases, first: Forecasts, rows: pd.DataFrame
    ) -> dict[str, Array]:
        """`units` are those of the `cases` among the `sales`, and `first` their forecasts for the first step.

        `rows` have a rate and its interval, the place of their `case`, their `step` and their `threshold`.
        """
        if self.per_success is None:
            return {name: np.full(len(rows), np.nan) for name in self.names}
        by_case = self.per_success(sales, units, cases.period_index, features_of(cases, first, self.common))
        by_row = ValuePosterior._make(
            values[rows.case.to_numpy()] for values in np.broadcast_arrays(*by_case)
        )
        posterior = self.per_success.at_steps(by_row, rows.step.to_numpy())
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
        per_trial = ValuePerTrial.of(estimate, lower, upper, self.level, posterior)
        found = per_trial.columns() | dict(zip(PER_SUCCESS, posterior, strict=True))
        if self.threshold is not None:
            found |= zip(choices.CHANCES, per_trial.chances(rows.threshold.to_numpy()), strict=True)
        return {name: np.asarray(found[name]) for name in self.names}
