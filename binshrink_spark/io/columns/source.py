"""An opened input, and the rules by which its columns become checked values on either engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import or_
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header
from binshrink_spark.io.columns import parsing, rules
from binshrink_spark.io.columns.spelling import (
    DATES,
    DECIMALS,
    ERROR,
    NUMBERS,
    PATTERNS,
    WORDS,
    Notation,
    ShapeCounts,
    Spelling,
)
from binshrink_spark.io.columns.values import Checked, Problem, Value, ValueType

Kind = Literal["number", "category"]
# A text column with no number or date among this many rows is a category, and needs no scan.
PEEK_ROWS = 2000


def are_words(shapes: ShapeCounts) -> bool:
    return bool(shapes.rows) and shapes.only(WORDS - {"bound"})


@dataclass(frozen=True, eq=False)
class CovariateColumn:
    name: str
    kind: Kind
    value: Value
    problems: list[Problem]


@dataclass(eq=False, kw_only=True)
class Source(ABC):
    """Every method but `resolve` takes a column's name as the input spells it.

    The rules stand in this class. An engine supplies only the abstract methods at its end.
    """

    header: Header
    spelling: Spelling
    identity: dict[str, str] = field(default_factory=dict)
    pandas_frame: pd.DataFrame | None = None
    # The zone in which a pandas frame or a local Parquet file stores each column of instants.
    stored_zones: dict[str, str] = field(default_factory=dict)
    model_zone: str | None = None  # the `time_zone` of the fit, where a saved model is applied

    @property
    def names(self) -> list[str]:
        return self.header.names

    @property
    def notes(self) -> list[str]:
        return self.spelling.notes

    @property
    def is_pandas(self) -> bool:
        return self.pandas_frame is not None

    @property
    def time_zone(self) -> str:
        """The zone whose clock turns an instant into a number. A time without a zone is taken as it reads."""
        return self.model_zone or self.spelling.options.time_zone or self.session_zone

    def resolve(self, name: str, option: str) -> str:
        return self.header.resolve(name, option)

    def note(self, text: str) -> None:
        self.spelling.note(text)

    def count(self, name: str, successes: bool = False) -> Checked:
        """Whole numbers from 0 up. Only `successes` follow --blank and --fractional."""
        value_type, fractional = self.value_type(name), successes and self.spelling.options.fractional
        if value_type in ("date", "timestamp"):
            raise rules.dates_as_counts(name)
        is_whole = value_type in ("integer", "boolean")
        read = Checked(self._whole_number(name), []) if is_whole else self.as_number(name, "count")
        if value_type == "text":
            is_whole = self.shapes(name).only({"integer"})
        number, blanks = self._filled(name, read.value, rules.missing_count(successes), successes)
        tests = rules.count_rules(successes, fractions_pass=is_whole or fractional)
        with np.errstate(invalid="ignore"):  # the remainder of infinity
            faults = [Problem.of(name, fault, test(number)) for fault, test in tests]
        value = self.when(~reduce(or_, (fault.condition for fault in faults)), number)
        self._check_sums(name, value)
        return Checked(self.as_count(value, fractional), read.problems + blanks + faults)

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
            return Checked(self._typed_number(name), [])
        shapes = self.shapes(name)
        notation = self.spelling.notation(name, role, scoring=self.model_zone is not None)
        number = self._parsed_number(name, notation)
        if shapes.only({"integer"}):
            return Checked(number, [])
        unread = self.is_null(number) & ~self.matches(name, PATTERNS["missing"])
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

    def _parsed_number(self, name: str, notation: Notation) -> Value:
        """A text column as doubles, with null for what cannot be read."""
        if notation.times:
            return self.map_texts([name], partial(notation.times.days, zone=self.time_zone))
        return self.map_texts([name], partial(parsing.numbers_of, notation=notation))

    def _finite(self, name: str, read: Checked) -> Checked:
        infinite = Problem.of(name, rules.INFINITE, self._is_infinite(read.value))
        return Checked(self.when(~infinite.condition, read.value), [*read.problems, infinite])

    def _filled(
        self, name: str, number: Value, missing: rules.Fault, successes: bool
    ) -> tuple[Value, list[Problem]]:
        if not successes or self.spelling.options.blank == "refuse":
            return number, [Problem.of(name, missing, self.is_null(number))]
        is_text = self.value_type(name) == "text"
        errors = [Problem.of(name, rules.ERROR_CELL, self.matches(name, ERROR))] if is_text else []
        return self.fill_null(number, 0), errors

    def _unsurveyed(self, names: Iterable[str]) -> list[str]:
        texts = (name for name in names if self.value_type(name) == "text")
        return [name for name in texts if name not in self.spelling.columns]

    def _obvious_categories(self, names: list[str]) -> list[str]:
        """The text columns that a look at the first rows shows to be categories."""
        if not (unknown := self._unsurveyed(names)):
            return []
        rows = self._first_rows(unknown, PEEK_ROWS)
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
        if measured or shapes.only(numbers) or shapes.only({"boolean"}) or shapes.mostly(DATES):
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

    @property
    @abstractmethod
    def session_zone(self) -> str:
        """The time zone of the Spark session, or of the one that would have run the job."""

    @property
    @abstractmethod
    def position(self) -> Value:
        """Each row's number. On Spark the rows must first be numbered."""

    @abstractmethod
    def value_type(self, name: str) -> ValueType: ...

    @abstractmethod
    def has_zone(self, name: str) -> bool:
        """Whether the column's type is one of instants, not of clock readings."""

    @abstractmethod
    def column(self, name: str) -> Any:
        """The cells as they are stored: a Spark column or an Arrow array."""

    @abstractmethod
    def text(self, name: str) -> Value:
        """The column as text, with one spelling for each value whatever type carries it."""

    @abstractmethod
    def joined_text(self, names: Sequence[str]) -> Value:
        """Several columns as one label, in the spelling of `base.labels.joined`."""

    @abstractmethod
    def has_text(self, name: str, text: str) -> Value:
        """Whether a row's `text` is exactly this. It is never null."""

    @abstractmethod
    def matches(self, name: str, pattern: str) -> Value:
        """Whether a text column matches a regular expression. A null counts as the empty text."""

    @abstractmethod
    def key_hash(self, parts: Sequence[Value], seed: int) -> Value:
        """A seeded 64-bit hash of texts or positions. It is the same on both engines."""

    @abstractmethod
    def constant(self, number: float) -> Value: ...

    @abstractmethod
    def when(self, condition: Value, number: Value, otherwise: Value = None) -> Value: ...

    @abstractmethod
    def is_null(self, value: Value) -> Value: ...

    @abstractmethod
    def fill_null(self, number: Value, replacement: float) -> Value: ...

    @abstractmethod
    def as_count(self, number: Value, fractional: bool = False) -> Value:
        """The number in the type in which the engine sums counts."""

    @abstractmethod
    def floor(self, number: Value) -> Value: ...

    @abstractmethod
    def months(self, days: Value) -> Value:
        """Days since 1970 as whole months since January 1970."""

    @abstractmethod
    def on_clock(self, days: Value, zone: str) -> Value:
        """Days since 1970 in UTC, as the clock of another zone shows them."""

    @abstractmethod
    def map_texts(self, names: Sequence[str], function: Callable[[pa.Array], Array]) -> Value:
        """Numbers that a function computes from the columns' texts, which are joined by tabs.

        The joined text is null where any part is. On Spark the function runs on the executors.
        """

    @abstractmethod
    def sample_texts(self, names: Sequence[str]) -> list[str]:
        """Different texts that `map_texts` would see, sorted, and with the least and the greatest.

        Spark gives a bounded number of them.
        """

    @abstractmethod
    def distinct_texts(self, name: str, limit: int) -> list[str | None]:
        """Some of a column's different texts, for a message."""

    @abstractmethod
    def examples(self, values: Sequence[Value], where: Value, limit: int, sort: bool) -> list[tuple]:
        """The values in the first rows that meet a condition, or in the least such rows if they `sort`."""

    @abstractmethod
    def _first_rows(self, names: Sequence[str], limit: int) -> list[tuple]: ...

    @abstractmethod
    def _count_shapes(self, names: Sequence[str]) -> dict[str, ShapeCounts]: ...

    @abstractmethod
    def _check_sums(self, name: str, counts: Value) -> None:
        """Refuse counts whose sums the engine cannot hold."""

    @abstractmethod
    def _whole_number(self, name: str) -> Value:
        """A column of integers or booleans, exact enough to be compared with `rules.MAX_COUNT`."""

    @abstractmethod
    def _typed_number(self, name: str) -> Value:
        """A column that is not text, as doubles. NaN becomes null."""

    @abstractmethod
    def _is_infinite(self, number: Value) -> Value: ...
