"""Reading texts as times, a whole array at once. Both engines run this, Spark on its executors."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.io.times.layouts import TimeLayout, compiled, layout_of
from binshrink_spark.io.times.templates import Alike, Texts, as_texts, by_template
from binshrink_spark.io.times.zones import DAY, HOUR, offset_at, offset_of_clock

# Numbers that count from the start of 1970 in UTC, and the microseconds that one of them stands for.
EPOCHS = {"epoch_seconds": 1e6, "epoch_milliseconds": 1e3, "epoch_microseconds": 1, "epoch_nanoseconds": 1e-3}
# Numbers that count periods of the calendar, as pandas and Excel do.
ORDINALS = {
    "epoch_hours": "hour",
    "epoch_days": "day",
    "epoch_weeks": "week",
    "epoch_months": "month",
    "excel": "day",
}
PLAIN_NUMBER, IN_UTC = "number", "utc"
NAMED_FORMATS = (*EPOCHS, *ORDINALS, PLAIN_NUMBER, IN_UTC)
STEPS = ("hour", "day", "week", "month", "year")
EXCEL_1970 = 25569
MONDAY = -3  # of the week in which 1970 began
_NUMBER = r"(?i)^-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$|^-?inf(inity)?$"


class Stamps(NamedTuple):
    """Microseconds since 1970 as written, and how far ahead of UTC that clock is. NaN is unknown."""

    clock: Array
    offset: Array
    steps: Array  # the shortest period that each text names, by its place in STEPS

    @property
    def step(self) -> str | None:
        return STEPS[int(self.steps[self.is_read].min())] if self.is_read.any() else None

    @property
    def is_read(self) -> Array:
        return np.asarray(~np.isnan(self.clock))

    @property
    def share_read(self) -> float:
        return float(self.is_read.sum() / max(len(self.clock), 1))


@dataclass(frozen=True)
class TimeFormat:
    """How a column's times are read. `layout_of` explains the order, and a pattern that is no name."""

    pattern: str = ""
    order: str = "dmy"
    own_clock: bool = False  # whether offsets are ignored, so that a daily stamp keeps its date
    in_utc: bool = False  # whether a time of day without a zone is in UTC
    decimals: int = 0  # to which Excel's serial numbers were rounded

    def days(self, texts: Texts, zone: str) -> Array:
        """Days since 1970, or NaN. A time with an offset is moved to the clock of `zone`."""
        clock, offset, _ = self.stamps(texts, zone)
        if not self.own_clock and (has_offset := ~np.isnan(offset)).any():
            instants = (clock - offset)[has_offset]
            clock[has_offset] = instants + offset_at(instants, zone)
        return np.asarray(clock / DAY)

    def stamps(self, texts: Texts, zone: str = "UTC") -> Stamps:
        encoded = as_texts(texts).dictionary_encode()
        is_numeric = self.pattern in EPOCHS or self.pattern in ORDINALS
        found = self._counted(encoded.dictionary) if is_numeric else self._spelt(encoded.dictionary, zone)
        if self.in_utc:
            found.offset[np.isnan(found.offset) & (found.steps == STEPS.index("hour"))] = 0
        codes = encoded.indices.to_numpy()
        return Stamps(found.clock[codes], found.offset[codes], found.steps[codes])

    def _counted(self, texts: pa.Array) -> Stamps:
        numbers, unknown = plain_numbers(texts), np.full(len(texts), np.nan)
        numbers[~(abs(numbers) < (1e19 if self.pattern in EPOCHS else 1e8))] = np.nan
        if self.pattern in EPOCHS:
            return Stamps(np.floor(numbers * EPOCHS[self.pattern]), *np.zeros((2, len(texts))))
        step = ORDINALS[self.pattern]
        if self.pattern == "excel":
            # 23:00 is 0.958333..., and its first few digits alone fall in the hour before.
            hours = np.round(numbers * 24) / 24
            days = np.where(abs(numbers - hours) <= 0.51 * 0.1**self.decimals, hours, numbers) - EXCEL_1970
            step = "hour" if self.decimals else step
        elif step == "month":
            days = _month_start(1970, np.nan_to_num(numbers) + 1) + 0 * numbers
        else:
            days = {"hour": numbers / 24, "day": numbers, "week": 7 * (numbers - 1) + MONDAY}[step]
        return Stamps(np.round(days * DAY, -3), unknown, np.full(len(texts), STEPS.index(step)))

    def _spelt(self, texts: pa.Array, zone: str) -> Stamps:
        clock, offset, steps = np.full((3, len(texts)), np.nan)
        if re.fullmatch("(%[A-Za-z])+", self.pattern):  # pandas writes 20250120.0 in a column that has a null
            texts = pc.replace_substring_regex(texts, r"^(\d+)\.0+$", r"\1")
        for alike in by_template(texts):
            layout = layout_of(alike.template, self.pattern, self.order, zone)
            if layout is not None and layout.step:
                clock[alike.rows], offset[alike.rows] = _evaluate(layout, alike)
                steps[alike.rows] = STEPS.index(layout.step)
        return Stamps(clock, offset, steps)


