"""`--where`: SQL over the input's own names, in which text that spells numbers or dates compares as such."""

import re
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError
from binshrink_spark.engine.spark.frame import SparkFrame
from binshrink_spark.io.columns.source import PEEK_ROWS, Source
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, WORDS, matched_shape
from binshrink_spark.io.places.catalog import verbatim
from binshrink_spark.io.places.locations import refusing
from binshrink_spark.io.reading.filter_syntax import Mention, mentions
from binshrink_spark.io.times.column import days_of, format_of, sample_of
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.guessing import MOST
from binshrink_spark.io.times.zones import DAY, offset_of_clock

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d?-\d\d?(?:$|[ T]\d)")


def filtered(source: Source, frame: SparkFrame, where: str) -> DataFrame:
    """Only files that have no types are given some. A table's columns compare as in any other query."""
    rewriting = _Rewriting(source, frame, retype=source.identity["kind"] in ("csv", "xlsx"))
    for mention in mentions(where, source.header):
        rewriting.add(mention)
    sql = where
    for (start, end), text in sorted(rewriting.edits.items(), reverse=True):
        sql = sql[:start] + text + sql[end:]
    sql = verbatim(sql, frame.data.sparkSession)
    named = frame.data.select("*", *(value.alias(name) for name, value in rewriting.columns.items()))
    try:
        with refusing(f"--where {where!r} cannot be applied"):
            kept = named.where(sql).select(*source.frame.columns)
            # A bad cast shows only when a row meets it, which in a mixed column may be any row.
            if rewriting.has_mixed_column:
                kept.count()
            else:
                named.limit(PEEK_ROWS).where(sql).take(PEEK_ROWS)
    except InputError as error:
        if unknown := re.search(r"UNRESOLVED_COLUMN.*? name `(.+?)`[ .]", str(error)):
            source.resolve(unknown[1], "--where")
        raise
    return kept


