"""Conversions between pandas, Python values and Arrow columns in the types that Spark has."""

import json
import re
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import Header
from binshrink_spark.io.reading.nested import FieldPath, field_paths

_NULLABLE = {
    pa.int8(): pd.Int8Dtype(),
    pa.int16(): pd.Int16Dtype(),
    pa.int32(): pd.Int32Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
}


def to_pandas(table: pa.Table) -> pd.DataFrame:
    """Arrow's own conversion, except that whole numbers and booleans beside a null keep their values."""
    columns = [cells.to_pandas(types_mapper=_NULLABLE.get if cells.null_count else None) for cells in table]
    return pd.DataFrame(dict(zip(table.column_names, columns, strict=True)))


def as_pandas(given: Any) -> Any:
    """A frame of any library, such as Polars or Arrow, as a pandas frame. Anything else stays as it is."""
    if (frame := _foreign(given)) is not None:
        given = frame.to_arrow().to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    for place, kind in enumerate(given.dtypes if isinstance(given, pd.DataFrame) else ()):
        # Arrow cannot yet pick rows from its views of text or bytes.
        if (
            isinstance(kind, pd.ArrowDtype)
            and (plain := _without_views(kind.pyarrow_dtype)) != kind.pyarrow_dtype
        ):
            given = given.copy(deep=False)
            given.isetitem(place, pd.arrays.ArrowExtensionArray(pa.array(given.iloc[:, place]).cast(plain)))
    return given


def of_same_kind(result: Any, given: Any) -> Any:
    """A job's pandas result as a frame of the library that its input came from."""
    if (frame := _foreign(given)) is None:
        return result
    table = pa.Table.from_pandas(result, preserve_index=False).replace_schema_metadata()
    return nw.from_arrow(table, backend=nw.get_native_namespace(frame)).to_native()


def _foreign(given: Any) -> nw.DataFrame[Any] | None:
    is_foreign = not isinstance(given, pd.DataFrame) and nw.dependencies.is_into_dataframe(given)
    return nw.from_native(given, eager_only=True) if is_foreign else None


def _without_views(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def pandas_columns(frame: pd.DataFrame) -> tuple[Header, list[pd.Series]]:
    """The frame's columns, followed by its named index and nested fields, which options can name too."""
    names, columns = [str(name) for name in frame.columns], [column for _, column in frame.items()]
    extra = {
        str(name): pd.Series(frame.index.get_level_values(place))
        for place, name in enumerate(frame.index.names)
        if name is not None and str(name) not in names
    }
    for label, column in frame.items():
        # Among columns of several levels, pandas lets "ad" stand for ("ad", "").
        if isinstance(label, tuple) and all(part == "" for part in label[1:]):
            extra[str(label[0])] = column
    for name, column in zip(names, columns, strict=True):
        extra |= _fields(name, column) if column.dtype.kind == "O" else {}
    return Header(names, list(extra)), [*columns, *extra.values()]


def _fields(name: str, cells: pd.Series) -> dict[str, pd.Series]:
    """A column for each field of the objects in a column, named as in ad.id."""
    if not isinstance(_first_value(cells), dict):
        return {}
    values: dict[FieldPath, list[object]] = {(): list(cells)}
    for path in field_paths(values[()]):
        values[path] = [each.get(path[-1]) if isinstance(each, dict) else None for each in values[path[:-1]]]
    return {
        ".".join([name, *map(str, path)]): pd.Series(values[path], dtype=object) for path in values if path
    }


def _first_value(cells: Iterable[object]) -> object:
    values = (cell for cell in cells if isinstance(cell, list | dict) or cell_text(cell) is not None)
    return next(values, None)


def encoded(cells: pa.Array | pa.ChunkedArray) -> tuple[Array, pa.Array]:
    """Each row's place among the distinct cells, and those cells in the order of their first rows."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if isinstance(cells, pa.DictionaryArray):
        codes, used = encoded(cells.indices)
        return codes, cells.dictionary.take(used)
    found = cells.dictionary_encode(null_encoding="encode")
    return found.indices.to_numpy().astype(np.intp), found.dictionary


def arrow_pattern(pattern: str) -> str:
    """A regular expression for Arrow, which has its own way to name a character by its code."""
    return re.sub(r"\\u(\w{4})", r"\\x{\1}", pattern)


def arrow_column(values: pd.Series | pd.Index | pa.ChunkedArray | list[Any]) -> pa.Array:
    """The values in a type that Spark has. Durations become days, and mixed or other types text."""
    is_arrow = isinstance(values, pa.ChunkedArray)
    may_nest = isinstance(values, list) or (not is_arrow and values.dtype == object)
    if may_nest and isinstance(_first_value(values), list | dict):  # Arrow would give every row every key
        return pa.array(map(cell_text, values), pa.string())
    try:
        array: pa.Array = values if is_arrow else pa.array(values, from_pandas=True)
        array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        array = array.cast(_without_views(array.type))
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if pa.types.is_duration(array.type):
            return pc.divide(array.view(pa.int64()).cast(pa.float64(), safe=False), steps_per_day(array.type))
        if is_uuid(array.type):
            return pa.array(
                [cell and str(UUID(bytes=cell)) for cell in array.storage.to_pylist()], pa.string()
            )
        if spark_type := _spark_type(array.type):
            return array.cast(spark_type, safe=not pa.types.is_timestamp(spark_type))
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    return pa.array([cell_text(value.as_py() if is_arrow else value) for value in values], pa.string())


def is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def steps_per_day(duration: pa.DataType) -> float:
    return float(np.timedelta64(1, "D") / np.timedelta64(1, duration.unit))


def _spark_type(kind: pa.DataType) -> pa.DataType | None:
    if pa.types.is_integer(kind):
        return pa.int64()
    if pa.types.is_floating(kind):
        return kind if kind == pa.float32() else pa.float64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if kind in (pa.string(), pa.large_string()):
        return pa.string()
    if kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    return kind if kind in (pa.bool_(), pa.date32()) or pa.types.is_decimal128(kind) else None


def cell_text(value: object) -> str | None:
    """A Python value in the spelling that `Source.text` gives a typed column."""
    if type(value) is float and value % 1 > 0:  # most cells, so tried first
        return repr(value)
    if isinstance(value, list | dict):
        return json.dumps(value, default=str, ensure_ascii=False, separators=(",", ":"))
    if pd.isna(value) is True:
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Decimal):
        return f"{value:f}".rstrip("0") if value != value.to_integral() else f"{value.to_integral():f}"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, date) else str(value)
