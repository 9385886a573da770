"""The inputs that are read in this process, by the memory engine or for Spark."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import feather

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header
from binshrink_spark.io.arrow import arrow_column, as_pandas, pandas_columns
from binshrink_spark.io.columns.rounded_keys import check_keys_are_whole
from binshrink_spark.io.columns.similar_levels import MAX_LEVELS, similar_levels
from binshrink_spark.io.columns.source import PEEK_ROWS, are_words
from binshrink_spark.io.columns.spelling import ShapeCounts, Spelling
from binshrink_spark.io.exports.decoding import decode
from binshrink_spark.io.exports.exports import read_exports
from binshrink_spark.io.exports.totals import SummaryRows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File
from binshrink_spark.io.reading.decoded import frame_bytes
from binshrink_spark.io.reading.nested import check_keys, count_paths
from binshrink_spark.io.reading.opened import ArrowInput
from binshrink_spark.io.reading.sizes import InputSize, check_fits

_NOT_SPACE = re.compile(r"\S")


def read_contents(contents: Mapping[File, bytes], kind: str, options: ReadOptions) -> ArrowInput:
    if kind == "json":
        return _read_json(contents, options)
    if kind == "feather":
        return _read_feather(contents, options)
    notes: list[str] = []
    names, tables, delimiter = read_exports(contents, kind, options, notes)
    table = pa.concat_tables(tables.values())
    columns = [_empty_as_null(cells) for cells in table.columns]
    source = from_columns(Header(names), columns, Spelling(options, delimiter, notes=notes))
    return replace(source, rows_by_file={label: len(rows) for label, rows in tables.items()})


def _empty_as_null(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    # A fresh copy, since Arrow 14's `if_else` garbles text that is a slice of a longer array.
    whole = pa.concat_arrays([pa.array([], pa.string()), *cells.chunks])
    return pa.chunked_array([pc.if_else(pc.equal(whole, ""), None, whole)])


def _read_feather(contents: Mapping[File, bytes], options: ReadOptions) -> ArrowInput:
    frames = {}
    for file, data in contents.items():
        frame = as_pandas(feather.read_table(pa.BufferReader(data)))
        check_fits(InputSize(len(frame), frame_bytes(frame)), "Save it as Parquet, and use --engine spark.")
        folders = {name: value or None for name, value in file.partitions.items() if name not in frame}
        frames[file.label] = frame.assign(**folders)
    source = from_columns(*pandas_columns(pd.concat(frames.values(), ignore_index=True)), Spelling(options))
    return replace(source, rows_by_file={label: len(frame) for label, frame in frames.items()})


def _read_json(contents: Mapping[File, bytes], options: ReadOptions) -> ArrowInput:
    notes: list[str] = []
    by_file = {
        file.label: [
            record | {name: value or None for name, value in file.partitions.items() if name not in record}
            for record in _records(decode(data, file.label, options.encoding, notes), file.label)
        ]
        for file, data in contents.items()
    }
    records = [record for own in by_file.values() for record in own]
    label = next(iter(contents)).label
    if not any(records):
        raise InputError(f"{label} holds no records. It needs one JSON object on each line.")
    check_keys(count_paths(records, depth=1), len(records), label)
    header, columns = pandas_columns(pd.DataFrame(records, dtype=object))
    source = from_columns(header, columns, Spelling(options, notes=notes))
    return replace(source, rows_by_file={label: len(own) for label, own in by_file.items()})


def _records(text: str, label: str) -> Iterator[dict[str, object]]:
    """The objects of JSON Lines, or of an array."""
    decoder, end = json.JSONDecoder(), 0
    while opening := _NOT_SPACE.search(text, end):
        start = opening.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # A record that is cut short fails only on the next line.
            line = text.count("\n", 0, start) + 1 if text[start] == "{" else error.lineno
            raise InputError(f"Line {line} of {label} is not JSON ({error.msg}). Correct it.") from None
        except ValueError:
            line = text.count("\n", 0, start) + 1
            raise InputError(
                f"Line {line} of {label} has a number of thousands of digits. Correct it."
            ) from None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                line = text.count("\n", 0, start) + 1
                raise InputError(f"Line {line} of {label} is not a JSON object. Each row must be one.")
            yield record


def read_pandas(frame: pd.DataFrame, options: ReadOptions) -> ArrowInput:
    if frame.columns.empty:
        raise InputError("The frame has no columns. It needs at least the successes.")
    notes: list[str] = []
    header, columns = pandas_columns(frame)
    typed = [arrow_column(cells) for cells in columns]
    if len(kept := _rows_of_data(typed, header, frame.index, options, notes)) < len(frame):
        # Without the totals' labels, a column may have another type.
        frame, columns = frame.iloc[kept], [cells.iloc[kept] for cells in columns]
        typed = [arrow_column(cells) for cells in columns]
    source = from_columns(
        header, [pa.chunked_array([cells]) for cells in typed], Spelling(options, notes=notes)
    )
    identity = {"kind": "pandas", "name": "pandas DataFrame", "rows": str(len(frame))}
    zones = {
        name: pa.array(cells.iloc[:0]).type.tz
        for name, cells in zip(header.known, columns, strict=True)
        if cells.dtype.kind == "M" and getattr(source.column(name).type, "tz", None)
    }
    return replace(source, pandas_frame=frame, identity=identity, stored_zones=zones)


def _rows_of_data(
    columns: list[pa.Array], header: Header, index: pd.Index, options: ReadOptions, notes: list[str]
) -> Array:
    """The places of a frame's rows that are no totals. An index with no name may label these too."""
    levels = (index.get_level_values(place) for place, name in enumerate(index.names) if name is None)
    labels = [arrow_column(level) for level in levels if level.dtype.kind == "O"]
    names = [*header.known, *[""] * len(labels)]
    summaries = SummaryRows(names, options, notes)
    file = summaries.excerpt("the frame", pa.table([*columns, *labels], names=names))
    summaries.take_totals(file)
    summaries.take_all([file], file.label)
    return file.kept


def from_columns(header: Header, columns: list[Any], spelling: Spelling) -> ArrowInput:
    typed = [arrow_column(column) for column in columns]
    for name, cells in zip(header.known, typed, strict=True):
        # How any column spells its numbers or dates may settle a doubt about another. Words settle nothing.
        if cells.type == pa.string() and (
            len(cells) <= PEEK_ROWS or not are_words(ShapeCounts.of(cells[:PEEK_ROWS]))
        ):
            spelling.columns[name] = ShapeCounts.of(cells)
    keys = header.places(spelling.options.key_columns)
    for place in sorted({*keys, *header.places(spelling.options.category_columns)}):
        if typed[place].type == pa.string():
            levels = typed[place].unique()[: MAX_LEVELS + 2].to_pylist()
            spelling.notes += similar_levels(header.known[place], levels)
    check_keys_are_whole({header.known[place]: typed[place] for place in keys}, spelling.notes)
    return ArrowInput.of_columns(typed, header, spelling)