@dataclass(eq=False)
class _Rewriting:
    """The columns that a filter sees, and the changes to its text."""

    source: Source
    frame: SparkFrame
    retype: bool
    columns: dict[str, Column] = field(default_factory=dict)
    edits: dict[tuple[int, int], str] = field(default_factory=dict)
    has_mixed_column: bool = False

    def __post_init__(self) -> None:
        self._format, self._first_values = cache(self._find_format), cache(self._peek)

    def add(self, mention: Mention) -> None:
        source, name = self.source, self.source.resolve(mention.name, "--where")
        if name not in self.columns:
            self.columns[name] = self._typed(name) if self._is_untyped(name) else self._stored(name)
        if mention.is_field:
            self.edits[mention.span] = f"`{mention.name}`"
        if source.has_zone(name):
            self._move_literals_to_zone(mention)
        elif source.value_type(name) in ("text", "integer", "number") and not self._as_time(mention, name):
            self._as_text_or_number(mention, name)

    def _stored(self, name: str) -> Column:
        return self.frame.column(self.source.column(name))

    def _is_untyped(self, name: str) -> bool:
        return self.retype and self.source.value_type(name) == "text"

    def _typed(self, name: str) -> Column:
        shapes, column = self.source.shapes(name), self.source.header.plain(name)
        if not shapes.rows:
            return F.col(column)
        if shapes.only({"integer"}):
            return F.expr(f"try_cast({column} AS BIGINT)")
        if shapes.only({"boolean"}):
            return F.expr(f"try_cast({column} AS BOOLEAN)")
        if shapes.only(NUMBERS):
            return self.frame.column(self.source.as_number(name).value)
        return self._clock(name) if shapes.only(DATES) else F.col(column)

    def _as_time(self, mention: Mention, name: str) -> bool:
        """Where the column is compared with times, compare it as times, or warn. Say whether it was."""
        source, literals = self.source, mention.literals
        is_dated = self._is_untyped(name) and source.shapes(name).mostly(DATES)
        is_iso = mention.meets_date or any(map(_ISO_DATE.match, literals.values()))
        readings = (TimeFormat(order=order).stamps(literals.values()) for order in ("dmy", "mdy"))
        is_spelt = bool(literals) and any(stamps.is_read.all() for stamps in readings)
        if not (is_iso or (is_spelt and (is_dated or mention.is_ordered))):
            return False
        if not is_dated:
            first = self._first_values(name)
            if not self.retype and all(map(_ISO_DATE.match, first)):  # such text sorts as its dates do
                return False
            if not self.retype and source.identity["kind"] not in ("json", "pandas"):
                self._warn_of_text(name, first)
                return False
        if (format := self._format(name)) is None:
            return False
        for span, literal in literals.items():
            if not _ISO_DATE.match(literal):
                self.edits[span] = self._as_iso(literal, format, name)
        self._see_as(mention, f"{name} as a time", self._clock(name))
        if is_dated and not source.shapes(name).only(DATES):
            word = source.shapes(name).stranger(DATES)
            source.note(
                f"In --where, a row whose {name!r} is no date, such as {word!r}, meets no comparison."
            )
        return True

    def _as_text_or_number(self, mention: Mention, name: str) -> None:
        if not self._is_untyped(name) or not (shapes := self.source.shapes(name)).rows:
            return
        words = [text for text in mention.literals.values() if not re.fullmatch(r"\d{4}(-\d\d?)?", text)]
        if shapes.mostly(DATES) and words and mention.is_ordered:
            raise InputError(
                f"--where compares the dates in {name!r} with {words[0]!r}, which is no date. "
                "Write it as in '2025-02-01'."
            )
        if shapes.mostly(DATES) and (words or mention.wants_spelling):
            self._see_as(mention, f"{name} as text", self._stored(name))
        elif not WORDS.isdisjoint(shapes.rows) and shapes.mostly(NUMBERS | DATES):
            self.has_mixed_column = True
            word = shapes.stranger(NUMBERS | DATES)
            self.source.note(
                f"--where takes column {name!r} as text, since it holds {word!r}. Check the rows it keeps."
            )

    def _see_as(self, mention: Mention, alias: str, value: Column) -> None:
        self.columns[alias] = value
        self.edits[mention.span] = "`" + alias.replace("`", "``") + "`"

    def _find_format(self, name: str) -> TimeFormat | None:
        source = self.source
        is_dated = self._is_untyped(name) and source.shapes(name).mostly(DATES)
        if not (sample := source.shapes(name).dates if is_dated else sample_of(source, [name])):
            return TimeFormat() if is_dated else None
        guess = source.spelling.guess(name, sample, is_time=True)
        format = format_of(guess, source.spelling.options.time_format)
        return format if format and guess.stamps(format).share_read >= MOST else None

    def _clock(self, name: str) -> Column:
        """The column as timestamps without a zone."""
        source = self.source
        if self._is_untyped(name) and source.shapes(name).only({"iso date"}):
            days = source.as_number(name).value
        else:
            days = days_of(source, [name], self._format(name) or TimeFormat(), source.time_zone)
        milliseconds = F.round(self.frame.column(days) * (DAY / 1000))
        return F.expr("TIMESTAMP_NTZ'1970-01-01'") + F.expr("INTERVAL '0.001' SECOND") * milliseconds

    def _as_iso(self, literal: str, format: TimeFormat, name: str) -> str:
        """A string that is spelt as the column is, or in any plain way, as SQL spells a time."""
        for reading in (format, TimeFormat(order=format.order)):
            if not np.isnan(days := reading.days([literal], self.source.time_zone)[0]):
                return f"'{np.datetime64(round(days * DAY), 'us')}'"
        raise InputError(
            f"--where compares the dates in {name!r} with {literal!r}, which is not spelt as they are. "
            "Write it as in '2025-02-01'."
        )

    def _move_literals_to_zone(self, mention: Mention) -> None:
        """With --time-zone, a day begins at the same instant in the filter as in the periods."""
        if zone := self.source.spelling.options.time_zone:
            for span, literal in mention.literals.items():
                clock, offset, _ = TimeFormat().stamps([literal])
                if _ISO_DATE.match(literal) and np.isnan(offset[0]) and not np.isnan(clock[0]):
                    instant = np.datetime64(int((clock - offset_of_clock(clock, zone))[0]), "us")
                    self.edits[span] = f"TIMESTAMP '{instant}Z'"

    def _peek(self, name: str) -> list[str]:
        rows = self.frame.select(text=self.source.text(name)).first(PEEK_ROWS).rows()
        return sorted({text for (text,) in rows if matched_shape(text or "") != "missing"})

    def _warn_of_text(self, name: str, first: list[str]) -> None:
        example = next(text for text in first if not _ISO_DATE.match(text))
        # A year and then a month or week also sort as they should.
        if re.search(r"\d", example) and not re.fullmatch(r"\d{4}-W?\d\d", example):
            self.source.note(
                f"--where compares {name!r} as it is stored, as any SQL query would, and {example!r} is not "
                "spelt like '2025-02-01'. Check the rows it keeps, or convert the column in the filter, "
                "as in to_date(day, 'yyyyMMdd')."
            )
