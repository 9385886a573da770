"""The functions of `base.expressions`, as Spark columns. They give the same with ANSI mode on or off."""

import operator
from collections.abc import Callable, Sequence
from functools import cache

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import POINT_ZERO, Expression
from binshrink_spark.io.columns.spark_values import double_sql, text_sql
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.times.zones import DAY

SKETCH_HASHES = 4


def compiler(rows: DataFrame) -> Callable[[Expression], Column]:
    """A part that several expressions share becomes one column, so that Spark calls a UDF in it once."""

    @cache
    def compiled(key: int) -> Column:
        expression = seen[key]
        if expression.function in _OF_A_COLUMN:
            (name,) = expression.arguments[0].settings
            return _OF_A_COLUMN[expression.function](rows, name, *expression.settings)
        return _FUNCTIONS[expression.function](*map(column, expression.arguments), *expression.settings)

    def column(expression: Expression) -> Column:
        seen[id(expression)] = expression
        return compiled(id(expression))

    seen: dict[int, Expression] = {}
    return column


def _text(rows: DataFrame, name: str, zone: str) -> Column:
    column, stored = quoted(name), rows.schema[name].dataType
    if isinstance(stored, T.TimestampType) and zone != rows.sparkSession.conf.get(
        "spark.sql.session.timeZone"
    ):
        microseconds = f"unix_micros(from_utc_timestamp({column}, {zone!r}))"
        column = f"(TIMESTAMP_NTZ'1970-01-01' + INTERVAL '0.000001' SECOND * {microseconds})"
    return F.expr(text_sql(column, stored))


def _parse(rows: DataFrame, name: str, kind: str, _: object) -> Column:
    value = F.expr(f"try_cast({quoted(name)} AS {kind})")
    if kind == "bigint":
        return value
    return F.nanvl((F.unix_date(value) if kind == "date" else value).cast("double"), F.lit(None))


def _timestamp_ntz(days: Column) -> Column:
    milliseconds = F.round(days * (DAY / 1000))
    return F.expr("TIMESTAMP_NTZ'1970-01-01'") + F.expr("INTERVAL '0.001' SECOND") * milliseconds


def _case(*parts: Column) -> Column:
    chosen = F.when(*parts[:2])
    for condition, value in zip(parts[2:-1:2], parts[3::2], strict=True):
        chosen = chosen.when(condition, value)
    return chosen.otherwise(parts[-1])


def _place_among(text: Column, texts: Sequence[str | None]) -> Column:
    known = F.array(*map(F.lit, texts)).cast("array<string>")
    of_null = texts.index(None) + 1 if None in texts else 0
    # Before Spark 4, F.array_position takes no column as its value.
    return F.coalesce(F.call_function("array_position", known, text), F.lit(of_null)).cast("int")


def _without_point_zero(text: Column) -> Column:
    """The test of the ending spares most rows the regular expression."""
    return F.when(text.endswith(".0"), F.regexp_replace(text, POINT_ZERO, "$1")).otherwise(text)


def _map_texts(text: Column, function: Callable[[pa.Array], Array]) -> Column:
    def computed(texts: pd.Series) -> pd.Series:
        return pd.Series(function(pa.array(texts, pa.string(), from_pandas=True)))

    return F.pandas_udf(computed, "double")(text)  # type: ignore[call-overload]


def _months(days: Column) -> Column:
    date = F.date_from_unix_date(F.floor(days).cast("int"))
    return (F.year(date) - 1970) * 12 + F.month(date) - 1


def _on_clock(days: Column, zone: str) -> Column:
    instant = F.timestamp_micros(F.round(days * DAY).cast("long"))
    return F.unix_micros(F.from_utc_timestamp(instant, zone)) / DAY


def _rough_key_count(*key: Column) -> Column:
    """From the least value of each of a few hashes, which costs less than Spark's own sketch."""
    least = (F.min(F.xxhash64(F.lit(seed), *key)) / 2.0**64 + 0.5 for seed in range(SKETCH_HASHES))
    return (SKETCH_HASHES - 1) / sum(least, F.lit(1e-12))


def _checked_sum(column: Column) -> Column:
    """With ANSI mode off, `F.sum` would let a sum of counts wrap round."""
    total = F.try_sum(column)
    overflow = F.raise_error("[ARITHMETIC_OVERFLOW] long overflow")
    return F.when(total.isNull() & (F.count(column) > 0), overflow).otherwise(total)


# These are written in SQL, for a column of the frame whose type they know.
_OF_A_COLUMN: dict[str, Callable[..., Column]] = {
    "text": _text,
    "double": lambda rows, name, zone: F.expr(double_sql(quoted(name), rows.schema[name].dataType, zone)),
    "parse": _parse,
}
_FUNCTIONS: dict[str, Callable[..., Column]] = {
    "column": lambda name: F.col(quoted(name)),
    "constant": F.lit,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda numerator, denominator: numerator / F.when(denominator != 0, denominator),
    "%": F.pmod,
    "**": F.pow,
    "&": operator.and_,
    "|": operator.or_,
    "not": operator.invert,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "abs": F.abs,
    "floor": F.floor,
    "rint": F.rint,
    "exp": F.exp,
    "log": F.ln,
    "log1p": F.log1p,
    "bits": lambda hashes, lowest, count: F.shiftrightunsigned(hashes, lowest).bitwiseAND(2**count - 1),
    "cast": lambda column, kind: column.cast(kind),
    "is null": F.isnull,
    "is in": lambda column, values: column.isin(values),
    "case": _case,
    "coalesce": F.coalesce,
    "least": F.least,
    "greatest": F.greatest,
    "concat": F.concat,
    "matches": lambda text, pattern: text.rlike(pattern),
    "without point zero": _without_point_zero,
    "crc32": lambda text: F.crc32(text.cast("binary")),
    "place among": _place_among,
    "map texts": _map_texts,
    "months": _months,
    "timestamp_ntz": _timestamp_ntz,
    "on clock": _on_clock,
    "array": F.array,
    "element": lambda lists, place: F.get(lists, place.cast("int")),
    "last": lambda lists: F.try_element_at(lists, F.lit(-1)),
    "struct": lambda *parts: F.struct(*parts[:-1]),  # each column brings its own name
    "field": lambda structs, name: structs[name],
    "hash": F.xxhash64,
    "sum": F.sum,
    "checked sum": _checked_sum,
    "mean": F.avg,
    "variance": F.var_pop,
    "distinct": F.collect_set,
    "min": F.min,
    "max": F.max,
    "max by": F.max_by,
    "sorted list": lambda structs: F.sort_array(F.collect_list(structs)),
    "rough key count": _rough_key_count,
    "count": F.count,
}
