"""Parquet files read in this process, with the types and the row numbers that Spark gives them."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.arrow import arrow_column, is_uuid
from binshrink_spark.io.columns.spelling import Spelling
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File, Files
from binshrink_spark.io.reading.decoded import array_bytes
from binshrink_spark.io.reading.driver_files import from_columns
from binshrink_spark.io.reading.numbering import POSITION, ROWS_PER_FILE
from binshrink_spark.io.reading.opened import ArrowInput, StreamedInput
from binshrink_spark.io.reading.sizes import InputSize, check_fits

# Spark has no unsigned integers, and keeps the widths of the others.
_SPARK_TYPES = {
    **{kind: kind for kind in (pa.int8(), pa.int16(), pa.int32())},
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.large_binary(): pa.binary(),
}
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
BATCH_ROWS = 2**20
SHORT_TEXT = 64  # bytes; a batch of such texts is small even when decoded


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
        self.has_spark_types = not (contents or _spark_would_refuse(stored, schemas))
        merged = pa.unify_schemas(schemas, promote_options="permissive")
        self.schema = pa.schema({x.name: x.type for x in (*merged, *self._files.partition_schema)})

    def batches(self, names: Collection[str] | None = None) -> Iterator[pa.Table]:
        """The rows in order, each batch with the same columns and then their POSITION.

        Where `names` choose some columns, those of few texts keep their dictionary, which is quicker.
        """
        wanted = [field for field in self.schema if names is None or field.name in names]
        coded = [field.name for field in wanted if names is not None and field.name in self._few_texts]
        start = 0
        for file, opened in self._opened(coded):
            stored = _stored_schema(opened)
            own = [field.name for field in wanted if field.name in stored.names]
            for batch in opened.iter_batches(BATCH_ROWS, columns=None if names is None else own):
                check_fits(InputSize(0, sum(array_bytes(cells, SHORT_TEXT) for cells in batch.columns)))
                columns = [self._column(batch, stored, file, field, field.name in coded) for field in wanted]
                yield pa.table(
                    [*columns, np.arange(start, start + len(batch))], [*(x.name for x in wanted), POSITION]
                )
                start += len(batch)
            if self.rows[file] and self.has_spark_types:  # as in `numbering.by_place_in_file`
                start += ROWS_PER_FILE - self.rows[file]

    @cached_property
    def _few_texts(self) -> set[str]:
        """Such a column takes only a few bytes in each row. For any other, a dictionary would be costly."""
        footer = next(opened.metadata for file, opened in self._opened() if self.rows[file])
        group = next(group for group in map(footer.row_group, range(footer.num_row_groups)) if group.num_rows)
        chunks = map(group.column, range(group.num_columns))
        small = {
            chunk.path_in_schema for chunk in chunks if chunk.total_uncompressed_size < 4 * group.num_rows
        }
        return small & {field.name for field in self.schema if field.type == pa.string()}

    def _opened(self, coded: Sequence[str] = ()) -> Iterator[tuple[File, parquet.ParquetFile]]:
        for file in self._files.members:
            source = pa.BufferReader(self._contents[file]) if self._contents else file.path
            own = coded and [name for name in coded if name in parquet.read_schema(source).names]
            with parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", read_dictionary=own) as opened:
                yield file, opened

    def _column(
        self, batch: pa.RecordBatch, stored: pa.Schema, file: File, field: pa.Field, coded: bool
    ) -> pa.Array:
        """It may come from the file's folders, or be one that only other files have."""
        if field.name in file.partitions or field.name not in stored.names:
            text = pa.scalar(file.partitions.get(field.name) or None, pa.string())
            cells = (
                pa.repeat(text.cast(field.type), len(batch))
                if text.is_valid
                else pa.nulls(len(batch), field.type)
            )
        elif (cells := batch[field.name]).type != (_CODED_TEXT if coded else field.type):
            cells = _in_spark_type(pa.chunked_array([cells.cast(stored.field(field.name).type)]))
            cells = pa.concat_tables(
                [pa.schema([field]).empty_table(), pa.table({field.name: cells})],
                promote_options="permissive",
            )[0].combine_chunks()
        return cells.dictionary_encode() if coded else cells


