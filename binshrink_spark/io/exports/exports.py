"""The rows of data in CSV files or workbooks, without their titles, totals and footnotes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header, folded, plain_names
from binshrink_spark.io.exports.decoding import decode
from binshrink_spark.io.exports.grid import find_table, guess_delimiter
from binshrink_spark.io.exports.rows import check_quotes, split_rows
from binshrink_spark.io.exports.totals import SMALLEST_SUM, SummaryRows, amounts
from binshrink_spark.io.exports.workbook import EVERY_SHEET, sheet_rows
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
            own = _sheets(data, file.label, options, notes)
        else:
            text = decode(data, file.label, options.encoding, notes)
            delimiter = options.delimiter or guess_delimiter(text, options)
            check_quotes(text, delimiter, file.label)
            own = {file.label: find_table(split_rows(text, delimiter), file.label, options, notes)}
            delimiters.append(delimiter)
        for label, table in own.items():
            for name, value in file.partitions.items():
                if name not in table.column_names:
                    table = table.append_column(name, pa.repeat(value, len(table)))
            tables[label] = table

    names = next(iter(tables.values())).column_names
    summaries = SummaryRows(names, options, notes)
    files = [summaries.excerpt(label, _aligned(table, names, label)) for label, table in tables.items()]
    summaries.take_all(files, files[0].label if len(files) == 1 else "the input")
    return Exports(names, {file.label: file.data for file in files}, next(iter(delimiters), None))


def _sheets(data: bytes, label: str, options: ReadOptions, notes: list[str]) -> dict[str, pa.Table]:
    """Another sheet with the job's columns may go on where the first ends, or repeat a part of it."""
    sheets = sheet_rows(data, label, options, notes)
    labels = {name: f"sheet {name!r} of {label}" if len(sheets) > 1 else label for name in sheets}
    tables = {labels[name]: find_table(rows, labels[name], options, notes) for name, rows in sheets.items()}
    if len(sheets) == 1 or options.sheet == EVERY_SHEET:
        return tables
    sums = [
        np.sort([amounts(table[i]).sum() for i in Header(table.column_names).places(options.summed_columns)])
        for table in tables.values()
    ]
    # Equal sums show the same data, unless the sums are small or only those of one column.
    is_telling = len(sums[0]) > 1 and sums[0].max() >= SMALLEST_SUM
    longest, *others = sheets
    if not (is_telling and all(np.array_equal(own, sums[0]) for own in sums)):
        raise InputError(
            f"The sheets {list(sheets)} of {label} all have the named columns. Pick one with --sheet, or "
            f"read them as one table with --sheet '{EVERY_SHEET}'."
        )
    notes.append(f"Sheet {longest!r} of {label} was read, and not {others}, with the same sums. See --sheet.")
    return {label: tables[labels[longest]]}


def _aligned(table: pa.Table, names: list[str], label: str) -> pa.Table:
    """A file's table in the first file's order of columns."""
    own, wanted = list(map(folded, table.column_names)), list(map(folded, names))
    if own != wanted:
        if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
            raise InputError(
                f"{label} has the columns {table.column_names}, but the first file has {names}. "
                "Give the files the same columns, or pick some with a glob. Of a zip, only the files that "
                "have the named counts, keys and times are read."
            )
        table = table.select([own.index(name) for name in wanted])
    return table.rename_columns(plain_names(len(names)))
