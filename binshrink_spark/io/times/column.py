"""The columns that place rows in time, as numbered periods on either engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.io.source import Source
from binshrink_spark.io.text.spelling import PATTERNS, matched_shape
from binshrink_spark.io.times.formats import EPOCHS, IN_UTC, MONDAY, PLAIN_NUMBER, TimeFormat, plain_numbers
from binshrink_spark.io.times.guessing import Guess, thinned
from binshrink_spark.io.times.layouts import JOINT
from binshrink_spark.io.times.parts import named_part, pattern_of_parts, question_part
from binshrink_spark.io.times.scale import Period, TimeScale
from binshrink_spark.io.times.zones import DAY, HOUR, UTC_NAMES, offset_at, offset_of_clock
from binshrink_spark.io.values import Problem, Value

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
    days: Callable[[str], Value] | None  # since 1970, by the clock of a zone; None for plain numbers
    step: str | None = None  # the shortest period that the times name
    in_utc: bool = False  # whether they are instants that do not tell their own zone
    order: str | None = None  # of day and month


@dataclass(frozen=True, eq=False)
class Times:
    column: TimeColumn
    scale: TimeScale
    number: Value  # of the row's period
    moment: Value  # orders the rows within a period: days since 1970, or the plain number
    problems: list[Problem]

    @property
    def period(self) -> Period | None:
        return self.scale.period

    @property
    def whole_days(self) -> bool:
        return self.column.step != "hour"

    def revised(self, earliest: Array, latest: Array) -> "Times | None":
        """Better times, if each period's first and last moment show that rows stand for whole days or weeks.

        Such rows keep their own date and their own first day of the week. Callers find these moments in an
        aggregation of their own, so that typed timestamps cost no scan.
        """
        moments = np.concatenate([earliest, latest]).astype(float)
        clock, scale = np.round(np.unique(moments[np.isfinite(moments)]) * DAY, -3), self.scale
        if scale.period in (None, "hour") or len(clock) < MIN_STAMPS:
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
    return (pattern != PLAIN_NUMBER and pattern and guess.format(pattern)) or guess.format()


def days_of(source: Source, names: Sequence[str], format: TimeFormat, zone: str) -> Value:
    if format.pattern in EPOCHS and source.value_type(names[0]) != "text":
        days = source.as_number(names[0]).value / (DAY / EPOCHS[format.pattern])
        return _from_utc(source, source.when(_is_within(days, MAX_DAYS), days), zone)
    return source.map_texts(names, partial(format.days, zone=zone))


def _column(source: Source, names: Sequence[str], period: Period | None, like: Times | None) -> TimeColumn:
    pattern = source.spelling.options.time_format
    if len(names) == 1 and source.value_type(names[0]) in ("date", "timestamp"):
        return _typed(source, names[0])
    if pattern == PLAIN_NUMBER and len(names) == 1:
        return TimeColumn(source, names, None)
    if not (sample := sample_of(source, names)):
        is_numbered = like is not None and like.period is None
        return TimeColumn(source, names, None if is_numbered else lambda zone: source.constant(np.nan))

    guess = source.spelling.guess(" and ".join(names), sample, period)
    if like is not None:
        guess = replace(guess, order_elsewhere=like.column.order or guess.order_elsewhere)
        format = format_of(guess, pattern)
    elif len(names) > 1 and pattern in (None, IN_UTC):
        format = guess.format(pattern_of_parts(names, sample, period))
    else:
        format = guess.format(pattern or "")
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

    def days(zone: str) -> Value:
        clock = replace(source, model_zone=zone).as_number(name).value
        return _from_utc(source, clock, zone) if in_utc and not has_zone else clock

    return TimeColumn(source, [name], days, "day" if is_date else "hour", in_utc)


def _spelt(source: Source, names: Sequence[str], guess: Guess, format: TimeFormat) -> TimeColumn:
    stamps, options = guess.stamps(format), source.spelling.options
    if len(names) == 1 and format.pattern == "" and format.order in ("ymd", "weeks"):
        how = "" if options.date_order else {"ymd": "with the year first", "weeks": "as weeks"}[format.order]
    else:
        is_guessed = len(names) == 1 and format.pattern not in ("", options.time_format)
        how = f"as with --time-format {format.pattern}" if is_guessed else ""
    if how:
        first = int(stamps.is_read.argmax())
        scale = TimeScale("hour" if stamps.step == "hour" else "day")
        time = scale.label(stamps.clock[first] // (HOUR if stamps.step == "hour" else DAY))
        source.note(
            f"Column {guess.name!r} was read {how}, so that {guess.sample[first]} falls on {time}. "
            "If that is wrong, give another --time-format; `number` counts periods by whole numbers."
        )
    offsets = stamps.offset[stamps.is_read]
    step = "day" if format.own_clock and stamps.step == "hour" else stamps.step
    if step == "hour" and np.isnan(offsets).all():
        _note_no_zone(source, guess.name)
    in_utc = not format.own_clock and not offsets.any()
    order = format.order if format.order != "weeks" else None
    return TimeColumn(source, names, partial(days_of, source, names, format), step, in_utc, order)


def _on_scale(column: TimeColumn, scale: TimeScale, required: bool) -> Times:
    source, name = column.source, column.names[0]
    if column.days is None:
        moment = source.as_number(name).value
        with np.errstate(invalid="ignore"):  # the remainder of infinity
            is_time = _is_within(moment, MAX_NUMBER) & (moment % 1 == 0)
    else:
        moment = column.days(scale.zone)
        is_time = _is_within(moment, MAX_DAYS)
    sound = source.when(is_time, moment)
    if scale.period in ("month", "year"):
        number = source.months(sound) if scale.period == "month" else source.floor(source.months(sound) / 12)
    else:
        number = source.floor(scale.fractional(sound))

    is_unread = source.is_null(sound)
    is_missing = is_unread & reduce(or_, (_is_missing(source, part) for part in column.names))
    problems = [Problem(name, "missing time", "Give each row a time.", is_missing)] if required else []
    problems.append(Problem(name, "unreadable time", _UNREADABLE, is_unread & ~is_missing))
    return Times(column, scale, number, moment, problems)


def _is_within(number: Value, limit: float) -> Value:
    return (number > -limit) & (number < limit)


def _is_missing(source: Source, name: str) -> Value:
    if source.value_type(name) == "text":
        return source.matches(name, PATTERNS["missing"])
    return source.is_null(source.as_number(name).value)


def _from_utc(source: Source, days: Value, zone: str) -> Value:
    return days if zone in UTC_NAMES else source.on_clock(days, zone)


def _zone_of_midnights(column: TimeColumn, instants: Array) -> str | None:
    """A zone in which these instants keep their dates, if they are daily stamps and the zone can be told."""
    source, name = column.source, column.names[0]
    hours = np.unique(instants % DAY) / HOUR
    if len(hours) > 2 or (hours * 4 % 1).any() or np.ptp(hours) not in (0, 1, 23):
        return None
    if source.spelling.options.time_zone:
        return None if hours.any() else "UTC"
    own = getattr(source.pandas_frame.dtypes.get(name), "tz", None) if source.is_pandas else None  # type: ignore[union-attr]
    for zone in (*([str(own)] if own and "/" in str(own) and "(" not in str(own) else []), source.time_zone):
        if not ((instants + offset_at(instants, zone)) % DAY).any():
            return zone
    # West of Greenwich, midnight falls on the same date in UTC.
    if not (ahead := 24 - hours[hours >= 12 - len(hours) + 1.25]).size:
        return None
    offset = f"+{int(ahead.max()):02}:{int(ahead.max() % 1 * 60):02}"
    is_shown = len(hours) == 2 or (
        own and own.utcoffset(None) and own.utcoffset(None).seconds == ahead[0] * 3600
    )
    source.note(
        f"The times in {name!r} are all midnight at UTC{offset}"
        + (
            f"{', or an hour later in winter' * (len(hours) == 2)}, so each keeps its own date. "
            "To divide days otherwise, give --time-zone."
            if is_shown
            else ", but days are divided in UTC, which dates them one day earlier. If they stand for local "
            f"days, add --time-zone {offset}; if not, --time-zone UTC."
        )
    )
    return offset if is_shown else None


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
    if pattern:
        return InputError(
            f"{subject} {example.replace(JOINT, ' ')!r}, which does not fit --time-format {pattern!r}. "
            f"{remedy}Correct the format, or leave it out."
        )
    return InputError(f"{subject} an unreadable time, {example.replace(JOINT, ' ')!r}. {remedy}{_UNREADABLE}")
