"""Finding the table in the rows of a text file or a sheet: its delimiter, header and footnotes."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from io import StringIO
from itertools import islice, pairwise, takewhile

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.names import folded
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, shape_of
from binshrink_spark.io.exports.totals import EDGE, Excerpt, SummaryRows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.writing.cells import unguarded

DELIMITERS = "\t;|,"
SNIFFED_ROWS = 200
# A row's number in its file, counted from 1, and its cells.
Row = tuple[int, list[str]]


def guess_delimiter(text: str, wanted: Collection[str] = ()) -> str:
    """The delimiter that sets the `wanted` names apart, and cuts the most rows into equally many cells."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]

    def fit(delimiter: str) -> tuple[int, int, int]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows.extend(islice(csv.reader(StringIO(text, newline=""), delimiter=delimiter), SNIFFED_ROWS))
        cut = [cells for cells in rows if len(cells) > 1]
        even = max(((count, width) for width, count in Counter(map(len, cut)).items()), default=(0, 0))
        return max((_named(cells, wanted) for cells in cut), default=0), *even

    best = max(DELIMITERS, key=fit)
    return best if any(fit(best)) else ","


def split_rows(text: str, delimiter: str, label: str) -> Iterator[Row]:
    """The rows of CSV text. Spaces around a cell are padding, unless they are inside its quotes."""
    cut, pad = re.escape(delimiter), "[" + " \t\u00a0".replace(delimiter, "") + "]"
    if re.search(rf"{pad}(?:[{cut}\r\n]|$)|[{cut}\r\n]{pad}", text):
        cell = rf'(?<![^{cut}\r\n]){pad}*("(?:[^"]|"")*+"|[^{cut}\r\n]*?){pad}*(?![^{cut}\r\n])'
        text = re.sub(cell, r"\1", text)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = csv.reader(StringIO(text, newline=""), delimiter=delimiter, strict=True)
    line, guarded = 1, "'" in text
    try:
        for cells in reader:
            yield line, [unguarded(cell) for cell in cells] if guarded else cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {label} has a quote that does not close at the end of its cell. "
            'Close it, and write a quote inside a quoted cell twice ("").'
        ) from None


def find_table(
    rows: Sequence[Row], label: str, options: ReadOptions, notes: list[str]
) -> tuple[list[str], list[list[str]]]:
    """The column names and the rows of data."""
    filled = [row for row in rows if any(row[1])]
    names, start = find_header(filled, label, options, notes)
    gaps = {after[0] for before, after in pairwise(rows) if not any(before[1])}
    body = filled[start:]
    if (end := _end_of_table(body, names, gaps, label, options)) < len(body):
        notes.append(
            f"{label} holds several tables, and those from row {body[end][0]} on were left out. "
            "See --header-row."
        )
        # The file goes on, so a short row here is a remark, and was not cut off.
        body = body[:end]
        gaps |= {line for line, cells in body[-EDGE:] if not _has_values(cells)}
    # Joined exports repeat their header.
    body = [row for row in body if not _repeats_header(row[1], names)]
    counts = SummaryRows(list(map(tidy_name, names)), options, notes).counts
    if footnotes := count_footnotes(
        [cells for _, cells in body], _extent(names), counts, [n in gaps for n, _ in body]
    ):
        notes.append(f"The rows of {label} from row {body[-footnotes][0]} on were left out as footnotes.")
        del body[-footnotes:]

    kept = [i for i, name in enumerate(names) if name or any(any(cells[i : i + 1]) for _, cells in body)]
    columns, width = [tidy_name(names[i]) for i in kept], len(names)
    table = [[cells[i] if i < len(cells) else "" for i in kept] + cells[width:] for _, cells in body]
    file = Excerpt(label, table)
    SummaryRows(columns, options, notes).take_totals(file)
    for (line, cells), row in zip(body, table, strict=True):
        if (len(cells) < _extent(names) or _extent(cells) > width) and row not in file.left_out:
            raise InputError(
                f"Line {line} of {label} has {counted(len(cells), 'cell')}, but the header has {width}. "
                "Put quotes around cells that hold the delimiter, or set --delimiter or --header-row."
            )
    return columns, [row[: len(kept)] for row in file.rows]


def _repeats_header(cells: list[str], names: list[str]) -> bool:
    return [cells[0].lstrip("\ufeff"), *cells[1:]] == names


def _end_of_table(body: list[Row], names: list[str], gaps: set[int], label: str, options: ReadOptions) -> int:
    """Where another table begins: after an empty row, with any titles, then names, and values below them."""
    wanted = options.summed_columns
    for start in (place for place, (line, _) in enumerate(body) if place and line in gaps):
        titles = len(list(takewhile(lambda row: _extent(row[1]) == 1, body[start : start + EDGE])))
        if len(top := body[start + titles : start + titles + 2]) < 2:
            continue
        (line, header), (_, first) = top
        is_header = all(shape_of(cell) == "text" for cell in header[1 : _extent(header)]) and _has_values(
            first
        )
        is_set_apart = titles or _extent(header) != _extent(names) or _named(header, filter(None, names))
        if not is_header or not is_set_apart or (not titles and _repeats_header(header, names)):
            continue
        if not options.header_row and _named(header, wanted) >= _named(names, wanted):
            raise InputError(
                f"{label} holds several tables, and the one whose header is in row {line} could also be "
                "meant. Pick one by its --header-row, or save them as separate files."
            )
        return start
    return len(body)


