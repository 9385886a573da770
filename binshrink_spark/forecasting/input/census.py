"""From the rows' sums by period to the calendar, and to a verdict on the rows that cannot be used."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.forecasting.input.periods import MIN_PERIODS, Calendar, dated_ahead, usual_range
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.io.columns.checks import Checks
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.io.times.scale import TimeScale

MAX_DISTINCT_PERIODS = 200_000


@dataclass(frozen=True, eq=False)
class PeriodCensus:
    """What the input's usable rows hold, period by period."""

    by_period: pd.DataFrame  # a row for each period that has one in the input, the earliest first
    calendar: Calendar  # all the periods with trials, however many, but for those of rows dated ahead
    skipped: dict[str, int]

    @classmethod
    def of(cls, sums: pd.DataFrame, rows: PanelRows) -> "PeriodCensus":
        """Refuse or count the invalid rows, stray times among them.

        `sums` has a row for each `code` of the checks and, where that is 0, for each `period`. Its other
        columns are the sums `y`, `n` and `rows`, and the `earliest` and the last `moment`; and
        under `--success-time` the sum of `undated` successes.
        """
        options, times, checks = rows.options, rows.times, rows.checks
        if len(sums) >= MAX_DISTINCT_PERIODS:
            raise InputError(
                f"Column {options.time[0]!r} (--time) has {MAX_DISTINCT_PERIODS:,} periods or more. "
                "Choose a longer --period. If it holds numbers that spell a time, give their --time-format."
            )
        counts = Counter(sums.groupby("code").rows.sum().to_dict())
        found = sums[sums.code == 0].astype({"period": np.int64}).sort_values("period")
        if len(found):
            first, last = usual_range(found.period.to_numpy(), found.rows.to_numpy(), times.period)
            remedy = (
                f"All other times lie from {times.scale.label(first)} to {times.scale.label(last)}. "
                "Correct these, or leave them out with --where."
                + " Some are the newest rows, so make sure that they are wrong."
                * int(found.period.max() > last)
            )
            stray = Problem(
                options.time[0], "stray time", remedy, (times.number < first) | (times.number > last)
            )
            checks, is_usual = Checks([*checks.problems, stray]), found.period.between(first, last)
            counts[len(checks.problems)], found = found.rows[~is_usual].sum(), found[is_usual]
        skipped = checks.settle(counts, rows.source, options.unit, options.invalid)
        served = found[found.n > 0]
        end = len(served) - dated_ahead(*(served[name].to_numpy() for name in ("period", "rows", "n")))
        return cls(found, _calendar(served.iloc[:end], times.scale), skipped)

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last period that is no stray."""
        return int(self.by_period.period.iloc[0]), int(self.by_period.period.iloc[-1])

    @property
    def every_period(self) -> Calendar:
        """A calendar that also has the periods whose rows hold no trial."""
        return _calendar_of(self.by_period, self.calendar.scale)

    @property
    def ahead(self) -> pd.DataFrame:
        """The periods whose few rows are dated ahead of all others. They count in a unit's sums alone."""
        return self.by_period[(self.by_period.n > 0) & (self.by_period.period > self.calendar.periods[-1])]

    @property
    def warnings(self) -> list[str]:
        if self.ahead.empty:
            return []
        calendar, (rows, trials) = self.calendar, self.ahead[["rows", "n"]].sum().astype(int)
        dates = " to ".join(
            str(calendar.scale.label(end)) for end in self.ahead.period.iloc[[0, -1]].unique()
        )
        return [
            f"The input ends with {calendar.label(len(calendar) - 1)}, but for {counted(rows, 'row')} with "
            f"{counted(trials, 'trial')}, dated {dates}. Such rows are in their units' summed counts, but "
            f"are left out of the fit, and the forecast is for {calendar.label(len(calendar))}. "
            "Check their times."
        ]

    @property
    def undated(self) -> float:
        """The successes that have no arrival time."""
        return float(self.by_period["undated"].sum()) if "undated" in self.by_period else 0.0

    @property
    def last_share(self) -> float:
        """How much of the last period the times span."""
        steps = np.diff(self.by_period.moment[self.by_period.period.isin(self.calendar.periods)])
        return float(steps[-1] / np.median(steps))


def _calendar(sums: pd.DataFrame, scale: TimeScale) -> Calendar:
    period = scale.period
    if sums.empty:
        raise InputError("The input has no usable row with a trial. Check the input, and --where if given.")
    if len(sums) < MIN_PERIODS:
        shorter = ", or choose a shorter --period" if period not in (None, "hour") else ""
        raise InputError(
            f"A forecast needs trials in at least {MIN_PERIODS} periods, and the input has them in "
            f"{counted(len(sums), period or 'period')}. Give more history{shorter}. "
            "For rates without regard to time, use `binshrink estimate`."
        )
    return _calendar_of(sums, scale)


def _calendar_of(sums: pd.DataFrame, scale: TimeScale) -> Calendar:
    # Fractions that are summed in another order differ in their last digits.
    successes = np.minimum(sums.y.round(4), sums.n).to_numpy()
    return Calendar(scale, sums.period.to_numpy(), successes, sums.n.to_numpy())
