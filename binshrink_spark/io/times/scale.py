"""Periods as whole numbers, counted from 1970, and their names."""

from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.options import Period
from binshrink_spark.io.times.formats import MONDAY, TimeFormat, plain_numbers
from binshrink_spark.io.times.zones import DAY, HOUR, offset_of_clock

ROUNDING = 1e-9  # of a period: days are doubles, and 01:00 must not fall in the hour before
_NUMPY_UNITS = {"hour": "h", "day": "D", "week": "D", "month": "M", "year": "Y"}


@dataclass(frozen=True)
class TimeScale:
    """Without a `period`, times are whole numbers that count periods as they are."""

    period: Period | None
    week_start: int = MONDAY  # the day, counted from 1970, on which week 0 begins
    zone: str = "UTC"

    def label(self, number: int) -> str | int:
        """A week is named by its first day."""
        if self.period is None:
            return int(number)
        return str(self._firsts(np.array([number]))[0]) + ":00" * (self.period == "hour")

    def starts(self, numbers: Array) -> pa.Array:
        """Each period's first day; for hours, the instant at which it begins."""
        if self.period is None:
            return pa.array(np.asarray(numbers).astype(np.int64))
        if self.period != "hour":
            return pa.array(self._firsts(numbers).astype("datetime64[D]"), pa.date32())
        clock = np.asarray(numbers) * HOUR
        return pa.array(
            (clock - offset_of_clock(clock, self.zone)).astype(np.int64), pa.timestamp("us", "UTC")
        )

    def number_of(self, time: date | datetime | int | str) -> int:
        """The period in which a time falls. A datetime without a zone is a reading of this scale's clock."""
        text = str(time)
        if self.period is None:
            number = plain_numbers([text])[0]
            if number % 1 != 0:
                raise InputError(f"The periods are whole numbers, and {text!r} is not one. Give one of them.")
            return int(number)
        days = TimeFormat("%Y" if len(text) == 4 else "").days([text], self.zone)
        if np.isnan(days[0]) or not text[:4].isdigit():
            raise InputError(f"{text!r} is not a time such as 2025-03, 2025-03-01 or 2025-03-01T09:00.")
        if self.period in ("month", "year"):
            day = np.floor(days).astype("datetime64[D]")
            return int(day.astype(f"datetime64[{_NUMPY_UNITS[self.period]}]").astype(int)[0])
        return int(np.floor(self.fractional(days)[0]))

    def fractional(self, days: Array) -> Array:
        """Hours, days or weeks since 1970, before rounding down. It also takes a Spark column."""
        if self.period == "hour":
            return days * (DAY / HOUR) + ROUNDING
        return (days - self.week_start) / 7 if self.period == "week" else days

    def _firsts(self, numbers: Array) -> Array:
        numbers = np.asarray(numbers).astype(np.int64)
        numbers = 7 * numbers + self.week_start if self.period == "week" else numbers
        return numbers.astype(f"datetime64[{_NUMPY_UNITS[self.period or 'day']}]")