def tidy_name(cell: str) -> str:
    return " ".join(cell.splitlines()).strip()


def find_header(
    filled: Sequence[Row], label: str, options: ReadOptions, notes: list[str]
) -> tuple[list[str], int]:
    """The header's cells, and where the data begin among the rows that are not empty."""
    if not filled:
        raise InputError(f"{label} is empty. It needs a row of column names, and data below it.")
    if options.header_row == 0:
        return [f"column_{place}" for place, _ in enumerate(filled[0][1], 1)], 0
    if options.header_row:
        place = next((place for place, (line, _) in enumerate(filled) if line == options.header_row), None)
        if place is None:
            raise InputError(f"Row {options.header_row} of {label} is empty. Check --header-row.")
        return filled[place][1], place + 1
    first = [cells for _, cells in filled[:SNIFFED_ROWS]]
    place = _named_row(first, options.summed_columns)
    if place is None:
        place = _first_full_row(first)
    if place and not filled[place - 1][1][0].startswith("sep="):
        notes.append(
            f"What is above row {filled[place][0]} of {label} was left out as a title. See --header-row."
        )
    return filled[place][1], place + 1


def _named(cells: list[str], wanted: Iterable[str]) -> int:
    return len({*map(folded, wanted)} & {folded(cell.strip().strip('"')) for cell in cells})


def _named_row(first: list[list[str]], wanted: Collection[str]) -> int | None:
    """The row with the most of the wanted names. A title may list them too, but has no values below it."""

    def likeness(place: int) -> tuple[int, bool, int]:
        cells, below = first[place], first[place + 1 : place + 2]
        under = [
            cell for row in below for name, cell in zip(cells, row, strict=False) if _named([name], wanted)
        ]
        return _named(cells, wanted), _has_counts(under), _extent(cells)

    place = max(range(len(first)), key=likeness)
    return place if likeness(place)[0] else None


def _first_full_row(first: list[list[str]]) -> int:
    """The first row that is about as full as the table is wide. A wide row counts for more than a title."""
    _, usual = max((rows * extent**2, extent) for extent, rows in Counter(map(_extent, first)).items())
    width = sum(any(any(cells[i : i + 1]) for cells in first) for i in range(usual))

    def is_wide(cells: list[str]) -> bool:
        return _extent(cells) >= usual and 2 * sum(map(bool, cells)) >= width

    place = next((place for place, cells in enumerate(first) if is_wide(cells)), 0)
    # Numbers under a shorter row of words are ragged data, and no header under a title.
    if place and _has_values(first[place]) and not _has_values(first[place - 1]):
        return place - 1 if _extent(first[place - 1]) > 1 else place
    return place


def _has_values(cells: list[str]) -> bool:
    return any(shape_of(cell) in NUMBERS | DATES for cell in cells)


def _has_counts(cells: list[str]) -> bool:
    return any(shape_of(cell) in NUMBERS | {"boolean", "letter"} for cell in cells)


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    extent = len(cells)
    while extent and not cells[extent - 1]:
        extent -= 1
    return extent


def count_footnotes(body: list[list[str]], width: int, counts: list[int], gaps: list[bool] | None) -> int:
    """How many of the last rows are notes, not data. `gaps` says which follow an empty row, if known."""

    def has_counts(cells: list[str]) -> bool:
        return _has_counts([cells[i] for i in counts if i < len(cells)])

    def is_labelled(cells: list[str]) -> bool:
        if cells[0].endswith(":"):
            return _extent(cells) < width or not has_counts(cells)
        is_remark = _extent(cells) == 1 and bool(re.search(r": |^[©*]|^# |^```", cells[0]))
        return is_remark and (len(cells) < width or width > 2)

    def is_unlike_data(cells: list[str]) -> bool:
        if gaps is None:
            return is_labelled(cells) or (bool(counts) and len(cells) < width and not has_counts(cells))
        is_sparse = len(cells) < width or sum(map(bool, cells)) == 1 < width
        is_misfit = bool(counts) and (len(cells) > width or _extent(cells) <= 2) and not has_counts(cells)
        return is_labelled(cells) or is_sparse or is_misfit

    labelled, unlike = (len(list(takewhile(test, body[::-1]))) for test in (is_labelled, is_unlike_data))
    # One short row, with no empty row above it, may have been cut off.
    apart = (count for count in range(unlike, 0, -1) if (count > 1 if gaps is None else gaps[-count]))
    found = max(labelled, next(apart, 0))
    return found if found < len(body) else 0
