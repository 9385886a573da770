"""The rows of data in CSV files or workbooks, without their titles, totals and footnotes."""

from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import folded, plain_names
from binshrink_spark.io.exports.decoding import decode
from binshrink_spark.io.exports.grid import find_table, guess_delimiter
from binshrink_spark.io.exports.rows import check_quotes, split_rows
from binshrink_spark.io.exports.totals import SummaryRows
from binshrink_spark.io.exports.workbook import sheet_rows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File


class Exports(NamedTuple):
    names: list[str]
    tables: dict[str, pa.Table]  # of text, by the label of their file
    delimiter: str | None


def read_exports(
    contents: Mapping[File, bytes], kind: str, options: ReadOptions, notes: list[str]
) -> Exports:
    tables, delimiters = {}, []
    for file, data in contents.items():
        if kind == "xlsx":
            rows = sheet_rows(data, file.label, options, notes)
        else:
            text = decode(data, file.label, options.encoding, notes)
            delimiter, width = guess_delimiter(text, options)
            check_quotes(text, delimiter, file.label)
            rows = split_rows(text, delimiter, width)
            delimiters.append(delimiter)
        table = find_table(rows, file.label, options, notes)
        for name, value in file.partitions.items():
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat(value, len(table)))
        tables[file.label] = table

    names = next(iter(tables.values())).column_names
    summaries = SummaryRows(names, options, notes)
    files = [summaries.excerpt(label, _aligned(table, names, label)) for label, table in tables.items()]
    label = files[0].label if len(files) == 1 else "the input"
    if not summaries.take_others(files, label):
        summaries.check(files, files, label)
    return Exports(names, {file.label: file.data for file in files}, next(iter(delimiters), None))


def _aligned(table: pa.Table, names: list[str], label: str) -> pa.Table:
    """A file's table in the first file's order of columns."""
    own, wanted = list(map(folded, table.column_names)), list(map(folded, names))
    if own != wanted:
        if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
            raise InputError(
                f"{label} has the columns {table.column_names}, but the first file has {names}. "
                "Give the files the same columns, or pick some with a glob."
            )
        table = table.select([own.index(name) for name in wanted])
    return table.rename_columns(plain_names(len(names)))
