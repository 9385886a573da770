"""The periods that hold trials: their names, their cycles, and what in them needs attention."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array, divide

Period = Literal["hour", "day", "week", "month", "year"]

MIN_PERIODS = 4  # one to remember, two to learn from and one to test on
MAX_PERIODS = 400  # earlier ones are summed as one, which bounds a unit's history
EDGE = 1e-9  # no rate is nearer to 0 or 1
MIN_STRAY_GAP = 30
INCOMPLETE = 0.7  # of the usual trials
CUT_SHORT = 0.88  # of those and of the period's length, both; February has 0.9 of January's
# Whole numbers may stand for days, months or hours.
CYCLES = {"hour": (24, 168), "day": (7,), "week": (52,), "month": (12,), "year": (), None: (7, 12, 24)}
# A change becomes the new level once it has lasted so many periods.
LASTING = {"hour": 72, "day": 7, "week": 3, "month": 3, "year": 2, None: 7}
THIN = 0.05  # of the usual trials; a period with fewer counts as only a part of one
_NUMPY_UNITS = {"hour": "h", "day": "D", "month": "M", "year": "Y"}
MONDAY = -3  # the day on which week 0 begins


def label(number: int, period: Period | None) -> str | int:
    """Periods count from 1970, but whole numbers (None) are as they are. A week is named by its Monday."""
    if period is None:
        return int(number)
    if period == "week":
        return label(7 * number + MONDAY, "day")
    return str(np.datetime64(int(number), _NUMPY_UNITS[period])) + ":00" * (period == "hour")  # type: ignore[call-overload]


def usual_range(periods: Array, rows: Array) -> tuple[int, int]:
    """The first and last of the sorted periods that are not strays: a few rows, far from all the others."""
    share = np.cumsum(rows) / rows.sum()
    first, last = np.searchsorted(share, [0.1, 0.9])
    far = np.flatnonzero(np.diff(periods) > max(2 * (periods[last] - periods[first]), MIN_STRAY_GAP))
    early = [i + 1 for i in far if i < first and (i + 1 < MIN_PERIODS or share[i] < 0.01)]
    late = [i for i in far if i >= last and (len(periods) - i <= MIN_PERIODS or share[i] > 0.99)]
    return int(periods[max(early, default=0)]), int(periods[min(late, default=-1)])


@dataclass(frozen=True, eq=False)
class Calendar:
    """A slot is a place among the periods with trials. The slot after the last is the one to forecast."""

    period: Period | None
    periods: Array
    successes: Array
    trials: Array
    first_is_summed: bool = False

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def noun(self) -> str:
        return self.period or "period"

    @property
    def cycles(self) -> tuple[int, ...]:
        return CYCLES[self.period]

    @cached_property
    def times(self) -> Array:
        """Each slot's period, with that of the forecast."""
        return np.append(self.periods, self.periods[-1] + 1)

    @property
    def pooled(self) -> Array:
        return ((self.successes + 0.5) / (self.trials + 1)).clip(EDGE, 1 - EDGE)

    @property
    def lasting(self) -> int:
        return LASTING[self.period]

    @cached_property
    def fullness(self) -> Array:
        """How far each period counts as one: in full, unless it has next to no trials beside earlier ones."""
        usual = pd.Series(self.trials).where(self.trials > 0).rolling(28, 1).quantile(0.75).to_numpy()
        return np.minimum(divide(self.trials, THIN * usual), 1)

    @cached_property
    def durations(self) -> Array:
        """The time that passes with each period. One row dated weeks ahead must not age all the others."""
        latest = np.maximum.accumulate(np.where(self.trials > 0, self.periods, self.periods[0]))
        return np.diff(latest, prepend=latest[0]) * self.fullness

    def label(self, slot: int) -> str | int:
        return label(self.times[slot], self.period)

    def bounded(self) -> "Calendar":
        """With all before the last MAX_PERIODS summed in the first slot."""
        starts = np.arange(max(len(self) - MAX_PERIODS, 0), len(self))
        sums = (np.add.reduceat(counts, [0, *starts[1:]]) for counts in (self.successes, self.trials))
        return Calendar(self.period, self.periods[starts], *sums, len(self) > MAX_PERIODS)

    def warnings(self, last_share: float = 1) -> list[str]:
        """`last_share` is how much of the last period the times span."""
        usual = np.median(self.trials[-8:-1])
        for cycle in self.cycles[:1]:  # a quiet Sunday is not incomplete
            usual = min([usual, *self.trials[self.periods == self.periods[-1] - cycle]])
        step, last = np.median(np.diff(self.periods)), self.label(len(self) - 1)
        remedy = "Choose a longer --period" if self.period else "Number the periods 1, 2, 3, or give dates"
        cautions = [
            (
                self.trials[-1] < INCOMPLETE * usual or max(last_share, self.trials[-1] / usual) < CUT_SHORT,
                f"The last {self.noun}, {last}, looks incomplete: it has {self.trials[-1]:,.0f} trials, "
                f"where about {usual:,.0f} are usual. To forecast that {self.noun} itself, "
                "leave it out with --where.",
            ),
            (
                step >= 2,
                f"The times are usually {step:,.0f} {self.noun}s apart, but the forecast is for one "
                f"{self.noun} after the last. {remedy}.",
            ),
            (
                self.period is None and self.periods[0] >= 19000101 and self.periods[-1] <= 21001231,
                f"Times such as {last} look like dates, but whole numbers are taken as they are, so each "
                "month ends in a long gap. Give them as dates.",
            ),
        ]
        return [text for applies, text in cautions if applies]