def check_pattern(pattern: str) -> None:
    """Raise a ValueError, with the remedy, at a --time-format that cannot give a time."""
    if pattern in NAMED_FORMATS:
        return
    if not re.search("%[YyGF]", pattern):
        raise ValueError(
            f"give strftime's codes with the year, as in %Y%m%d, or one of {', '.join(NAMED_FORMATS)}"
        )
    try:
        compiled(pattern)
    except KeyError as code:
        raise ValueError(f"%{code.args[0]} is not known. Usual codes are %Y %y %m %b %d %H %M %S") from None
    except re.error:
        raise ValueError("it gives a field twice. The month is %m, and the minute %M") from None


def plain_numbers(texts: Texts) -> Array:
    """Numbers with either decimal mark and no other ornament; NaN for any other text."""
    texts = pc.replace_substring(pc.utf8_ltrim(pc.utf8_trim_whitespace(as_texts(texts)), "+"), ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None).cast(pa.float64())
    return np.array(numbers.to_numpy(zero_copy_only=False))


def _evaluate(layout: TimeLayout, texts: Alike) -> tuple[Array, Array | float]:
    """The clocks and offsets of texts that share a layout."""
    fields = {name: texts.number(*span) for name, span in layout.spans.items()}
    fields |= {name: np.array(value, dtype=float) for name, value in layout.fixed.items()}
    hour, minute, second = (fields.get(name, np.array(0)) for name in "HMS")
    if "p" in fields:
        hour = np.where(hour <= 12, hour % 12 + 12 * fields["p"], hour)
    clock = _date(fields) * DAY + hour * HOUR + (60 * minute + second) * 1e6
    if "f" in fields:
        start, end = layout.spans["f"]
        clock += texts.number(start, min(end, start + 6)) * 10 ** max(6 - end + start, 0)
    clock = np.where((hour < 24) & (minute < 60) & (second < 60), clock, np.nan)
    if "z" in fields:
        hours = fields["z"] + fields.get("n", 0) / 60
        return np.where(hours <= 18, clock, np.nan), np.round(fields["sign"] * hours * HOUR)
    if layout.zone:
        return clock, offset_of_clock(clock, layout.zone)
    return clock, layout.fixed.get("offset", np.nan) * HOUR


def _date(fields: dict[str, Array]) -> Array:
    """Days since 1970, or NaN where the calendar has no such day."""
    # A short year is one of 1969 to 2068, as in POSIX.
    year = fields["Y"] if "Y" in fields else 1969 + (fields["y"] - 69) % 100
    year = year - fields.get("years back", 0)
    if week := next((name for name in "VUW" if name in fields), None):
        # Week 1 holds 4 January in ISO 8601, and otherwise begins on the year's first Sunday or Monday.
        weekday, holds = {"V": (MONDAY, 3), "U": (MONDAY - 1, 6), "W": (MONDAY, 6)}[week]
        first, end = (weekday + (_month_start(y, 1) + holds - weekday) // 7 * 7 for y in (year, year + 1))
        days = first + 7 * (fields[week] - 1) + (fields["u"] - 1 if "u" in fields else 0)
        return np.where((days < end) & (fields[week] >= (week == "V")), days, np.nan)
    month = fields.get("m", 3 * fields.get("q", np.array(1)) - 2)
    day = fields.get("d", fields.get("j", np.array(1)))
    days = _month_start(year, month) + day - 1
    end = _month_start(year, month + (12 if "j" in fields else 1))
    return np.where((month >= 1) & (month <= 12) & (day >= 1) & (days < end), days, np.nan)


def _month_start(year: Array | int, month: Array | int) -> Array:
    months = np.asarray(12 * (year - 1970) + month - 1).astype(np.int64)
    return np.asarray(months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64), dtype=float)
