"""`--where`: SQL over the input's own names, in which text that spells numbers or dates compares as such.

The syntax tree says how each column is used. The text is then edited in place, since SQL that sqlglot
writes may mean something else to Spark. Both engines apply the edited text to the same typed columns.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import sqlglot
from sqlglot import exp

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression
from binshrink_spark.base.names import Header
from binshrink_spark.base.redact import redact
from binshrink_spark.io.columns.parsing import integers_in
from binshrink_spark.io.columns.source import PEEK_ROWS, Source
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, WORDS, ShapeCounts, matched_shape
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.times.column import days_of, format_of, sample_of
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.guessing import MOST
from binshrink_spark.io.times.zones import DAY, offset_of_clock

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d?-\d\d?(?:$|[ T]\d)")
_MONTH = r"\d{4}(-\d\d?)?"
_DATE_VALUE = r"\w*CAST\(.* AS (DATE|TIME)|CURRENT_(DATE|TIME)|(NOW|(TO|MAKE)_DATE|DATE_\w+|ADD_MONTHS)\("
_TEXT_FUNCTION = "like|regexp|substr|^left|^right|swith|contains|split|lower|upper|trim|position"
_ORDERINGS = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
_COMPARISONS = (*_ORDERINGS, exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.In)


def syntax_tree(where: str) -> exp.Expr:
    try:
        # Without the brackets, a first name such as `show` would begin a command.
        return sqlglot.parse_one(f"({where}\n)", read="spark")
    except sqlglot.errors.SqlglotError:
        raise InputError(
            f"--where {redact(where)!r} is not a condition in Spark SQL. Check its syntax, and put "
            "backticks around a name that has spaces or is a word of SQL."
        ) from None


def _with_names_quoted(where: str, header: Header) -> str:
    """Spark lets a word of SQL, such as `from`, name a column. sqlglot needs it in backticks."""
    with suppress(InputError):
        syntax_tree(where)
        return where
    with suppress(sqlglot.errors.SqlglotError):
        for word in sqlglot.tokenize(where, read="spark")[::-1]:
            if (
                word.text.isalpha()
                and where[word.start : word.end + 1] == word.text
                and header.candidates(word.text)
            ):
                where = where[: word.start] + quoted(word.text) + where[word.end + 1 :]
    return where


def mentions(where: str, header: Header) -> Iterator[tuple[str, exp.Expr]]:
    """Each name of a column, as the filter spells it, and its place in the tree."""
    for column in syntax_tree(_with_names_quoted(where, header)).find_all(exp.Column):
        path: exp.Column | exp.Dot = column
        while isinstance(path.parent, exp.Dot):
            path = path.parent
        if header.candidates(name := ".".join(part.name for part in path.parts)):
            yield name, path
        elif header.candidates(path.parts[0].name):  # a record whose field only Spark can find
            yield path.parts[0].name, path.parts[0]


class TypedFilter:
    """A filter's `sql`, and the `columns` that it names. A table's columns compare as in any other query."""

    def __init__(self, source: Source, where: str) -> None:
        where = _with_names_quoted(where, source.header)
        self.source, self.where = source, where
        self.columns: dict[str, Expression] = {}
        self.has_mixed_column = False
        self._edits: dict[tuple[int, int], str] = {}
        self._format, self._first_values = cache(self._find_format), cache(self._peek)
        for spelt, node in mentions(where, source.header):
            alias, value = self._as_used(source.resolve(spelt, "--where"), node)
            self.columns[alias] = value
            if not node.find_ancestor(exp.Select):  # there the name may be another table's
                self._replace(node, quoted(alias))
        self.sql = where
        for (start, end), text in sorted(self._edits.items(), reverse=True):
            self.sql = self.sql[:start] + text + self.sql[end:]

    def _as_used(self, name: str, node: exp.Expr) -> tuple[str, Expression]:
        source, test = self.source, node.parent
        others = (
            [x for x in test.iter_expressions() if x is not node] if isinstance(test, _COMPARISONS) else []
        )
        literals, is_ordered = [x for x in others if x.is_string], isinstance(test, _ORDERINGS)
        if source.has_zone(name):
            self._move_to_zone(others)
        elif source.value_type(name) in ("text", "integer", "number"):
            is_spelt = _are_dates(literals) and (is_ordered or self._is_dated(name))
            if (is_spelt or any(map(_is_iso_date, others))) and self._compares_as_time(name):
                for time in [*literals, *filter(self._is_iso_literal, others)]:
                    self._replace(time, f" TIMESTAMP_NTZ '{self._as_iso(time.name, name)}'")
                return f"{name} as a time", self._clock(name)
        if not self._is_untyped(name) or not (shapes := source.shapes(name)).rows:
            return name, source.column(name)
        words = [x.name for x in literals if shapes.mostly(DATES) and not re.fullmatch(_MONTH, x.name)]
        if words and is_ordered:
            raise _no_date(name, words[0], "is no date")
        if words or _wants_spelling(node, shapes):
            return f"{name} as text", source.column(name)
        return name, self._typed(name, shapes)

    def _is_untyped(self, name: str) -> bool:
        return self.source.identity["kind"] in ("csv", "xlsx") and self.source.value_type(name) == "text"

    def _is_dated(self, name: str) -> bool:
        return self._is_untyped(name) and self.source.shapes(name).mostly(DATES)

    def _typed(self, name: str, shapes: ShapeCounts) -> Expression:
        source = self.source
        if shapes.only({"integer"}):
            return integers_in(source.column(name))  # a double would round long ids
        if shapes.only({"boolean"}):
            return source.as_number(name).value == 1
        if shapes.only(NUMBERS):
            return source.as_number(name).value
        if shapes.only(DATES):
            return self._clock(name)
        if not WORDS.isdisjoint(shapes.rows) and shapes.mostly(NUMBERS | DATES):
            self.has_mixed_column = True
            word = shapes.stranger(NUMBERS | DATES)
            source.note(
                f"--where takes column {name!r} as text, since it holds {word!r}. Check the rows it keeps."
            )
        return source.column(name)

    def _compares_as_time(self, name: str) -> bool:
        source, kind = self.source, self.source.identity["kind"]
        if kind not in ("csv", "xlsx"):
            example = next((text for text in self._first_values(name) if not _ISO_DATE.match(text)), None)
            if example is None:  # such text sorts as its dates do
                return False
            if kind not in ("json", "pandas"):
                # A year and then a month or week also sort as they should.
                if re.search(r"\d", example) and not re.fullmatch(r"\d{4}-W?\d\d", example):
                    source.note(
                        f"--where compares {name!r} as it is stored, as any SQL query would, and {example!r} "
                        "is not spelt like '2025-02-01'. Check the rows it keeps, or convert the column in "
                        "the filter, as in to_date(day, 'yyyyMMdd')."
                    )
                return False
        return self._format(name) is not None

    def _find_format(self, name: str) -> TimeFormat | None:
        source, is_dated = self.source, self._is_dated(name)
        if not (sample := source.shapes(name).dates if is_dated else sample_of(source, [name])):
            return TimeFormat() if is_dated else None
        guess = source.spelling.guess(name, sample, is_time=True)
        format = format_of(guess, source.spelling.options.time_format)
        return format if format and guess.stamps(format).share_read >= MOST else None

    def _clock(self, name: str) -> Expression:
        source = self.source
        if self._is_dated(name) and source.shapes(name).only({"iso date"}):
            return source.as_number(name).value.timestamp_ntz()
        if self._is_dated(name) and not source.shapes(name).only(DATES):
            word = source.shapes(name).stranger(DATES)
            source.note(
                f"In --where, a row whose {name!r} is no date, such as {word!r}, meets no comparison."
            )
        format = self._format(name) or TimeFormat()
        return days_of(source, [name], format, source.time_zone).timestamp_ntz()

    def _as_iso(self, literal: str, name: str) -> np.datetime64:
        """A time that is spelt as the column is, or in any plain way."""
        format = self._format(name) or TimeFormat()
        for reading in (
            [TimeFormat()] if _ISO_DATE.match(literal) else [format, TimeFormat(order=format.order)]
        ):
            if not np.isnan(days := reading.days([literal], self.source.time_zone)[0]):
                return np.datetime64(round(days * (DAY / 1000)), "ms")  # as exact as the column
        raise _no_date(name, literal, "is not spelt as they are")

    def _move_to_zone(self, times: Sequence[exp.Expr]) -> None:
        """With --time-zone, a day begins at the same instant in the filter as in the periods."""
        if zone := self.source.spelling.options.time_zone:
            for time in filter(self._is_iso_literal, times):
                clock, offset, _ = TimeFormat().stamps([time.name])
                if np.isnan(offset[0]) and not np.isnan(clock[0]):
                    instant = np.datetime64(int((clock - offset_of_clock(clock, zone))[0]), "us")
                    self._replace(time, f" TIMESTAMP '{instant}Z'")

    def _peek(self, name: str) -> list[str]:
        rows = self.source.frame.select(text=self.source.text(name)).first(PEEK_ROWS).rows()
        return sorted({text for (text,) in rows if matched_shape(text or "") != "missing"})

    def _is_iso_literal(self, node: exp.Expr) -> bool:
        return bool(_ISO_DATE.match(node.name) and (node.is_string or self._keyword(node)))

    def _keyword(self, node: exp.Expr) -> re.Match[str] | None:
        """The start of a literal such as DATE '2025-02-01', which the tree shows as a cast."""
        is_cast = isinstance(node, exp.Cast) and node.this.is_string
        return re.search(r"(?i)\b(date|time\w+)\s*$", self.where[: _span(node)[0]]) if is_cast else None

    def _replace(self, node: exp.Expr, text: str) -> None:
        (start, end), keyword = _span(node), self._keyword(node)
        self._edits[keyword.start() if keyword else start, end] = text


def _span(node: exp.Expr) -> tuple[int, int]:
    """Where its names and literals stand in the filter, without the bracket of `syntax_tree`."""
    places = [word.meta for word in node.find_all(exp.Identifier, exp.Literal)]
    return min(place["start"] for place in places) - 1, max(place["end"] for place in places)


def _is_iso_date(value: exp.Expr) -> bool:
    """Whether it is spelt as one, or has one of SQL's own date types."""
    return bool(_ISO_DATE.match(value.name) if value.is_string else re.match(_DATE_VALUE, value.sql("spark")))


def _are_dates(literals: Sequence[exp.Expr]) -> bool:
    readings = (TimeFormat(order=order).stamps([x.name for x in literals]) for order in ("dmy", "mdy"))
    return bool(literals) and any(stamps.is_read.all() for stamps in readings)


def _wants_spelling(node: exp.Expr, shapes: ShapeCounts) -> bool:
    """Whether it is parsed, searched or cut up as text, unless for the start of an ISO date."""
    use, test = node.parent or node, node.find_ancestor(exp.Predicate, exp.RegexpLike) or node
    function = use.name.lower() if isinstance(use, exp.Anonymous) else use.key
    if re.search("to_?(date|time)", function):
        return bool(use.args.get("format") or use.expressions[1:])
    is_iso = any(x.is_string and re.match(r"\^?\d{4}(-|$|%)", x.name) for x in test.find_all(exp.Literal))
    is_searched = node.arg_key == "this" and re.search(_TEXT_FUNCTION, function)
    return bool(is_searched) and not (is_iso and "date" in shapes.rows)


def _no_date(name: str, literal: str, fault: str) -> InputError:
    return InputError(
        f"--where compares the dates in {name!r} with {literal!r}, which {fault}. "
        "Write it as in '2025-02-01'."
    )
