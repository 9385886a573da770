"""The columns that place rows in time, as numbered periods on either engine."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, lit, when
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import ShapeCounts, matched_shape
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.io.times.formats import EPOCHS, IN_UTC, MONDAY, PLAIN_NUMBER, TimeFormat, plain_numbers
from binshrink_spark.io.times.guessing import SAMPLE_SIZE, Guess, day_month_orders, thinned
from binshrink_spark.io.times.layouts import JOINT
from binshrink_spark.io.times.parts import named_part, pattern_of_parts, question_part
from binshrink_spark.io.times.scale import Period, TimeScale
from binshrink_spark.io.times.zones import DAY, HOUR, UTC_NAMES, offset_at, offset_of_clock

MAX_NUMBER = 1e15
MAX_DAYS = 1e8
MIN_STAMPS = 3  # fewer may share a weekday or a time of day by chance
_UNREADABLE = (
    "Give dates such as 2025-03-01, timestamps, or whole numbers, and one kind throughout; "
    "or say how the times are spelt with --time-format, as in %d.%m.%Y."
)


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """One column of times, or several that hold their parts, and how to read them."""

    source: Source
    names: Sequence[str]
    days: Callable[[str], Expression] | None  # since 1970, by the clock of a zone; None for plain numbers
    step: str | None = None  # the shortest period that the times name
    in_utc: bool = False  # whether they are instants that do not tell their own zone
    order: str | None = None  # the --date-order that the values show


@dataclass(frozen=True, eq=False)
class Times:
    column: TimeColumn
    scale: TimeScale
    number: Expression  # of the row's period
    moment: Expression  # orders the rows within a period: days since 1970, or the plain number
    problems: list[Problem]

    @property
    def period(self) -> Period | None:
        return self.scale.period

    @property
    def whole_days(self) -> bool:
        return self.column.step != "hour"

    @property
    def may_be_revised(self) -> bool:
        return self.period == "week" or (self.column.in_utc and self.period != "hour")

    def revised(self, earliest: Array, latest: Array) -> "Times | None":
        """Better times, if each period's first and last moment show that rows stand for whole days or weeks.

        Such rows keep their own date and their own first day of the week. Callers find these moments in an
        aggregation of their own, so that typed timestamps cost no scan.
        """
        moments = np.concatenate([earliest, latest]).astype(float)
        clock, scale = np.round(np.unique(moments[np.isfinite(moments)]) * DAY, -3), self.scale
        if not self.may_be_revised or len(clock) < MIN_STAMPS:
            return None
        if self.column.in_utc and (clock % DAY).any():
            instants = clock - offset_of_clock(clock, scale.zone)
            scale = replace(scale, zone=_zone_of_midnights(self.column, instants) or scale.zone)
            clock = instants + offset_at(instants, scale.zone)
        # An export's first week may be cut short.
        weekdays = np.unique((np.unique(clock // DAY)[1:] - MONDAY) % 7)
        if scale.period == "week" and len(weekdays) == 1:
            scale = replace(scale, week_start=MONDAY + int(weekdays[0]))
        return None if scale == self.scale else _on_scale(self.column, scale, required=True)


def read_times(
    source: Source,
    names: Sequence[str],
    period: Period | None,
    *,
    option: str = "--time",
    like: Times | None = None,
) -> Times:
    """Without a `period`, it is a day, or the week, month or year that the times name.

    `like` gives the scale for a second column, whose cells may be blank.
    """
    for name in names:
        if source.value_type(name) in ("boolean", "other"):
            raise InputError(f"Column {name!r} ({option}) does not hold times. Name another.")
    column = _column(source, names, like.period if like else period, like)
    if like is None:
        own: dict[str | None, Period] = {"week": "week", "month": "month", "year": "year"}
        period = (period or own.get(column.step, "day")) if column.days else None
        return _on_scale(column, TimeScale(period, zone=source.spelling.options.time_zone or "UTC"), True)
    if (column.days is None) != (like.period is None):
        raise InputError(
            f"Of the columns {like.column.names[0]!r} and {names[0]!r} ({option}), one holds dates and the "
            "other whole numbers that count periods. Give both in the same way."
        )
    return _on_scale(column, like.scale, required=False)


def sample_of(source: Source, names: Sequence[str]) -> list[str]:
    """Some of the distinct values, without those that stand for a missing one. It costs one scan."""
    texts = thinned(source.sample_texts(names))
    return [text for text in texts if "missing" not in map(matched_shape, text.split(JOINT))]


def format_of(guess: Guess, pattern: str | None) -> TimeFormat | None:
    """The format that the user's `pattern` gives if it fits, and otherwise the one that the values show."""
    is_spelling = pattern not in (None, PLAIN_NUMBER, IN_UTC)
    format = (guess.format(pattern or "") if is_spelling else None) or guess.format()
    return format and replace(format, in_utc=pattern == IN_UTC)


