"""Choosing a column's format from a sample of its distinct values, or refusing where they leave it open."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import folded
from binshrink_spark.io.times.formats import EPOCHS, STEPS, Stamps, TimeFormat, plain_numbers
from binshrink_spark.io.times.zones import DAY

SAMPLE_SIZE = 4096
MOST = 0.75  # of the distinct values must fit a guess; the others are then invalid rows
OUTLIERS = 0.05  # the share of the times at either end that their span leaves out
CLOSER = 3  # one reading beats another if it packs the same times into a span so many times shorter
# Digits that spell a time, by how many there are. A number loses the zero in front of a day or a month.
_DIGITS = {
    6: ["%Y%m", "%G%V", "%y%m%d", "%d%m%y", "%m%d%y"],
    7: ["%Y%j", "%d%m%Y", "%m%d%Y"],
    8: ["%Y%m%d", "%y%m%d%H", "%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H", "%y%m%d%H%M"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    14: ["%Y%m%d%H%M%S"],
}
# These say too little by themselves, and are tried only for the --period that they name.
_SHORT: dict[tuple[int, str | None], list[str]] = {
    (3, "month"): ["epoch_months"],
    (4, "month"): ["%y%m"],
    (4, "week"): ["%y%V", "epoch_weeks"],
    (6, "hour"): ["epoch_hours"],
}
# Any number can be read as a count from some origin, so a guess must land in these years.
_COUNTED_YEARS, _SPELT_YEARS = (2000, 2045), (1950, 2069)
_NAMES_A_TIME = re.compile("date|time|day|week|month|datum|fecha|data")
_STEP_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "year": 365.25}


def thinned(values: Sequence[str]) -> list[str]:
    """At most SAMPLE_SIZE of the values, evenly spaced, with the first and the last."""
    places = np.linspace(0, len(values) - 1, min(len(values), SAMPLE_SIZE)).round().astype(int)
    return [values[place] for place in places]


def are_dates(texts: Sequence[str]) -> Array:
    """Which of the texts name a day, in any order of its fields."""
    readings = (TimeFormat(order=order).stamps(texts) for order in ("dmy", "mdy", "ymd"))
    return np.asarray(np.any([own.is_read & (own.steps <= STEPS.index("day")) for own in readings], axis=0))


def day_month_orders(texts: Sequence[str], pattern: str = "") -> set[str]:
    """Of dmy and mdy, those that alone can read some of the texts. Points mean that the day is first."""
    by_day, by_month = (TimeFormat(pattern, order).stamps(texts).is_read for order in ("dmy", "mdy"))
    is_dotted = np.array([bool(re.search(r"(?<!\d)\d\d?\. ?\d\d?\. ?\d\d", text)) for text in texts], bool)
    is_dotted &= np.array([not re.match(r"\s*\d{4}|.*\d[/-]\w+[/-]\d", text) for text in texts], bool)
    shown = {"dmy": by_day & (~by_month | is_dotted), "mdy": by_month & ~by_day}
    return {order for order, only in shown.items() if only.any()}


@dataclass(frozen=True)
class Guess:
    """What is known of one column. `sample` holds its sorted distinct values, and none that is missing."""

    name: str
    sample: Sequence[str]
    period: str | None = None
    date_order: str | None = None
    order_elsewhere: str | None = None  # what the input's other columns show
    zone: str = "UTC"
    is_time: bool = False  # whether the values are known not to be the user's own numbers

    def stamps(self, format: TimeFormat) -> Stamps:
        return format.stamps(self.sample, self.zone)

    def format(self, pattern: str = "") -> TimeFormat | None:
        """The format of a column that places rows in time; None if the values are no times.

        `pattern` is the user's, or that of the parts of a time.
        """
        if pattern == "excel":
            return self._excel()
        if not pattern and np.isfinite(plain_numbers(self.sample)).mean() > 0.5:
            return self._of_numbers()
        found = TimeFormat(pattern, self.day_month_order(pattern))
        if self.stamps(found).step == "month" and not pattern.strip():
            return self._of_months(found)
        found = self._with_year_first(found)
        stamps = self.stamps(found)
        if not stamps.is_read.any():
            return None
        times_of_day = np.unique(stamps.clock[stamps.is_read] % DAY)
        is_daily = len(times_of_day) == 1 and (times_of_day[0] == 0 or times_of_day[0] >= DAY - 60e6)
        return replace(found, own_clock=bool(is_daily and pattern not in EPOCHS))

    def day_month_order(self, pattern: str = "") -> str:
        if self.date_order:
            return self.date_order
        shown = day_month_orders(self.sample, pattern)
        by_day, by_month = (self.stamps(TimeFormat(pattern, order)).clock for order in ("dmy", "mdy"))
        differ = (by_day != by_month) & ~(np.isnan(by_day) & np.isnan(by_month))
        if len(shown) == 1 or not differ.any():
            return min(shown, default="dmy")
        if not shown and self.order_elsewhere:
            return self.order_elsewhere
        decisive = [differ & np.isnan(clock) for clock in (by_month, by_day)] if shown else [differ]
        examples = ", ".join(repr(self.sample[rows.argmax()]) for rows in decisive)
        raise InputError(
            f"Column {self.name!r} does not show whether the day or the month comes first: {examples}. "
            "Say which with --date-order dmy, mdy or ymd."
        )

    def year_first_ratio(self, year_last: TimeFormat) -> float:
        """How many times closer together dates such as 25/01/20 lie if the year is first; 0 for others."""
        last, first = self.stamps(year_last), self.stamps(replace(year_last, order="ymd"))
        if self.date_order or first.share_read < MOST or np.mean(last.clock == first.clock) > 0.5:
            return 0
        if last.share_read < MOST:
            return np.inf
        is_one_day = len(np.unique(first.clock[first.is_read] // DAY)) < 2
        return 0 if is_one_day else _span(last, OUTLIERS) / _span(first, OUTLIERS)

    def open_year(self) -> InputError:
        return InputError(
            f"Column {self.name!r} does not show whether the year comes first or last in dates such as "
            f"{self.sample[0]!r}. Say which with --date-order ymd, dmy or mdy."
        )

    def _with_year_first(self, year_last: TimeFormat) -> TimeFormat:
        ratio = self.year_first_ratio(year_last)
        if ratio >= CLOSER:
            return replace(year_last, order="ymd")
        # The year is usually last, so it takes less to keep it there.
        if ratio > 2 / CLOSER:
            raise self.open_year()
        return year_last

    def _of_months(self, months: TimeFormat) -> TimeFormat:
        """Tell months from what only looks like them: the week 2025-12, and the day Jan 20."""
        weeks = replace(months, order="weeks")
        if self.stamps(weeks).step == "week":
            return self._best([months, weeks], usual=months) or months
        if not re.search(r"\d{4}", self.sample[0]) and _density(self.stamps(months)) < 1 / CLOSER:
            raise InputError(
                f"Column {self.name!r} holds {self.sample[0]!r}, which could be a month, or a day without "
                "its year. Add the year, or say how to read them with --time-format, such as %b-%y."
            )
        return months

    def _of_numbers(self) -> TimeFormat | None:
        digits = int(np.median([len(text.strip().partition(".")[0]) for text in self.sample]))
        spelt = [TimeFormat(pattern) for pattern in _DIGITS.get(digits, [])]
        if self.date_order:
            spelt = [f for f in spelt if _order_of(f.pattern) in (self.date_order, None)]
        spelt = [format for format in spelt if self._fits(format, _SPELT_YEARS)]
        short = map(TimeFormat, _SHORT.get((digits, self.period), []))
        if found := self._best(spelt + [format for format in short if self._fits(format, _COUNTED_YEARS)]):
            return found
        # Short counts could as well be the user's own numbers, unless something says that they are times.
        counted = [TimeFormat(name) for name in EPOCHS]
        is_time = self.is_time or self.period or _NAMES_A_TIME.search(folded(self.name))
        counted += [self._excel()] if is_time or self._excel().decimals else []
        counted += [TimeFormat("epoch_days")] if is_time else []
        return next((format for format in counted if self._fits(format, _COUNTED_YEARS)), None)

    def _excel(self) -> TimeFormat:
        decimals = max((len(re.sub(r"^[^.,]*[.,]?|0*\s*$", "", text)) for text in self.sample), default=0)
        return TimeFormat("excel", decimals=decimals)

    def _fits(self, format: TimeFormat, years: tuple[int, int]) -> bool:
        year = 1970 + self.stamps(format).clock / DAY / _STEP_DAYS["year"]
        return bool(np.mean((years[0] <= year) & (year < years[1])) >= MOST)

    def _best(self, formats: list[TimeFormat], usual: TimeFormat | None = None) -> TimeFormat | None:
        """The format that reads the most with the fewest gaps. --period or the name may break a tie."""
        stamps = {format: self.stamps(format) for format in formats}
        for merit, share in ((attrgetter("share_read"), 0.9), (_density, 1 / CLOSER)):
            best = max(map(merit, stamps.values()), default=0)
            stamps = {format: own for format, own in stamps.items() if merit(own) >= share * best}
        hint = self.period or next((step for step in STEPS if step in folded(self.name)), None)
        named = [format for format, own in stamps.items() if own.step == hint]
        left = named or [format for format in stamps if format == usual] or list(stamps)
        # The order of ISO 8601 wins a tie.
        left = [format for format in left if format.pattern.startswith("%Y%m%d")] or left
        if len(left) > 1:
            raise InputError(
                f"Column {self.name!r} holds numbers such as {self.sample[0]}, which could be times in more "
                f"than one way. Say which with --time-format {' or '.join(f.pattern for f in left)}, "
                "or give --time-format number to count periods by them as they are."
            )
        return left[0] if left else None


def _order_of(pattern: str) -> str | None:
    """The --date-order that digits follow; None where a long year in front leaves no doubt."""
    return None if pattern.startswith(("%Y", "%G")) else pattern.replace("%", "").lower()[:3]


def _span(stamps: Stamps, outliers: float = 0) -> float:
    """The days over which the times spread."""
    first, last = np.quantile(stamps.clock[stamps.is_read], [outliers, 1 - outliers], method="nearest")
    return float((last - first) / DAY + _STEP_DAYS[stamps.step or "day"])


def _density(stamps: Stamps) -> float:
    """About the share of the periods in their span that the times name."""
    if not stamps.is_read.any():
        return 0
    return len(np.unique(stamps.clock[stamps.is_read])) * _STEP_DAYS[stamps.step or "day"] / _span(stamps)
