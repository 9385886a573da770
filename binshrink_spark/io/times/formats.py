"""Reading texts as times, a whole array at once. Both engines run this, Spark on its executors."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.io.times.layouts import TimeLayout, compiled, layout_of
from binshrink_spark.io.times.templates import Texts, as_texts, templates_of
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
            firsts = np.nan_to_num(numbers).astype("datetime64[M]").astype("datetime64[D]")
            days = np.where(np.isnan(numbers), np.nan, firsts.astype(float))
        else:
            days = {"hour": numbers / 24, "day": numbers, "week": 7 * (numbers - 1) + MONDAY}[step]
        return Stamps(np.round(days * DAY, -3), unknown, np.full(len(texts), STEPS.index(step)))

    def _spelt(self, texts: pa.Array, zone: str) -> Stamps:
        clock, offset, steps = np.full((3, len(texts)), np.nan)
        if re.fullmatch("(%[A-Za-z])+", self.pattern):  # pandas writes 20250120.0 in a column that has a null
            texts = pc.replace_substring_regex(texts, r"^(\d+)\.0+$", r"\1")
        templates, codes = templates_of(texts)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
        for template, rows in zip(templates, groups, strict=False):
            if (layout := layout_of(template, self.pattern, self.order, zone)) and layout.step:
                clock[rows], offset[rows] = _evaluate(layout, texts.take(rows))
                steps[rows] = STEPS.index(layout.step)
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


def _evaluate(layout: TimeLayout, texts: pa.Array) -> tuple[Array, Array | float]:
    """The clocks and offsets of texts that share a layout."""
    fields = {code: pc.utf8_slice_codeunits(texts, *span) for code, span in layout.spans.items()}
    hour, minute, second, fraction, hours_ahead, minutes_ahead = (
        fields.pop(code).cast(pa.float64()).to_numpy() if code in fields else 0.0 for code in "HMSfzn"
    )
    # `strptime` takes one text at a time, but even a long log has few different dates.
    dates = pc.binary_join_element_wise(*fields.values(), " ").dictionary_encode()
    words = layout.fixed.get("m"), "year before" in layout
    days = np.array([_day(text, "".join(fields), *words) for text in dates.dictionary.to_pylist()])
    if "p" in layout:
        hour = np.where(hour <= 12, hour % 12 + 12 * layout.fixed["p"], hour)
    start, end = layout.spans.get("f", (0, 0))
    clock = days[dates.indices.to_numpy()] * DAY + hour * HOUR + (60 * minute + second) * 1e6
    clock += np.floor(fraction * 1e6 / 10 ** (end - start))
    ahead = hours_ahead + minutes_ahead / 60
    clock = np.where((hour < 24) & (minute < 60) & (second < 60) & (ahead <= 18), clock, np.nan)
    if "z" in layout:
        return clock, np.round(layout.fixed["sign"] * ahead * HOUR)
    if layout.zone:
        return clock, offset_of_clock(clock, layout.zone)
    return clock, layout.fixed.get("offset", np.nan) * HOUR


@lru_cache(2**16)
def _day(text: str, codes: str, month: float | None, year_before: bool) -> float:
    """Days since 1970, or NaN where the calendar has no such day. `text` has a number for each code."""
    fields = dict(zip(codes, text.split(), strict=True))
    if "y" in fields:  # a whole number may have lost its leading zero
        fields["Y"] = str(datetime.strptime(fields.pop("y").zfill(2), "%y").year)
    if year_before:
        fields["Y"] = str(int(fields["Y"]) - 1)
    if month:
        fields["m"] = str(month)
    if "q" in fields:
        fields.setdefault("m", str(3 * int(fields.pop("q")) - 2))
    if "V" in fields:
        fields["G"] = fields.pop("Y")
    if fields.keys() & "VUW":
        fields.setdefault("u", "7" if "U" in fields else "1")
    try:
        day = datetime.strptime(" ".join(fields.values()), "%" + " %".join(fields))
    except ValueError:
        return np.nan
    # `strptime` lets a week or a day that the year does not have run into the next year, or the last.
    counted = {code: int(fields[code]) for code in fields.keys() & "VUWj"}
    if any(n != int(day.strftime(f"%{code}")) and (n or code == "V") for code, n in counted.items()):
        return np.nan
    return (day - datetime(1970, 1, 1)).days
