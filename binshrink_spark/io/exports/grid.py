"""Finding the table in the rows of a text file or a sheet: its delimiter, header and footnotes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.names import folded
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, shape_of
from binshrink_spark.io.exports.rows import Cells, RaggedRows, split_rows
from binshrink_spark.io.exports.totals import EDGE, RUN_ROWS, SummaryRows
from binshrink_spark.io.options import ReadOptions

DELIMITERS = "\t;|,"
SNIFFED_ROWS = 200


def guess_delimiter(text: str, options: ReadOptions) -> str:
    """The delimiter that sets the counts' names apart, and cuts the most rows into equally many cells."""
    head = "".join(text[: 2**22].splitlines(keepends=True)[:SNIFFED_ROWS])
    if declared := re.match(r'"?sep=(.)"?[\r\n]', head):
        return declared[1]

    def fit(delimiter: str) -> tuple[int, int, int]:
        cut = [cells for cells in split_rows(head, delimiter).first(SNIFFED_ROWS) if len(cells) > 1]
        even = max(((count, width) for width, count in Counter(map(len, cut)).items()), default=(0, 0))
        return max((_named(cells, options.summed_columns) for cells in cut), default=0), *even

    best = max(DELIMITERS, key=fit)
    return best if any(fit(best)) else ","


def find_table(rows: RaggedRows, label: str, options: ReadOptions, notes: list[str]) -> pa.Table:
    """The rows of data, as text under the header's names."""
    is_filled = rows.extents > 0
    filled, gaps = rows.take(is_filled), np.r_[False, ~is_filled][:-1][is_filled]
    header, start = find_header(filled, label, options, notes)
    body, gaps = filled.take(np.s_[start:]), gaps[start:]
    if (end := _end_of_table(body, header, gaps, label, options)) < len(body):
        notes.append(
            f"{label} holds several tables, and those from row {body.lines[end]} on were left out. "
            "See --header-row."
        )
        # The file goes on, so a short row here is a remark, and was not cut off.
        body, gaps = body.take(np.s_[:end]), gaps[:end]
        gaps[-EDGE:] |= [not _has_values(body[place]) for place in range(end)[-EDGE:]]
    # Joined exports repeat their header.
    is_header = _repeats_header(body, header)
    body, gaps = body.take(~is_header), gaps[~is_header]
    names = list(map(tidy_name, header))
    counts = SummaryRows(names, options, notes).counts
    if footnotes := count_footnotes(body, _extent(header), counts, gaps):
        notes.append(f"The rows of {label} from row {body.lines[-footnotes]} on were left out as footnotes.")
        body = body.take(np.s_[:-footnotes])

    columns = [i for i, name in enumerate(header) if name or pc.any(pc.not_equal(body.column(i), "")).as_py()]
    names, table = [names[i] for i in columns], body.table(columns)
    misfits = np.flatnonzero((body.widths < _extent(header)) | (body.extents > len(header)))
    summaries = SummaryRows(names, options, notes)
    file = summaries.excerpt(label, table, {place: body[place] for place in misfits[:RUN_ROWS]})
    summaries.take_totals(file)
    for place in np.intersect1d(misfits, file.kept, assume_unique=True)[:1]:
        raise InputError(
            f"Line {body.lines[place]} of {label} has {counted(len(body[place]), 'cell')}, but the header "
            f"has {len(header)}. Put quotes around cells that hold the delimiter, or set --delimiter or "
            "--header-row."
        )
    return file.data.rename_columns(names)


def _repeats_header(rows: RaggedRows, header: Cells) -> Array:
    first = pc.equal(pc.utf8_ltrim(rows.column(0), "\ufeff"), header[0]).to_numpy(zero_copy_only=False)
    repeats = first & (rows.extents == _extent(header))
    for place in range(1, len(header)):
        cells = rows.take(repeats).column(place)
        repeats[repeats.copy()] = pc.equal(cells, header[place]).to_numpy(zero_copy_only=False)
    return np.asarray(repeats)


def _end_of_table(body: RaggedRows, names: Cells, gaps: Array, label: str, options: ReadOptions) -> int:
    """Where another table begins: after an empty row, with any titles, then names, and values below them."""
    wanted, is_repeat = options.summed_columns, _repeats_header(body, names)
    for start in (np.flatnonzero(gaps[1:]) + 1).tolist():
        titles = len(list(takewhile(lambda extent: extent == 1, body.extents[start : start + EDGE])))
        if (top := start + titles) + 1 >= len(body) or is_repeat[start]:
            continue
        header = body[top]
        is_header = all(shape_of(cell) == "text" for cell in header[1 : _extent(header)])
        is_set_apart = titles or _extent(header) != _extent(names) or _named(header, filter(None, names))
        if not (is_header and is_set_apart and _has_values(body[top + 1])):
            continue
        if not options.header_row and _named(header, wanted) >= _named(names, wanted):
            raise InputError(
                f"{label} holds several tables, and the one whose header is in row {body.lines[top]} could "
                "also be meant. Pick one by its --header-row, or save them as separate files."
            )
        return int(start)
    return len(body)


