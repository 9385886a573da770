"""Parquet files read in this process, with the types and the row numbers that Spark gives them."""

from collections.abc import Iterable, Iterator, Mapping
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
BATCH_ROWS = 2**20


class ParquetFiles:
    """Their footers give the columns and the numbers of rows, so only `batches` reads any row.

    `pyarrow.dataset` cannot merge the files, since some types agree only once they have become Spark's.
    """

    def __init__(self, files: Files, contents: Mapping[File, bytes] | None = None) -> None:
        self._files, self._contents = replace(files, members=list(contents or files.members)), contents
        footers = {file: (_stored_schema(each), each.metadata.num_rows) for file, each in self._opened()}
        self.rows = {file: rows for file, (_, rows) in footers.items()}
        stored = dict.fromkeys(schema for schema, _ in footers.values())
        schemas = [_in_spark_types(schema.empty_table()).schema for schema in stored]
        self.spark_would_refuse = _spark_would_refuse(stored, schemas)
        self._merged = pa.unify_schemas(schemas, promote_options="permissive").empty_table()

    def batches(self) -> Iterator[pa.Table]:
        """The rows in order, each batch with the same columns. The first has no rows."""
        yield self._completed(self._merged, self._files.members[0])
        for file, opened in self._opened():
            schema = _stored_schema(opened)
            for batch in opened.iter_batches(BATCH_ROWS):
                yield self._completed(_in_spark_types(pa.table(batch.columns, schema=schema)), file)

    def _opened(self) -> Iterator[tuple[File, parquet.ParquetFile]]:
        for file in self._files.members:
            source = pa.BufferReader(self._contents[file]) if self._contents else file.path
            with parquet.ParquetFile(source, coerce_int96_timestamp_unit="us") as opened:
                yield file, opened

    def _completed(self, rows: pa.Table, file: File) -> pa.Table:
        """With the columns of the other files, and those that the file's folders give."""
        rows = pa.concat_tables([self._merged, rows], promote_options="permissive")
        columns = dict(zip(rows.column_names, rows.columns, strict=True))
        for field in self._files.partition_schema:
            value = pa.scalar(file.partitions[field.name] or None, pa.string()).cast(field.type)
            columns[field.name] = pa.repeat(value, len(rows))
        return pa.table(columns)


def read_parquet(
    files: Files, options: ReadOptions, contents: Mapping[File, bytes] | None = None
) -> ArrowInput:
    """`contents` are given where the files came out of a zip, or where Spark's own reader has refused them.

    Such files get the types and row numbers of a pandas frame, on both engines.
    """
    opened = ParquetFiles(files, contents)
    header, columns = _with_fields(pa.concat_tables(opened.batches()))
    if contents or opened.spark_would_refuse:
        source = from_columns(header, columns, Spelling(options))
    else:
        source = ArrowInput.of_columns(columns, header, Spelling(options), _positions(opened.rows.values()))
    source.rows_by_file = {file.label: rows for file, rows in opened.rows.items()}
    return source


def stored_zones(file: File) -> dict[str, str]:
    """The zones that pandas or Arrow noted in a local file. Spark itself reads every instant as UTC."""
    with suppress(OSError, pa.ArrowException):
        schema = parquet.read_schema(file.path) if isinstance(file.path, Path) else []
        return {field.name: field.type.tz for field in schema if getattr(field.type, "tz", None)}
    return {}


def _spark_would_refuse(stored: Iterable[pa.Schema], in_spark_types: Iterable[pa.Schema]) -> bool:
    """It refuses nanoseconds, times of day, names that differ only in case, and types that vary by file."""
    kinds = {kind for schema in stored for kind in schema.types}
    columns = {(field.name, field.type) for schema in in_spark_types for field in schema}
    return len({name.lower() for name, _ in columns}) < len(columns) or any(
        pa.types.is_time(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns") for kind in kinds
    )


def _positions(sizes: Iterable[int]) -> Array:
    """As in `numbering.by_place_in_file`, which does not count files without rows."""
    rows = np.array([size for size in sizes if size], np.int64)
    offsets = np.arange(len(rows), dtype=np.int64) * ROWS_PER_FILE - (rows.cumsum() - rows)
    return np.arange(rows.sum()) + np.repeat(offsets, rows)


def _stored_schema(opened: parquet.ParquetFile) -> pa.Schema:
    """Spark writes instants as INT96, which Arrow takes for times without a zone."""
    instants = {column.path for column in opened.schema if column.physical_type == "INT96"}
    return pa.schema(
        (field.name, pa.timestamp("us", "UTC") if field.name in instants else field.type)
        for field in opened.schema_arrow
    )


def _in_spark_types(rows: pa.Table) -> pa.Table:
    return pa.table([*map(_in_spark_type, rows.columns)], names=rows.column_names)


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


def _with_fields(table: pa.Table) -> tuple[Header, list[pa.ChunkedArray]]:
    fields: dict[str, pa.ChunkedArray] = {}
    for name in table.column_names:
        fields |= _fields(name, table[name])
    return Header(table.column_names, list(fields)), [*table.columns, *fields.values()]


def _fields(name: str, cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """A struct's fields, at any depth, named as in ad.id."""
    fields: dict[str, pa.ChunkedArray] = {}
    for place, inner in enumerate(cells.type if pa.types.is_struct(cells.type) else ()):
        path, value = f"{name}.{inner.name}", pc.struct_field(cells, [place])
        value = pa.chunked_array([_in_spark_type(value)])
        fields |= {path: value, **_fields(path, value)}
    return fields
