"""The rows of data in CSV files or workbooks, without their titles, totals and footnotes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import folded, plain_names
from binshrink_spark.base.sums import sum_by
from binshrink_spark.io.arrow import encoded
from binshrink_spark.io.exports import regular_rows
from binshrink_spark.io.exports.decoding import decode
from binshrink_spark.io.exports.grid import find_header, find_table, guess_delimiter, split_rows, tidy_name
from binshrink_spark.io.exports.totals import EDGE, RUN_ROWS, RUNS, Cells, Excerpt, SummaryRows
from binshrink_spark.io.exports.workbook import sheet_rows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File

SNIFFED_CHARACTERS = 2**22  # from which the delimiter is guessed


class Exports(NamedTuple):
    names: list[str]
    tables: dict[str, pa.Table]  # of text, by the label of their file
    delimiter: str | None


@dataclass
class _Sheet:
    """A file's table. Of a long file, `rows` hold only the two ends, and the rest is in `middle`."""

    names: list[str]
    rows: list[Cells]
    delimiter: str | None
    middle: pa.Table
    tail_rows: int = 0  # how many of the rows follow the middle


def read_exports(
    contents: Mapping[File, bytes], kind: str, options: ReadOptions, notes: list[str]
) -> Exports:
    noted = len(notes)
    for uses_arrow in (True, False):
        del notes[noted:]
        sheets = {
            file.label: _sheet(file, contents[file], kind, options, notes, uses_arrow) for file in contents
        }
        first = next(iter(sheets.values()))
        sheets = {label: _aligned(sheet, first.names, label) for label, sheet in sheets.items()}
        if tables := _without_summaries(sheets, SummaryRows(first.names, options, notes)):
            break
    return Exports(first.names, tables, first.delimiter)


def _sheet(
    file: File, data: bytes, kind: str, options: ReadOptions, notes: list[str], uses_arrow: bool
) -> _Sheet:
    sheet = None
    if kind == "xlsx":
        delimiter, rows = None, sheet_rows(data, file.label, options, notes)
    else:
        text = decode(data, file.label, options.encoding, notes)
        delimiter = options.delimiter or guess_delimiter(text[:SNIFFED_CHARACTERS], options.summed_columns)
        sheet = _long_sheet(text, delimiter, file.label, options, notes) if uses_arrow else None
        rows = [] if sheet else list(split_rows(text, delimiter, file.label))
    if sheet is None:
        names, table = find_table(rows, file.label, options, notes)
        sheet = _Sheet(names, table, delimiter, _as_table([], len(names)))
    added = {name: value for name, value in file.partitions.items() if name not in sheet.names}
    names = [*sheet.names, *added]
    folders = (pa.repeat(value, len(sheet.middle)) for value in added.values())
    middle = pa.table([*sheet.middle.columns, *folders], names=plain_names(len(names)))
    return replace(sheet, names=names, rows=[[*row, *added.values()] for row in sheet.rows], middle=middle)


class _Placeholder(str):
    """A cell of the one row that stands in for a file's middle."""


def _long_sheet(
    text: str, delimiter: str, label: str, options: ReadOptions, notes: list[str]
) -> _Sheet | None:
    """None where only a look at every row can tell what the data are."""
    sections = regular_rows.split_sections(text, delimiter, label)
    if sections is None or (options.header_row or 0) >= regular_rows.END_LINES:
        return None
    head, middle, tail = sections
    header, _ = find_header([row for row in head if any(row[1])], label, options, [])
    if len(header) != middle.num_columns or regular_rows.has_row(middle, header):
        return None
    # The rules see the middle as one row that holds its sums.
    counts = SummaryRows(list(map(tidy_name, header)), options, []).counts
    stand_in = [cells[0].as_py() for cells in middle.columns]
    for place in counts:
        stand_in[place] = f"{regular_rows.amounts(middle[place]).sum():.4f}"
    own_notes: list[str] = []
    ends = [*head, (head[-1][0] + 1, list[str](map(_Placeholder, stand_in))), *tail]
    names, rows = find_table(ends, label, options, own_notes)
    places = [place for place, row in enumerate(rows) if isinstance(row[0], _Placeholder)]
    if len(names) != len(header) or not places or not 2 * EDGE < places[0] < len(rows) - 2 * EDGE:
        return None
    notes += own_notes
    del rows[places[0]]
    return _Sheet(names, rows, delimiter, middle, len(rows) - places[0])


