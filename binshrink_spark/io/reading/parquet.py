"""Parquet files read in this process, with the types and the row numbers that Spark gives them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import Header
from binshrink_spark.io.arrow import arrow_column
from binshrink_spark.io.columns.spelling import Spelling
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File, Files
from binshrink_spark.io.reading.driver_files import from_columns
from binshrink_spark.io.reading.numbering import ROWS_PER_FILE
from binshrink_spark.io.reading.opened import ArrowInput

# Spark has no unsigned integers, and keeps the widths of the others.
_SPARK_TYPES = {
    **{kind: kind for kind in (pa.int8(), pa.int16(), pa.int32())},
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.large_binary(): pa.binary(),
}


def read_parquet(
    files: Files, options: ReadOptions, contents: Mapping[File, bytes] | None = None
) -> ArrowInput:
    """`contents` are given where the files came out of a zip, or where Spark's own reader has refused them.

    Such files get the types and row numbers of a pandas frame, on both engines.
    """
    files = replace(files, members=list(contents or files.members))
    stored = [
        _read_file(pa.BufferReader(contents[file]) if contents else file.path) for file in files.members
    ]
    parts = [pa.table([*map(_in_spark_type, part.columns)], names=part.column_names) for part in stored]
    table, sizes = pa.concat_tables(parts, promote_options="permissive"), [len(part) for part in parts]
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name in files.partition_names:
        cells = _partition_column(files, name).take(np.repeat(np.arange(len(parts)), sizes))
        columns[name] = pa.chunked_array([cells])
    fields: dict[str, pa.ChunkedArray] = {}
    for name, column in columns.items():
        fields |= _fields(name, column)
    header, values = Header(list(columns), list(fields)), [*columns.values(), *fields.values()]
    if contents or _spark_would_refuse(stored, parts):
        source = from_columns(header, values, Spelling(options))
    else:
        source = ArrowInput.of_columns(values, header, Spelling(options), _positions(sizes))
    source.rows_by_file = {file.label: size for file, size in zip(files.members, sizes, strict=True)}
    return source


def stored_zones(file: File) -> dict[str, str]:
    """The zones that pandas or Arrow noted in a local file. Spark itself reads every instant as UTC."""
    with suppress(OSError, pa.ArrowException):
        schema = parquet.read_schema(file.path) if isinstance(file.path, Path) else []
        return {field.name: field.type.tz for field in schema if getattr(field.type, "tz", None)}
    return {}


def _spark_would_refuse(stored: list[pa.Table], parts: list[pa.Table]) -> bool:
    """It refuses nanoseconds, times of day, names that differ only in case, and types that vary by file."""
    kinds = {kind for table in stored for kind in table.schema.types}
    columns = {(field.name, field.type) for part in parts for field in part.schema}
    return len({name.lower() for name, _ in columns}) < len(columns) or any(
        pa.types.is_time(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns") for kind in kinds
    )


def _positions(sizes: list[int]) -> Array:
    """As in `numbering.by_place_in_file`, which does not count files without rows."""
    rows = np.array([size for size in sizes if size], np.int64)
    offsets = np.arange(len(rows), dtype=np.int64) * ROWS_PER_FILE - (rows.cumsum() - rows)
    return np.arange(rows.sum()) + np.repeat(offsets, rows)


def _read_file(file: Path | str | pa.BufferReader) -> pa.Table:
    opened = parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")
    table = opened.read()
    # Spark writes instants as INT96, which Arrow takes for times without a zone.
    for name in {column.path for column in opened.schema if column.physical_type == "INT96"}:
        if (place := table.schema.get_field_index(name)) >= 0:
            table = table.set_column(place, name, table[name].cast(pa.timestamp("us", "UTC")))
    return table


def _in_spark_type(column: pa.ChunkedArray) -> pa.Array:
    cells = column.combine_chunks()
    if isinstance(cells, pa.ExtensionArray):
        cells = cells.storage
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
        return cells
    if cells.type in _SPARK_TYPES:
        return cells.cast(_SPARK_TYPES[cells.type])
    return arrow_column(pa.chunked_array([cells]))


def _fields(name: str, cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """A struct's fields, at any depth, named as in ad.id."""
    fields: dict[str, pa.ChunkedArray] = {}
    for place, inner in enumerate(cells.type if pa.types.is_struct(cells.type) else ()):
        path, value = (
            f"{name}.{inner.name}",
            pa.chunked_array([_in_spark_type(pc.struct_field(cells, [place]))]),
        )
        fields |= {path: value, **_fields(path, value)}
    return fields


def _partition_column(files: Files, name: str) -> pa.Array:
    """One value per file, from the names of its folders."""
    texts = [file.partitions[name] or None for file in files.members]
    cells = pa.array(texts, pa.string())
    if files.is_text_partition(name) or not any(texts):
        return cells
    given = [text for text in texts if text]
    if all(re.fullmatch(r"-?\d+", text) for text in given):
        return cells.cast(pa.int32() if all(-(2**31) <= int(x) < 2**31 for x in given) else pa.int64())
    if "." in given[0]:
        return cells.cast(pa.float64())
    times = cells.cast(pa.timestamp("us"))
    return times if any(":" in text for text in given) else times.cast(pa.date32())
