"""The periods that hold trials: their cycles, how far each counts, and what in them needs attention."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.io.times.scale import Period, TimeScale

MIN_PERIODS = 4  # one to remember, two to learn from and one to test on
MAX_PERIODS = 400  # earlier ones are summed as one, which bounds a unit's history
EDGE = 1e-9  # no rate is nearer to 0 or 1
LONG_GAP = 30
USUAL_PERIODS = 28  # so many show what is usual
FEW_ROWS = 3
INCOMPLETE = 0.7  # of the usual trials
CUT_SHORT = 0.88  # of those and of the period's length, both; February has 0.9 of January's
THIN = 0.05  # of the usual trials; a period with fewer counts as only a part of one
# Whole numbers may stand for days, months or hours.
CYCLES = {"hour": (24, 168), "day": (7,), "week": (52,), "month": (12,), "year": (), None: (7, 12, 24)}
# A change becomes the new level once it has lasted so many periods.
LASTING = {"hour": 72, "day": 7, "week": 3, "month": 3, "year": 2, None: 7}
LONGEST_PAUSE = {"hour": 8784, "day": 366, "week": 53, "month": 30, "year": 30, None: 366}
WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from day 0


def usual_range(periods: Array, rows: Array, period: Period | None = "day") -> tuple[int, int]:
    """The first and last of the sorted periods that are not strays.

    Strays are few, and far from all the others. A campaign that resumes after a pause is told from them by
    having as many rows in a period as usual, unless the pause is too long to believe.
    """
    share, gaps = np.cumsum(rows) / rows.sum(), np.diff(periods)
    first, last = np.searchsorted(share, [0.1, 0.9])

    def is_stray(gap: int, beyond: Array) -> bool:
        is_few = len(beyond) < MIN_PERIODS or beyond.sum() < 0.01 * rows.sum()
        return is_few and (
            gap > LONGEST_PAUSE[period] or beyond.mean() < np.median(rows[first : last + 1]) / 10
        )

    far = np.flatnonzero(gaps > max(2 * (periods[last] - periods[first]), LONG_GAP))
    early = [i + 1 for i in far if i < first and is_stray(gaps[i], rows[: i + 1])]
    late = [i for i in far if i >= last and is_stray(gaps[i], rows[i + 1 :])]
    return int(periods[max(early, default=0)]), int(periods[min(late, default=-1)])


def dated_ahead(periods: Array, rows: Array, trials: Array) -> int:
    """How many of the last periods hold only a few rows whose dates run ahead of all the others.

    They are few beside the quietest of the periods before, so that nights and Sundays are not among them.
    """
    for end in range(max(len(periods) - USUAL_PERIODS, MIN_PERIODS), len(periods)):
        quiet_rows, quiet_trials = (
            np.quantile(counts[:end][-USUAL_PERIODS:], 0.1, method="lower") for counts in (rows, trials)
        )
        step = max(np.median(np.diff(periods[:end])), 1)
        # The lengths of the unbroken runs of periods. The first is of those that follow without a gap.
        runs = np.bincount(np.cumsum(np.diff(periods[end - 1 :]) >= 2 * step))
        is_few = rows[end:].sum() <= max(quiet_rows / 10, min(FEW_ROWS, quiet_rows / 3))
        is_slow_period = runs[0] > 1 or (
            runs[0] == 1 and trials[end] >= THIN * min(quiet_trials, trials[end - 1])
        )
        if is_few and not is_slow_period and runs.max() < MIN_PERIODS:
            return len(periods) - end
    return 0


@dataclass(frozen=True, eq=False)
class Calendar:
    """A period index is a place among these periods. The index after the last is the one to forecast."""

    scale: TimeScale
    periods: Array
    successes: Array
    trials: Array
    first_is_summed: bool = False
    horizon: int = 1  # the number of periods to forecast
    has_whole_successes: bool = (
        False  # in the input, even if the discount for visitors makes fractions of them
    )

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def period(self) -> Period | None:
        return self.scale.period

    @property
    def noun(self) -> str:
        return self.period or "period"

    @property
    def cycles(self) -> tuple[int, ...]:
        return CYCLES[self.period]

    @property
    def lasting(self) -> int:
        return LASTING[self.period]

    @cached_property
    def times(self) -> Array:
        """The periods, with that of the forecast."""
        return np.append(self.periods, self.periods[-1] + 1)

    @property
    def coming(self) -> Array:
        """The periods to forecast."""
        return self.times[-1] + np.arange(self.horizon)

    @property
    def pooled(self) -> Array:
        return ((self.successes + 0.5) / (self.trials + 1)).clip(EDGE, 1 - EDGE)

    @cached_property
    def fullness(self) -> Array:
        """How far each period counts as one: in full, unless it has next to no trials beside earlier ones."""
        recent = pd.Series(self.trials).where(self.trials > 0).rolling(USUAL_PERIODS, 1)
        usual = recent.quantile(0.75, "lower").to_numpy()
        return np.minimum(divide(self.trials, THIN * usual), 1)

    @cached_property
    def durations(self) -> Array:
        """The time that passes with each period. One row dated weeks ahead must not age all the others."""
        latest = np.maximum.accumulate(np.where(self.trials > 0, self.periods, self.periods[0]))
        return np.diff(latest, prepend=latest[0]) * self.fullness

    @property
    def last_full(self) -> int:
        """The index of the last period that is more than a few rows."""
        return int(np.flatnonzero(self.fullness == 1)[-1])

    def label(self, index: int | np.integer) -> str | int:
        return self.scale.label(self.times[index])

    def bounded(self) -> "Calendar":
        """With all before the last MAX_PERIODS summed in the first period."""
        starts = np.arange(max(len(self) - MAX_PERIODS, 0), len(self))
        successes, trials = (
            np.add.reduceat(counts, [0, *starts[1:]]) for counts in (self.successes, self.trials)
        )
        return Calendar(self.scale, self.periods[starts], successes, trials, len(self) > MAX_PERIODS)

    def is_never_active(self, times: Array) -> Array:
        """Whether each time falls on a weekday, or an hour of the day, without trials in two whole cycles."""
        cycle = self.cycles[0] if self.period in ("day", "hour") else 0
        if not cycle or np.ptp(self.periods) + 3 < 2 * cycle:
            return np.zeros(len(times), bool)
        return ~np.isin(times % cycle, self.periods % cycle)

    def warnings(self, last_share: float = 1) -> list[str]:
        """`last_share` is how much of the last period the times span."""
        usual = np.median(self.trials[-8:-1])
        for cycle in self.cycles[:1]:  # a quiet Sunday is not incomplete
            usual = min([usual, *self.trials[self.periods == self.periods[-1] - cycle]])
        gaps, noun, last = np.diff(self.periods), self.noun, self.label(len(self) - 1)
        step, pause = np.median(gaps), int(np.argmax(gaps))
        remedy = "Choose a longer --period" if self.period else "Number the periods 1, 2, 3, or give dates"
        phase = WEEKDAYS[self.times[-1] % 7] if self.period == "day" else f"{self.times[-1] % 24:02}:00 hour"
        cautions = [
            (
                self.trials[-1] < INCOMPLETE * usual or max(last_share, self.trials[-1] / usual) < CUT_SHORT,
                f"The last {noun}, {last}, looks incomplete: it has {self.trials[-1]:,.0f} trials, "
                f"where about {usual:,.0f} are usual. To forecast that {noun} itself, "
                "leave it out with --where.",
            ),
            (
                step >= 2,
                f"The times are usually {step:,.0f} {noun}s apart, but the forecast is for one "
                f"{noun} after the last. {remedy}.",
            ),
            (
                step < 2
                and gaps[pause] > max(LONG_GAP, 2 * max(self.cycles, default=0) * (self.period == "hour")),
                f"There are no trials between {self.label(pause)} and {self.label(pause + 1)}. If that "
                "was no pause, check the times on either side of it.",
            ),
            (
                step < 2 and self.is_never_active(self.times[-1:])[0],
                f"The forecast is for {self.label(len(self))}, but no {phase} in the input has trials. "
                f"Read it as the forecast for the next {noun} that does.",
            ),
        ]
        return [text for applies, text in cautions if applies]