def _aligned(sheet: _Sheet, names: list[str], label: str) -> _Sheet:
    """A file's table in the first file's order of columns."""
    own, wanted = list(map(folded, sheet.names)), list(map(folded, names))
    if own == wanted:
        return sheet
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise InputError(
            f"{label} has the columns {sheet.names}, but the first file has {names}. "
            "Give the files the same columns, or pick some with a glob."
        )
    order = [own.index(name) for name in wanted]
    middle = sheet.middle.select(order).rename_columns(sheet.middle.column_names)
    return replace(sheet, rows=[[row[i] for i in order] for row in sheet.rows], middle=middle)


def _without_summaries(sheets: Mapping[str, _Sheet], summaries: SummaryRows) -> dict[str, pa.Table]:
    """Each file's data. It is empty where the rules must see every row to judge them."""
    width = len(summaries.names)
    tables = {label: _joined(sheet, width) for label, sheet in sheets.items()}
    if not summaries.is_wanted:
        return tables
    tallies = {label: regular_rows.tallies(sheet.middle, summaries.counts) for label, sheet in sheets.items()}
    unseen: dict[int, Array] = {}
    if len(summaries.counts) > 1 and any(map(len, tallies.values())):
        if _has_a_value_with_half(pa.concat_tables(tables.values()), summaries):
            return {}
        for column in summaries.labels:
            marked = (tallies[x][regular_rows.stand_for_all(sheets[x].middle[column])] for x in sheets)
            unseen[column] = np.concatenate(list(marked)).sum(axis=0)
    files = [Excerpt(label, sheet.rows, tallies[label].sum(axis=0)) for label, sheet in sheets.items()]
    openings = [Excerpt(label, _as_rows(tables[label][:RUN_ROWS])) for label in list(tables)[:RUNS]]
    repeating = summaries.take_others(
        files, unseen, openings, files[0].label if len(files) == 1 else "the input"
    )
    for file in files:
        rows = sheets[file.label].rows
        start = next((place for place, row in enumerate(rows) if file.rows and row is file.rows[0]), 0)
        table = tables[file.label].slice(start, len(tables[file.label]) - len(file.left_out))
        for column in repeating:
            table = table.filter(pa.array(~regular_rows.stand_for_all(table[column])))
        tables[file.label] = table
    return tables


def _has_a_value_with_half(table: pa.Table, summaries: SummaryRows) -> bool:
    """Whether a label other than All may mark totals, since its rows hold half of every count."""
    counts = regular_rows.tallies(table, summaries.counts)[:, 1:]
    half = counts.sum(axis=0) / 2
    slack = np.where((counts % 1 == 0).all(axis=0), 0, 0.01 * half)
    for column in summaries.labels:
        codes, labels = encoded(table[column])
        halves = labels.take(
            np.flatnonzero((abs(sum_by(codes, counts.T, len(labels)) - half) <= slack).all(axis=1))
        )
        if half.any() and len(halves) and not regular_rows.stand_for_all(halves).any():
            return True
    return False


def _joined(sheet: _Sheet, width: int) -> pa.Table:
    cut = len(sheet.rows) - sheet.tail_rows
    return pa.concat_tables(
        [_as_table(sheet.rows[:cut], width), sheet.middle, _as_table(sheet.rows[cut:], width)]
    )


def _as_table(rows: list[Cells], width: int) -> pa.Table:
    columns = [pa.array([row[place] for row in rows], pa.string()) for place in range(width)]
    return pa.table(columns, names=plain_names(width))


def _as_rows(table: pa.Table) -> list[Cells]:
    return list(map(list, zip(*(cells.to_numpy().tolist() for cells in table.columns), strict=True)))
