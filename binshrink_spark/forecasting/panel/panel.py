"""The seam between the forecast and its two engines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.decisions.calls import CHANCES, Calls
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.input.census import PeriodCensus
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.unit_tables import ESTIMATES, POSTERIOR, UnitScorer
from binshrink_spark.io.writing.output import Output


@dataclass(frozen=True)
class PanelSize:
    """Sums over the units that are kept."""

    units: int
    successes: float
    trials: int
    with_excess: int  # the units that have more successes than trials in some period
    skipped: dict[str, int]  # rows, by reason

    def __post_init__(self) -> None:
        if not self.trials:
            raise InputError(
                "Every unit with trials was skipped as invalid, so there is nothing to forecast."
            )


@dataclass(eq=False)
class UnitPanel(ABC):
    """All units' histories, as an engine holds them. It serves as the `Panel` of the fit."""

    rows: PanelRows
    census: PeriodCensus
    size: PanelSize
    calendar: Calendar

    @property
    def output_types(self) -> dict[str, str]:
        """The SQL type of each column that `forecast` adds to the key and the counts, in their order."""
        options = self.rows.options
        return {
            **dict.fromkeys(["raw_rate", *ESTIMATES], "double"),
            **({} if options.threshold is None else dict.fromkeys(CHANCES, "double")),
            **({"call": "string"} if options.false_discovery else {}),
            **dict.fromkeys(POSTERIOR * options.posterior, "double"),
            "forecast_for": {None: "bigint", "hour": "timestamp"}.get(self.calendar.period, "date"),
        }

    @abstractmethod
    def totals(self, *measures: Callable[[Histories], Any]) -> list[Any]:
        """One pass: the sum, by +, of each measure over parts that hold whole units."""

    @abstractmethod
    def level_sums(self, cases: Cases, common: CommonRate) -> list[pd.DataFrame]:
        """For each category, the sums of each case's level before its period.

        The sums of all levels are kept for the methods below.
        """

    @abstractmethod
    def units_with(self, hashes: Sequence[int]) -> tuple[list[list[str | None]], pa.Table]:
        """A few units: each one's key as text, and the table that a `UnitScorer` takes."""

    @abstractmethod
    def forecasts(self, scorer: UnitScorer) -> tuple[Output, list[str], Calls | None]:
        """The output of `forecast`, the warnings about its columns' names, and the count of its calls."""