def read_parquet(
    files: Files, options: ReadOptions, contents: Mapping[File, bytes] | None = None
) -> ArrowInput:
    """`contents` are given where the files came out of a zip, or where Spark's own reader has refused them.

    Such files get the types and row numbers of a pandas frame, on both engines.
    """
    opened = ParquetFiles(files, contents)
    empty = opened.schema.append(pa.field(POSITION, pa.int64())).empty_table()
    *columns, positions = pa.concat_tables([empty, *opened.batches()]).columns
    header, columns = _with_fields(pa.table(columns, opened.schema.names))
    if opened.has_spark_types:
        source = ArrowInput.of_columns(columns, header, Spelling(options), positions.to_numpy())
    else:
        source = from_columns(header, columns, Spelling(options))
    source.rows_by_file = {file.label: rows for file, rows in opened.rows.items()}
    return source


def stream_parquet(files: Files, options: ReadOptions) -> StreamedInput:
    opened = ParquetFiles(files)
    header, empty = _with_fields(opened.schema.empty_table())
    schema = pa.table([*empty, pa.array([], pa.int64())], [*plain_names(len(empty)), POSITION]).schema
    # The stored column that holds each one, which for a field is a struct.
    outer = [
        *opened.schema.names,
        *(x.name for x in opened.schema for _ in _fields(x.name, pa.chunked_array([], x.type))),
    ]

    def scan(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        wanted = {outer[place] for place, plain in enumerate(schema.names[:-1]) if plain in names}
        plain = [name for name, stored in zip(schema.names, outer, strict=False) if stored in wanted]
        for batch in opened.batches(wanted):
            *columns, positions = batch.columns
            columns = _with_fields(pa.table(columns, batch.column_names[:-1]))[1]
            yield from pa.table([*columns, positions], [*plain, POSITION]).to_batches()

    return StreamedInput(scan, schema, sum(opened.rows.values()), header=header, spelling=Spelling(options))


def noted_types(file: File) -> dict[str, pa.DataType]:
    """What pandas or Arrow noted in a local file. Spark sees neither zones nor the units of durations."""
    with suppress(OSError, pa.ArrowException):
        schema = parquet.read_schema(file.path) if isinstance(file.path, Path) else []
        return {field.name: field.type for field in schema}
    return {}


def stored_zones(file: File) -> dict[str, str]:
    return {name: kind.tz for name, kind in noted_types(file).items() if getattr(kind, "tz", None)}


def _spark_would_refuse(stored: Iterable[pa.Schema], in_spark_types: Iterable[pa.Schema]) -> bool:
    """It refuses nanoseconds, times of day, UUIDs, names that differ only in case, and varying types."""
    kinds = {kind for schema in stored for kind in schema.types}
    columns = {(field.name, field.type) for schema in in_spark_types for field in schema}
    return len({name.lower() for name, _ in columns}) < len(columns) or any(
        pa.types.is_time(kind) or is_uuid(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns")
        for kind in kinds
    )


def _stored_schema(opened: parquet.ParquetFile) -> pa.Schema:
    """Spark writes instants as INT96, which Arrow takes for clock readings, and intervals as integers."""
    kinds = {
        column.path: pa.timestamp("us", "UTC") for column in opened.schema if column.physical_type == "INT96"
    }
    noted = (opened.schema_arrow.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata", "{}")
    for field in json.loads(noted).get("fields", ()):
        if re.match("interval (day|hour|minute|second)", str(field["type"])):
            kinds[field["name"]] = pa.duration("us")
    return pa.schema((field.name, kinds.get(field.name, field.type)) for field in opened.schema_arrow)


def _in_spark_types(rows: pa.Table) -> pa.Table:
    return pa.table([*map(_in_spark_type, rows.columns)], names=rows.column_names)


def _in_spark_type(column: pa.ChunkedArray) -> pa.Array:
    cells = column.combine_chunks()
    if isinstance(cells, pa.ExtensionArray) and not is_uuid(cells.type):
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
