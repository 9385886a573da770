"""The inputs that are read in this process, by the memory engine or for Spark."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header
from binshrink_spark.io.arrow import arrow_column, pandas_columns
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.columns.rounded_keys import rounding_warnings
from binshrink_spark.io.columns.source import PEEK_ROWS, are_words
from binshrink_spark.io.columns.spelling import ShapeCounts, Spelling
from binshrink_spark.io.exports.decoding import decode
from binshrink_spark.io.exports.exports import read_exports
from binshrink_spark.io.exports.totals import SummaryRows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File
from binshrink_spark.io.reading.nested import check_keys, count_paths

_NOT_SPACE = re.compile(r"\S")


def read_contents(contents: Mapping[File, bytes], kind: str, options: ReadOptions) -> MemorySource:
    if kind == "json":
        return _read_json(contents, options)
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


def _read_json(contents: Mapping[File, bytes], options: ReadOptions) -> MemorySource:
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


def _records(text: str, label: str) -> Iterator[dict[str, Any]]:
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


def read_pandas(frame: pd.DataFrame, options: ReadOptions) -> MemorySource:
    if frame.columns.empty:
        raise InputError("The pandas frame has no columns. It needs at least the successes.")
    header, columns = pandas_columns(frame)
    source = from_columns(header, columns, Spelling(options))
    _warn_of_totals(frame, source, options)
    identity = {"kind": "pandas", "name": "pandas DataFrame", "rows": str(len(frame))}
    zones = {
        name: pa.array(cells.iloc[:0]).type.tz
        for name, cells in zip(header.known, columns, strict=True)
        if cells.dtype.kind == "M" and source.has_zone(name)
    }
    return replace(source, pandas_frame=frame, identity=identity, stored_zones=zones)


def _warn_of_totals(frame: pd.DataFrame, source: MemorySource, options: ReadOptions) -> None:
    """A frame that was read from an export may still hold its total. The caller's rows all stay."""
    summaries = SummaryRows(source.names, options, [])
    if not summaries.is_wanted:
        return
    file = summaries.excerpt("the frame", source.table.select(range(len(source.names))))
    places = file.kept
    summaries.take_totals(file)
    if file.left_out and not options.where:
        totals = file.named(places[~pd.Index(places).isin(file.kept)])
        source.note(f"{totals} may hold the sum of the others. If so, drop such rows.")


def from_columns(header: Header, columns: list[Any], spelling: Spelling) -> MemorySource:
    typed = [arrow_column(column) for column in columns]
    for name, cells in zip(header.known, typed, strict=True):
        # How any column spells its numbers or dates may settle a doubt about another. Words settle nothing.
        if cells.type == pa.string() and (
            len(cells) <= PEEK_ROWS or not are_words(ShapeCounts.of(cells[:PEEK_ROWS]))
        ):
            spelling.columns[name] = ShapeCounts.of(cells)
    for place in header.places(spelling.options.key_columns):
        if typed[place].type == pa.string() or pa.types.is_floating(typed[place].type):
            keys = typed[place].unique().drop_null().to_numpy(zero_copy_only=False).tolist()
            spelling.notes += rounding_warnings(header.known[place], keys)
    return MemorySource.of_columns(typed, header, spelling)
