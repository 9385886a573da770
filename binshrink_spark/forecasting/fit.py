"""From a panel to a bounded sample of cases, in a fixed number of passes; and from that to a rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from binshrink_spark.forecasting.cases import Cases, importance_sums, sampled_cases
from binshrink_spark.forecasting.common import CommonRate, adjusted_sums, raw_sums
from binshrink_spark.forecasting.forecaster import Forecaster
from binshrink_spark.forecasting.histories import Histories
from binshrink_spark.forecasting.periods import Calendar


class Panel(Protocol):
    """All units' histories, wherever they are held."""

    def totals(self, *measures: Callable[[Histories], Any]) -> list[Any]:
        """One pass: the sum, by +, of each measure over parts that hold whole units."""

    def level_sums(self, cases: Cases, common: CommonRate) -> list[pd.DataFrame]:
        """For each category, a row a case: the `levels.SUMS` of its level before its slot."""


@dataclass(frozen=True, eq=False)
class Sample:
    calendar: Calendar
    common: CommonRate
    cases: Cases
    level_sums: Sequence[pd.DataFrame]

    def part(self, first: int, end: int) -> tuple[Cases, list[pd.DataFrame]]:
        rows = (self.cases.period_index >= first) & (self.cases.period_index < end)
        return self.cases[rows], [sums[rows] for sums in self.level_sums]

    def fit_before(self, slot: int) -> Forecaster:
        """The first slot is left out, since nothing was known before it."""
        return Forecaster.fit(*self.part(1, slot), self.calendar, self.common)

    rule_before = fit_before


def take_sample(panel: Panel, calendar: Calendar, delayed: bool = False) -> Sample:
    pooled = calendar.pooled
    raw, importance = panel.totals(partial(raw_sums, pooled=pooled), partial(importance_sums, pooled=pooled))
    first = CommonRate.fit(raw, pooled, calendar).realised
    [adjusted] = panel.totals(partial(adjusted_sums, rates=first))
    common = CommonRate.fit(adjusted, first, calendar)
    [parts] = panel.totals(lambda histories: [sampled_cases(histories, calendar, common, importance)])
    cases = Cases.joined(parts)
    cases = cases[np.lexsort([cases.unit_hash, cases.period_index])]
    return Sample(calendar, common, cases, panel.level_sums(cases, common))
