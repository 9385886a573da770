"""Expressions over the columns of a `Frame`. They only describe a value, which either engine then computes.

Nulls and types follow Spark's SQL, except that division by zero is null and `%` is never negative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain
from typing import Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array

Constant: TypeAlias = bool | int | float | str | date | np.generic | None
Operand: TypeAlias = "Expression | Constant"
SqlType = Literal["boolean", "int", "bigint", "double", "string", "binary", "date", "timestamp"]
POINT_ZERO = r"^(0|-?[1-9][0-9]*)\.0$"  # as pandas writes whole numbers beside a gap
_UFUNCS: dict[np.ufunc, str] = {
    **{np.add: "+", np.subtract: "-", np.multiply: "*", np.true_divide: "/"},
    **{np.less: "<", np.less_equal: "<=", np.greater: ">", np.greater_equal: ">="},
    **{np.minimum: "least", np.maximum: "greatest"},
    **{ufunc: ufunc.__name__ for ufunc in (np.floor, np.rint, np.exp, np.log, np.log1p)},
}


def _operator(function: str, reflected: bool = False) -> Callable[[Expression, Operand], Expression]:
    return lambda own, other: call(function, other, own) if reflected else call(function, own, other)


@dataclass(frozen=True, eq=False)
class Expression:
    """Each engine has a table of the functions. `settings` are their arguments that no row changes."""

    function: str
    arguments: tuple[Expression, ...] = ()
    settings: tuple[Any, ...] = ()

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __mod__, __pow__ = _operator("%"), _operator("**")
    __and__, __rand__ = _operator("&"), _operator("&", reflected=True)
    __or__, __ror__ = _operator("|"), _operator("|", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _operator("=="), _operator("!=")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand) -> Expression:
        """So that a formula that is written in numpy serves arrays and expressions alike."""
        return call(_UFUNCS[ufunc], *operands)

    def __neg__(self) -> Expression:
        return 0 - self

    def __invert__(self) -> Expression:
        return call("not", self)

    def __abs__(self) -> Expression:
        return call("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("An expression has a value only in a row. Combine conditions with &, | and ~.")

    def parts(self) -> list[Expression]:
        """Itself, and once each, all that it is computed from."""
        found, waiting = {}, [self]
        while waiting:
            if id(part := waiting.pop()) not in found:
                found[id(part)] = part
                waiting += part.arguments
        return list(found.values())

    @property
    def columns(self) -> set[str]:
        return {part.settings[0] for part in self.parts() if part.function == "column"}

    def cast(self, kind: SqlType) -> Expression:
        return Expression("cast", (self,), (kind,))

    def is_null(self) -> Expression:
        return call("is null", self)

    def is_in(self, values: Sequence[Constant]) -> Expression:
        return Expression("is in", (self,), (list(values),))

    def floor(self) -> Expression:
        """As an integer."""
        return call("floor", self)

    def bits(self, lowest: int, count: int) -> Expression:
        """Fewer than 64 bits of a hash, as a number from 0 up."""
        return Expression("bits", (self,), (lowest, count))

    def matches(self, pattern: str) -> Expression:
        """Whether a text contains a regular expression, which must mean the same to Java and to RE2."""
        return Expression("matches", (self,), (pattern,))

    def without_point_zero(self) -> Expression:
        """A text such as 11.0 as 11. Any other, such as 007.0 or 1.10, stays as it is."""
        return call("without point zero", self)

    def crc32(self) -> Expression:
        return call("crc32", self)

    def place_among(self, texts: Sequence[str | None]) -> Expression:
        """Counted from 1. Any other text is 0."""
        return Expression("place among", (self,), (list(texts),))

    def map_texts(self, function: Callable[[pa.Array], Array]) -> Expression:
        """Numbers that Python computes from texts, with NaN as null. On Spark it runs on the executors."""
        return Expression("map texts", (self,), (function,))

    def months(self) -> Expression:
        """Days since 1970 as whole months since January 1970."""
        return call("months", self)

    def on_clock(self, zone: str) -> Expression:
        """Days since 1970 in UTC, as the clock of another zone shows them."""
        return Expression("on clock", (self,), (zone,))

    def timestamp_ntz(self) -> Expression:
        """Days since 1970 as a timestamp without a zone, to the millisecond."""
        return call("timestamp_ntz", self)

    def element(self, place: Operand) -> Expression:
        """Of a list, counted from 0."""
        return call("element", self, place)

    def last(self) -> Expression:
        """The last element of a list."""
        return call("last", self)

    def field(self, name: str) -> Expression:
        """Of a struct. Of a list of structs, it is a list."""
        return Expression("field", (self,), (name,))

    # The rest are for `Frame.aggregate`. They pass over nulls.

    def sum(self) -> Expression:
        return call("sum", self)

    def checked_sum(self) -> Expression:
        """A sum that fails where integers would overflow."""
        return call("checked sum", self)

    def mean(self) -> Expression:
        return call("mean", self)

    def variance(self) -> Expression:
        """The mean square about the mean."""
        return call("variance", self)

    def distinct(self) -> Expression:
        """A list of the different values, in no order."""
        return call("distinct", self)

    def min(self) -> Expression:
        return call("min", self)

    def max(self) -> Expression:
        return call("max", self)

    def max_by(self, rank: Expression) -> Expression:
        return call("max by", self, rank)

    def sorted_list(self) -> Expression:
        """Of structs."""
        return call("sorted list", self)

    def count(self) -> Expression:
        return call("count", self)

    def count_true(self) -> Expression:
        return when(self, 1).count()


def replacing(replacement: Callable[[Expression], Expression | None]) -> Callable[[Expression], Expression]:
    """Rebuilds expressions with another part wherever `replacement` gives one. Shared parts stay shared."""
    done: dict[int, tuple[Expression, Expression]] = {}

    def rebuilt(part: Expression) -> Expression:
        if id(part) not in done:
            new = replacement(part)
            done[id(part)] = (
                part,
                replace(part, arguments=tuple(map(rebuilt, part.arguments))) if new is None else new,
            )
        return done[id(part)][1]

    return rebuilt


def call(function: str, *arguments: Operand) -> Expression:
    return Expression(function, tuple(map(lit, arguments)))


def col(name: str) -> Expression:
    return Expression("column", settings=(name,))


def lit(value: Operand) -> Expression:
    """As in Spark, an integer has 32 bits if it fits into them, which matters to a hash."""
    if isinstance(value, Expression):
        return value
    return Expression("constant", settings=(value.item() if isinstance(value, np.generic) else value,))


def as_text(name: str, zone: str) -> Expression:
    """A column with one spelling for each value, whatever type carries it. `zone` is for instants."""
    return Expression("text", (col(name),), (zone,))


def as_double(name: str, zone: str) -> Expression:
    """A column that is not text, with NaN as null. A time is its days since 1970 by the clock of `zone`."""
    return Expression("double", (col(name),), (zone,))


def when(condition: Expression, value: Operand, otherwise: Operand = None) -> Expression:
    return first_of([(condition, value)], otherwise)


def first_of(cases: Sequence[tuple[Expression, Operand]], otherwise: Operand = None) -> Expression:
    """The value of the first case whose condition is true."""
    return call("case", *chain(*cases), otherwise) if cases else lit(otherwise)


def coalesce(*values: Operand) -> Expression:
    return call("coalesce", *values)


def least(*values: Operand) -> Expression:
    return call("least", *values) if len(values) > 1 else lit(values[0])


def greatest(*values: Operand) -> Expression:
    return call("greatest", *values) if len(values) > 1 else lit(values[0])


def concat(*texts: Operand) -> Expression:
    """Null if any part is."""
    return call("concat", *texts)


def array(*values: Operand) -> Expression:
    return call("array", *values)


def struct(*names: str) -> Expression:
    """These columns as one value. Structs are ordered field by field, with nulls first and NaN last."""
    return Expression("struct", tuple(map(col, names)), (names,))


def rough_key_count(*key: Expression) -> Expression:
    """An aggregate that serves only to plan tasks. An engine that has none counts the rows instead."""
    return call("rough key count", *key)


def hash_of(*values: Operand) -> Expression:
    """Spark's `xxhash64`."""
    return call("hash", *values)


def key_hash(key: Sequence[Expression], seed: int) -> Expression:
    """A seeded hash of a key. `hash_of` skips nulls, so flags keep (null, a) apart from (a, null)."""
    return hash_of(lit(seed).cast("bigint"), *(each for part in key for each in (part.is_null(), part)))


def row_count() -> Expression:
    return lit(1).count()
