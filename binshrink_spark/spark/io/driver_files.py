"""Files that the driver reads: workbooks, and text that is small or too untidy for Spark's reader."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from binshrink_spark.core.errors import InputError
from binshrink_spark.options.reading import ReadOptions
from binshrink_spark.spark.io import frames
from binshrink_spark.spark.io.decoding import decode
from binshrink_spark.spark.io.grid import Grid, find_grid, guess_delimiter, split_rows
from binshrink_spark.spark.io.header import Header, folded
from binshrink_spark.spark.io.source import Source
from binshrink_spark.spark.io.spelling import Census, Spelling
from binshrink_spark.spark.io.workbook import sheet_rows

# A file's name for messages, its bytes, and the columns that its folders hold.
Content = tuple[str, bytes, dict[str, str]]


def read_grids(
    contents: Sequence[Content], workbook: bool, options: ReadOptions, spark: SparkSession
) -> Source:
    notes: list[str] = []
    grids = {}
    for label, data, partitions in contents:
        if workbook:
            grid = find_grid(sheet_rows(data, label, options.sheet, notes), label, options, notes)
        else:
            text = decode(data, label, options.encoding, notes)
            delimiter = options.delimiter or guess_delimiter(text)
            grid = find_grid(list(split_rows(text, delimiter, label)), label, options, notes)
            grid.delimiter = delimiter
        for name, value in partitions.items():
            if name not in grid.names:
                grid.names.append(name)
                for row in grid.rows:
                    row.append(value)
        grids[label] = grid
    first = next(iter(grids.values()))
    rows = [row for label, grid in grids.items() for row in _aligned(grid, first.names, label)]
    columns = [pa.array([row[i] or None for row in rows], pa.string()) for i in range(len(first.names))]
    return from_columns(Header(first.names), columns, Spelling(options, first.delimiter), notes, spark)


def _aligned(grid: Grid, names: list[str], label: str) -> list[list[str]]:
    """A file's rows in the first file's order of columns."""
    own, wanted = list(map(folded, grid.names)), list(map(folded, names))
    if own == wanted:
        return grid.rows
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise InputError(
            f"{label} has the columns {grid.names}, but the first file has {names}. "
            "Give the files the same columns, or pick some with a glob."
        )
    order = [own.index(name) for name in wanted]
    return [[row[i] for i in order] for row in grid.rows]


def read_json(contents: Sequence[Content], options: ReadOptions, spark: SparkSession) -> Source:
    notes: list[str] = []
    records = [
        record | {name: value or None for name, value in partitions.items() if name not in record}
        for label, data, partitions in contents
        for record in _records(decode(data, label, options.encoding, notes), label)
    ]
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise InputError(f"{contents[0][0]} holds no records. It needs one JSON object on each line.")
    columns = [
        frames.arrow_column(pd.Series([row.get(name) for row in records], dtype=object)) for name in names
    ]
    return from_columns(Header(names), columns, Spelling(options), notes, spark)


def _records(text: str, label: str) -> Iterator[dict[str, Any]]:
    """The objects of JSON Lines, or of an array."""
    decoder, end = json.JSONDecoder(), 0
    while (start := _after_space(text, end)) < len(text):
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {error.lineno} of {label} is not JSON ({error.msg}). Correct it."
            ) from None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                line = text.count("\n", 0, start) + 1
                raise InputError(f"Line {line} of {label} is not a JSON object. Each row must be one.")
            yield record


def _after_space(text: str, place: int) -> int:
    while place < len(text) and text[place].isspace():
        place += 1
    return place


def read_pandas(frame: pd.DataFrame, options: ReadOptions, spark: SparkSession) -> Source:
    names = [str(name) for name in frame.columns]
    if not names:
        raise InputError("The pandas frame has no columns. It needs at least the successes.")
    levels = {
        str(name): i
        for i, name in enumerate(frame.index.names)
        if name is not None and str(name) not in names
    }
    values = [column for _, column in frame.items()] + [
        frame.index.get_level_values(i) for i in levels.values()
    ]
    columns = [frames.arrow_column(column) for column in values]
    source = from_columns(Header(names, list(levels)), columns, Spelling(options), [], spark)
    source.pandas_index = frame.index
    return source


def from_columns(
    header: Header, columns: list[pa.Array], spelling: Spelling, notes: list[str], spark: SparkSession
) -> Source:
    for name, column in zip(header.names, columns, strict=False):
        if column.type == pa.string():
            spelling.censuses[name] = Census.of(column.to_pylist())
    return Source(frames.to_spark(columns, spark), header, spelling, notes)