def days_of(source: Source, names: Sequence[str], format: TimeFormat, zone: str) -> Expression:
    if format.pattern in EPOCHS and source.value_type(names[0]) != "text":
        days = source.as_number(names[0]).value / (DAY / EPOCHS[format.pattern])
        return _from_utc(when(_is_within(days, MAX_DAYS), days), zone)
    return source.map_texts(names, partial(format.days, zone=zone))


def _column(source: Source, names: Sequence[str], period: Period | None, like: Times | None) -> TimeColumn:
    pattern = source.spelling.options.time_format
    if len(names) == 1 and source.value_type(names[0]) in ("date", "timestamp"):
        return _typed(source, names[0])
    if pattern == PLAIN_NUMBER and len(names) == 1:
        return TimeColumn(source, names, None)
    if not (sample := sample_of(source, names)):
        is_numbered = like is not None and like.period is None
        return TimeColumn(source, names, None if is_numbered else lambda zone: lit(None).cast("double"))

    guess = source.spelling.guess(" and ".join(names), sample, period)
    if like is not None:
        order = like.column.order
        guess = replace(guess, date_order=order) if order == "ymd" else guess
        format = format_of(replace(guess, order_elsewhere=order or guess.order_elsewhere), pattern)
    else:
        in_utc, pattern = pattern == IN_UTC, None if pattern == IN_UTC else pattern
        format = guess.format(pattern or (pattern_of_parts(names, sample, period) if len(names) > 1 else ""))
        format = format and replace(format, in_utc=in_utc)
    if format is not None:
        return _spelt(source, names, guess, format)
    if len(names) > 1 or (pattern and like is None) or np.isnan(plain_numbers(sample)).all():
        raise _no_times(names, sample[0], pattern if like is None else None)
    if like is None:
        question_part(source, names[0], sample, period)
        _note_unused_options(source, names[0], sample, period)
    return TimeColumn(source, names, None)


def _typed(source: Source, name: str) -> TimeColumn:
    is_date, has_zone = source.value_type(name) == "date", source.has_zone(name)
    in_utc = has_zone or (not is_date and source.spelling.options.time_format == IN_UTC)
    if not in_utc and not is_date:
        _note_no_zone(source, name)

    def days(zone: str) -> Expression:
        clock = replace(source, model_zone=zone).as_number(name).value
        return _from_utc(clock, zone) if in_utc and not has_zone else clock

    return TimeColumn(source, [name], days, "day" if is_date else "hour", in_utc)


def _spelt(source: Source, names: Sequence[str], guess: Guess, format: TimeFormat) -> TimeColumn:
    stamps, options = guess.stamps(format), source.spelling.options
    if len(names) == 1 and not (options.date_order and format.order == "ymd" and not format.pattern):
        _note_guess(source, guess, format)
    offsets = stamps.offset[stamps.is_read]
    step = "day" if format.own_clock and stamps.step == "hour" else stamps.step
    if step == "hour" and np.isnan(offsets).all():
        _note_no_zone(source, guess.name)
    in_utc = not format.own_clock and not offsets.any()
    order = format.order if format.order == "ymd" or day_month_orders(guess.sample, format.pattern) else None
    shapes = ShapeCounts.of(guess.sample)
    if not format.pattern and len(guess.sample) < SAMPLE_SIZE and shapes.only({"iso date"}):
        # Tables are often partitioned by such text, which Spark casts far faster than Python reads it.
        known = replace(source, spelling=replace(source.spelling, columns={names[0]: shapes}))
        return TimeColumn(source, names, lambda zone: known.as_number(names[0]).value, step)
    return TimeColumn(source, names, partial(days_of, source, names, format), step, in_utc, order)


def _note_guess(source: Source, guess: Guess, format: TimeFormat) -> None:
    if format.pattern not in ("", source.spelling.options.time_format):
        how, remedy = f"by --time-format {format.pattern}", "another, or `number` for plain period numbers"
    elif format.order == "ymd" and not format.pattern:
        how, remedy = "with the year first", "--date-order dmy or mdy"
    elif format.order == "weeks":
        how, remedy = "as weeks", "--time-format"
    else:
        return
    stamps = guess.stamps(format)
    first, unit = int(stamps.is_read.argmax()), "m" if stamps.step == "hour" else "D"
    time = np.datetime64(int(stamps.clock[first]), "us").astype(f"datetime64[{unit}]")
    source.note(
        f"Column {guess.name!r} was read {how}, so that {guess.sample[first]} is {time}. "
        f"If that is wrong, give {remedy}."
    )