def tidy_name(cell: str) -> str:
    return " ".join(cell.splitlines()).strip()


def find_header(filled: RaggedRows, label: str, options: ReadOptions, notes: list[str]) -> tuple[Cells, int]:
    """The header's cells, and where the data begin among the rows that are not empty."""
    if not len(filled):
        raise InputError(f"{label} is empty. It needs a row of column names, and data below it.")
    if options.header_row == 0:
        return [f"column_{place}" for place, _ in enumerate(filled[0], 1)], 0
    if options.header_row:
        for found in np.flatnonzero(filled.lines == options.header_row).tolist():
            return filled[found], found + 1
        raise InputError(f"Row {options.header_row} of {label} is empty. Check --header-row.")
    first = filled.first(SNIFFED_ROWS)
    place = _named_row(first, options.summed_columns)
    if place is None:
        place = _first_full_row(first)
    if place and not first[place - 1][0].startswith("sep="):
        notes.append(
            f"What is above row {filled.lines[place]} of {label} was left out as a title. See --header-row."
        )
    return first[place], place + 1


def names_in(rows: list[Cells], options: ReadOptions) -> int:
    """The most of the job's counts, keys and times that any of these rows names."""
    wanted = [*options.summed_columns, *options.identifying_columns]
    return max((_named(cells, wanted) for cells in rows), default=0)


def _named(cells: Cells, wanted: Iterable[str]) -> int:
    return len({*map(folded, wanted)} & {folded(cell.strip().strip('"')) for cell in cells})


def _named_row(first: list[Cells], wanted: Collection[str]) -> int | None:
    """The row with the most of the wanted names. A title may list them too, but has no values below it."""

    def likeness(place: int) -> tuple[int, bool, int]:
        cells, below = first[place], first[place + 1 : place + 2]
        under = [
            cell for row in below for name, cell in zip(cells, row, strict=False) if _named([name], wanted)
        ]
        return _named(cells, wanted), _has_counts(under), _extent(cells)

    place = max(range(len(first)), key=likeness)
    return place if likeness(place)[0] else None


def _first_full_row(first: list[Cells]) -> int:
    """The first row that is about as full as the table is wide. A wide row counts for more than a title."""
    _, usual = max((rows * extent**2, extent) for extent, rows in Counter(map(_extent, first)).items())
    width = sum(any(any(cells[i : i + 1]) for cells in first) for i in range(usual))

    def is_wide(cells: Cells) -> bool:
        return _extent(cells) >= usual and 2 * sum(map(bool, cells)) >= width

    place = next((place for place, cells in enumerate(first) if is_wide(cells)), 0)
    # Numbers under a shorter row of words are ragged data, and no header under a title.
    if place and _has_values(first[place]) and not _has_values(first[place - 1]):
        return place - 1 if _extent(first[place - 1]) > 1 else place
    return place


def _has_values(cells: Cells) -> bool:
    return any(shape_of(cell) in NUMBERS | DATES for cell in cells)


def _has_counts(cells: Cells) -> bool:
    return any(shape_of(cell) in NUMBERS | {"boolean", "letter"} for cell in cells)


def _extent(cells: Cells) -> int:
    """The number of cells up to the last that is filled."""
    extent = len(cells)
    while extent and not cells[extent - 1]:
        extent -= 1
    return extent


def count_footnotes(body: RaggedRows, width: int, counts: list[int], gaps: Array | None) -> int:
    """How many of the last rows are notes, not data. `gaps` says which follow an empty row, if known."""

    def has_counts(cells: Cells) -> bool:
        return _has_counts([cells[i] for i in counts if i < len(cells)])

    def is_labelled(cells: Cells) -> bool:
        if cells[0].endswith(":"):
            return _extent(cells) < width or not has_counts(cells)
        is_remark = _extent(cells) == 1 and bool(re.search(r": |^[©*]|^# |^```", cells[0]))
        return is_remark and (len(cells) < width or width > 2)

    def is_unlike_data(cells: Cells) -> bool:
        if gaps is None:
            return is_labelled(cells) or (bool(counts) and len(cells) < width and not has_counts(cells))
        is_sparse = len(cells) < width or sum(map(bool, cells)) == 1 < width
        is_misfit = bool(counts) and (len(cells) > width or _extent(cells) <= 2) and not has_counts(cells)
        return is_labelled(cells) or is_sparse or is_misfit

    labelled, unlike = (len(list(takewhile(test, reversed(body)))) for test in (is_labelled, is_unlike_data))
    # One short row, with no empty row above it, may have been cut off.
    apart = (count for count in range(unlike, 0, -1) if (count > 1 if gaps is None else gaps[-count]))
    found = max(labelled, next(apart, 0))
    return found if found < len(body) else 0
