"""An opened input, and the rules by which its columns become checked values."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base import expressions
from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import (
    POINT_ZERO,
    Expression,
    coalesce,
    col,
    concat,
    hash_of,
    lit,
    when,
)
from binshrink_spark.base.frame import Frame, ValueType
from binshrink_spark.base.labels import SEPARATOR
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.parsing import numbers_in
from binshrink_spark.io.columns.spelling import (
    DATES,
    DECIMALS,
    ERROR,
    NUMBERS,
    PATTERNS,
    WORDS,
    ShapeCounts,
    ShapeGroups,
)
from binshrink_spark.io.columns.values import Checked, Problem
from binshrink_spark.io.reading.opened import Input

Kind = Literal["number", "category"]
# A text column with no number or date among this many rows is a category, and needs no scan.
PEEK_ROWS = 2000
SAMPLE_BUCKETS = 4096  # `sample_texts` takes the least, the greatest and a random text of each
# As pandas writes them. A bare 13:00:00 may as well be a time of day.
_DURATION = r"-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?$"


def are_words(shapes: ShapeCounts) -> bool:
    return bool(shapes.rows) and shapes.only(WORDS - {"bound"}) and not are_durations(shapes)


def are_durations(shapes: ShapeCounts) -> bool:
    return bool(shapes.rows) and all(re.match(_DURATION, text) for text in shapes.examples.values())


@dataclass(frozen=True, eq=False)
class CovariateColumn:
    name: str
    kind: Kind
    value: Expression
    problems: list[Problem]


@dataclass(eq=False)
class Source(Input):
    """Every method but `resolve` takes a column's name as the input spells it.

    Its values can be computed in any frame that has kept the input's columns that they read.
    """

    frame: Frame
    session_zone: Callable[[], str]  # of the Spark session, or of the one that would have run the job
    model_zone: str | None = None  # the `time_zone` of the fit, where a saved model is applied
    keeps_point_zero: bool = False  # for a saved model whose levels tell the text 11.0 from 11

    @property
    def time_zone(self) -> str:
        """The zone whose clock turns an instant into a number. A time without a zone is taken as it reads."""
        return self.model_zone or self.spelling.options.time_zone or self.session_zone()

    def value_type(self, name: str) -> ValueType:
        return self.frame.type_of(self.header.plain(name))

    def stored_type(self, name: str) -> str:
        return self.frame.stored_type(self.header.plain(name))

    def has_zone(self, name: str) -> bool:
        """Whether the column's type is one of instants, not of clock readings."""
        return self.stored_type(name) == "timestamp"

    def column(self, name: str) -> Expression:
        """The cells as they are stored."""
        return col(self.header.plain(name))

    def text(self, name: str) -> Expression:
        """The column as text, with one spelling for each value whatever type carries it."""
        text = expressions.as_text(self.header.plain(name), self.time_zone)
        return (
            text.without_point_zero()
            if self.value_type(name) == "text" and not self.keeps_point_zero
            else text
        )

    def comparable(self, name: str) -> Expression:
        """Equal where the texts are. Whole numbers are spared the cost of becoming text."""
        return self.column(name) if self.value_type(name) == "integer" else self.text(name)

    def joined_text(self, names: Sequence[str]) -> Expression:
        """Several columns as one label, in the spelling of `base.labels.joined`."""
        return _separated([coalesce(concat("=", self.text(name)), "") for name in names], SEPARATOR)

    def is_in_arm(self, name: str, arm: str) -> Expression:
        """It is never null."""
        arm = arm if self.keeps_point_zero else re.sub(POINT_ZERO, r"\1", arm)
        return coalesce(
            self.text(name) == (arm.lower() if self.value_type(name) == "boolean" else arm), False
        )

    def matches(self, name: str, pattern: str) -> Expression:
        """Whether a text column matches a regular expression. A null counts as the empty text."""
        return coalesce(self.column(name), "").matches(pattern)

    def is_missing(self, name: str) -> Expression:
        if self.value_type(name) == "text":
            return self.matches(name, PATTERNS["missing"])
        return self.as_number(name).value.is_null()

    def map_texts(self, names: Sequence[str], function: Callable[[pa.Array], Array]) -> Expression:
        """Numbers that a function computes from the columns' texts, which are joined by tabs."""
        return self._tab_separated(names).map_texts(function)

    def count(self, name: str, successes: bool = False, is_idle: Expression | bool = False) -> Checked:
        """Whole numbers from 0 up. `successes` follow --blank and --fractional.

        Trials follow --blank only in a row that `is_idle`, since its successes would inflate the rate.
        """
        value_type, fractional = self.value_type(name), successes and self.spelling.options.fractional
        if value_type in ("date", "timestamp"):
            raise rules.dates_as_counts(name)
        is_whole = value_type in ("integer", "boolean")
        read = Checked(self.column(name).cast("bigint"), []) if is_whole else self.as_number(name, "count")
        if value_type == "text":
            is_whole = self.shapes(name).only({"integer"})
        number, blanks = self._filled(name, read.value, rules.missing_count(successes), successes or is_idle)
        tests = rules.count_rules(
            successes, is_whole or fractional, bool(self.spelling.options.has_running_totals)
        )
        faults = [Problem.of(name, fault, test(number)) for fault, test in tests]
        value = when(~reduce(or_, (fault.condition for fault in faults)), number)
        return Checked(value.cast("double" if fractional else "bigint"), read.problems + blanks + faults)

    def number(self, name: str, successes: bool = False) -> Checked:
        """Finite numbers. `successes` says that they are an outcome, which follows --blank."""
        checked = self._finite(name, self.as_number(name))
        missing = rules.MISSING_OUTCOME if successes else rules.MISSING_VALUE
        number, blanks = self._filled(name, checked.value, missing, successes)
        return Checked(number, checked.problems + blanks)

    def rate(self, name: str, role: str, least: int = 0) -> Checked:
        """Numbers from `least` to 1. The `role`, such as "prediction", is for the message."""
        checked = self.number(name)
        is_outside = (checked.value < least) | (checked.value > 1)
        outside = Problem.of(name, rules.not_a_rate(role, least), is_outside)
        return Checked(checked.value, [*checked.problems, outside])

    def as_number(self, name: str, role: rules.Role = "number") -> Checked:
        """The column as doubles, which may be null or infinite. A time is its number of days since 1970."""
        value_type = self.value_type(name)
        if value_type == "other":
            raise InputError(f"Column {name!r} holds lists, records or bytes, not numbers. Name another.")
        if value_type != "text":
            return Checked(expressions.as_double(self.header.plain(name), self.time_zone), [])
        shapes = self.shapes(name)
        if role == "covariate" and are_durations(shapes):
            days = self.map_texts([name], _days_of_durations)
            unread = days.is_null() & ~self.is_missing(name) & (self.column(name) != "NaT")
            return Checked(days, [Problem.of(name, rules.unreadable(False, role), unread)])
        notation = self.spelling.notation(name, role, scoring=self.model_zone is not None)
        number = numbers_in(self.column(name), notation, shapes, self.time_zone)
        if shapes.only({"integer"}):
            return Checked(number, [])
        unread = number.is_null() & ~self.matches(name, PATTERNS["missing"])
        return Checked(number, [Problem.of(name, rules.unreadable(bool(notation.times), role), unread)])

    def covariates(
        self, names: Iterable[str], categorical: Collection[str] = (), kinds: Mapping[str, Kind] | None = None
    ) -> list[CovariateColumn]:
        names = list(names)
        known: dict[str, Kind] = {**dict.fromkeys(categorical, "category"), **(kinds or {})}
        for name in self._obvious_categories([name for name in names if name not in known]):
            known[name] = "category"
        self.survey(name for name in names if known.get(name) != "category")
        return [self._covariate(name, known.get(name) or self._kind_of(name)) for name in names]

    def survey(self, names: Iterable[str]) -> None:
        """Learn how these columns are spelt, in one scan for all that are text and not yet known."""
        if unknown := self._unsurveyed(dict.fromkeys(names)):
            self.spelling.columns |= self._count_shapes(unknown)

    def shapes(self, name: str) -> ShapeCounts:
        self.survey([name])
        return self.spelling.with_user_format(self.spelling.columns[name])

    def sample_texts(self, names: Sequence[str]) -> list[str]:
        """A bounded sample of the texts that `map_texts` would see, sorted, with the least and greatest."""
        # Numbers are spelt only afterwards, since Spark would have to sort the rows to find the least text.
        is_number = len(names) == 1 and self.value_type(names[0]) in ("integer", "number")
        cells = self.frame.select(cell=self.column(names[0]) if is_number else self._tab_separated(names))
        cell = col("cell")
        is_value = (
            cell < float("inf") if self.value_type(names[0]) == "number" and is_number else ~cell.is_null()
        )
        buckets = cells.where(is_value).with_columns({"bucket": hash_of(cell) % SAMPLE_BUCKETS})
        ends = {"least": cell.min(), "greatest": cell.max(), "random": cell.max_by(hash_of(cell))}
        texts = buckets.aggregate(["bucket"], ends).select(
            **{end: expressions.as_text(end, "UTC") for end in ends}
        )
        return sorted({text for row in texts.rows() for text in row})

    def distinct_texts(self, name: str, limit: int) -> list[str | None]:
        """Some of a column's different texts, for a message."""
        texts = self.frame.select(text=self.text(name)).aggregate(["text"], {})
        return [text for (text,) in texts.first(limit, [col("text")]).rows()]

    def examples(
        self, values: Sequence[Expression], where: Expression, limit: int, sort: bool
    ) -> list[tuple]:
        """The values in the first rows that meet a condition, or in the least such rows if they `sort`."""
        if not where.columns.union(*(value.columns for value in values)) <= set(self.frame.columns):
            return []  # a problem of summed rows cannot be looked up among the input's
        rows = self.frame.where(where).select(
            **{f"value{place}": value for place, value in enumerate(values)}
        )
        return rows.first(limit, list(map(col, rows.columns)) if sort else ()).rows()

    def _finite(self, name: str, read: Checked) -> Checked:
        infinite = Problem.of(name, rules.INFINITE, abs(read.value) == float("inf"))
        return Checked(when(~infinite.condition, read.value), [*read.problems, infinite])

    def _filled(
        self, name: str, number: Expression, missing: rules.Fault, where: Expression | bool
    ) -> tuple[Expression, list[Problem]]:
        if where is False or self.spelling.options.blank == "refuse":
            return number, [Problem.of(name, missing, number.is_null())]
        is_text = self.value_type(name) == "text"
        errors = [Problem.of(name, rules.ERROR_CELL, self.matches(name, ERROR))] if is_text else []
        filled = coalesce(number, when(lit(where), 0))
        return filled, [*errors, Problem.of(name, missing, filled.is_null())]

    def _unsurveyed(self, names: Iterable[str]) -> list[str]:
        texts = (name for name in names if self.value_type(name) == "text")
        return [name for name in texts if name not in self.spelling.columns]

    def _obvious_categories(self, names: list[str]) -> list[str]:
        """The text columns that a look at the first rows shows to be categories."""
        if not (unknown := self._unsurveyed(names)):
            return []
        rows = self.frame.select(*map(self.header.plain, unknown)).first(PEEK_ROWS).rows()
        seen = {name: ShapeCounts.of([row[place] for row in rows]) for place, name in enumerate(unknown)}
        seen = {name: self.spelling.with_user_format(shapes) for name, shapes in seen.items()}
        if len(rows) < PEEK_ROWS:
            self.spelling.columns.update(seen)
        return [name for name, shapes in seen.items() if are_words(shapes)]

    def _kind_of(self, name: str) -> Kind:
        if (value_type := self.value_type(name)) != "text":
            return "category" if value_type == "other" else "number"
        shapes = self.shapes(name)
        # Whole numbers among words may well be labels. Among decimals or dates, a word is a fault.
        numbers = NUMBERS if NUMBERS.isdisjoint(shapes.rows) else NUMBERS | {"bound"}
        measured = shapes.mostly(numbers) and not DECIMALS.isdisjoint(shapes.rows)
        if (
            are_durations(shapes)
            or measured
            or shapes.only(numbers)
            or shapes.only({"boolean"})
            or shapes.mostly(DATES)
        ):
            return "number"
        if shapes.mostly(NUMBERS | {"code"}):
            self.note(
                f"Covariate {name!r} is taken as a category, since it holds {shapes.stranger(NUMBERS)!r} "
                "among its numbers. Correct that value, or confirm with --categorical."
            )
        return "category"

    def _covariate(self, name: str, kind: Kind) -> CovariateColumn:
        if kind == "category":
            return CovariateColumn(name, kind, self.text(name), [])
        read = self.as_number(name, "covariate")
        if self.value_type(name) in ("number", "text"):
            read = self._finite(name, read)
        return CovariateColumn(name, kind, read.value, read.problems)

    def _tab_separated(self, names: Sequence[str]) -> Expression:
        return _separated(list(map(self.text, names)), "\t")

    def _count_shapes(self, names: Sequence[str]) -> dict[str, ShapeCounts]:
        found = self.frame.select(*map(self.header.plain, names)).reduce(_shape_groups)
        return {
            name: ShapeCounts.of_groups(found[at].groups if found else ()) for at, name in enumerate(names)
        }


def _days_of_durations(texts: pa.Array) -> Array:
    cells = pd.Series(texts.to_pylist(), dtype=object)
    durations = pd.to_timedelta(cells.where(cells.str.match(_DURATION, na=False)), errors="coerce")
    return np.asarray(durations / pd.Timedelta(days=1))


def _shape_groups(texts: pa.Table) -> dict[int, ShapeGroups]:
    return dict(enumerate(map(ShapeGroups.of, texts.columns)))


def _separated(texts: Sequence[Expression], separator: str) -> Expression:
    return concat(texts[0], *(part for text in texts[1:] for part in (separator, text)))