def _on_scale(column: TimeColumn, scale: TimeScale, required: bool) -> Times:
    source, name = column.source, column.names[0]
    if column.days is None:
        moment = source.as_number(name).value
        is_time = _is_within(moment, MAX_NUMBER) & (moment % 1 == 0)
    else:
        moment = column.days(scale.zone)
        is_time = _is_within(moment, MAX_DAYS)
    sound = when(is_time, moment)
    if scale.period in ("month", "year"):
        number = sound.months() if scale.period == "month" else (sound.months() / 12).floor()
    else:
        number = np.floor(scale.fractional(sound))  # type: ignore[arg-type,assignment]

    is_unread = sound.is_null()
    is_missing = is_unread & reduce(or_, map(source.is_missing, column.names))
    problems = [Problem(name, "missing time", "Give each row a time.", is_missing)] if required else []
    problems.append(Problem(name, "unreadable time", _UNREADABLE, is_unread & ~is_missing))
    return Times(column, scale, number, moment, problems)


def _is_within(number: Expression, limit: float) -> Expression:
    return (number > -limit) & (number < limit)


def _from_utc(days: Expression, zone: str) -> Expression:
    return days if zone in UTC_NAMES else days.on_clock(zone)


def _zone_of_midnights(column: TimeColumn, instants: Array) -> str | None:
    """A zone in which these instants keep their dates, if they are daily stamps and the zone can be told."""
    source, name = column.source, column.names[0]
    hours = np.unique(instants % DAY) / HOUR
    if len(hours) > 2 or (hours * 4 % 1).any() or np.ptp(hours) not in (0, 1, 23):
        return None
    if source.spelling.options.time_zone:
        return None if hours.any() else "UTC"
    for zone in filter(None, [source.stored_zones.get(name), source.time_zone]):
        if not ((instants + offset_at(instants, zone)) % DAY).any():
            return zone
    # West of Greenwich, midnight falls on the same date in UTC.
    if hours.max() <= 12 and list(hours) != [11, 12]:
        return None
    minutes = int(60 * (24 - hours[hours >= 11].min()))
    offset = f"+{minutes // 60:02}:{minutes % 60:02}"
    if len(hours) == 1:
        source.note(
            f"The times in {name!r} are all midnight at UTC{offset}, but days are divided in UTC, where they "
            f"fall one day earlier. If they stand for local days, add --time-zone {offset}; if not, "
            "--time-zone UTC."
        )
        return None
    source.note(
        f"The times in {name!r} are all midnight in a zone whose summer time is UTC{offset}, so each keeps "
        "its own date there. To divide days otherwise, give --time-zone."
    )
    return offset


def _note_no_zone(source: Source, name: str) -> None:
    if source.spelling.options.time_zone not in (None, *UTC_NAMES):
        source.note(
            f"The times in {name!r} carry no zone, so --time-zone does not move them. "
            f"If they are in UTC, add --time-format {IN_UTC}."
        )


def _note_unused_options(source: Source, name: str, sample: Sequence[str], period: Period | None) -> None:
    counts_period = {"H": "hour", "d": "day", "V": "week", "m": "month"}.get(named_part(name) or "") == period
    is_years = period == "year" and all(len(text) == 4 for text in sample)
    if period and not counts_period and not is_years:
        source.note(
            f"--period {period} has no effect, since {name!r} holds whole numbers such as {sample[0]}, which "
            "count periods as they are. If they spell times, say how with --time-format."
        )


def _no_times(names: Sequence[str], example: str, pattern: str | None) -> InputError:
    columns = " and ".join(map(repr, names))
    subject = f"Column {columns} holds" if len(names) == 1 else f"Columns {columns} together hold"
    remedy = "The parts must give the year, and every part down to the shortest. " * (len(names) > 1)
    if len(names) == 1 and named_part(names[0]) and not pattern and not re.search(r"\d{4}", example):
        remedy = "If that is only a part of the time, repeat --time for each of the other parts. "
    if pattern:
        return InputError(
            f"{subject} {example.replace(JOINT, ' ')!r}, which does not fit --time-format {pattern!r}. "
            f"{remedy}Correct the format, or leave it out."
        )
    return InputError(f"{subject} an unreadable time, {example.replace(JOINT, ' ')!r}. {remedy}{_UNREADABLE}")
