"""The middle of a long CSV file, which Arrow reads many times faster than Python does.

Titles, totals and footnotes lie at a file's ends, so the rules that find them need only the sums of the rows
in between. Arrow takes those rows only if it is sure to read them as `grid.split_rows` would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import plain_names
from binshrink_spark.io.arrow import arrow_pattern, encoded
from binshrink_spark.io.exports.grid import SNIFFED_ROWS, Row, split_rows
from binshrink_spark.io.exports.totals import STANDS_FOR_ALL, amount

END_LINES = SNIFFED_ROWS + 100  # how many lines at each end of a file are left to Python
MIN_LINES = 1000  # in the middle, below which Arrow saves no time
_PADDING = " \t\u00a0"


class Sections(NamedTuple):
    head: list[Row]
    middle: pa.Table  # of text, with no nulls
    tail: list[Row]


def split_sections(text: str, delimiter: str, label: str) -> Sections | None:
    """None if the text is short, or if its middle is anything but full rows of one width."""
    start, end = 0, len(text)
    for _ in range(END_LINES):
        start, end = text.find("\n", start) + 1, text.rfind("\n", 0, max(end - 1, 0)) + 1
        if not 0 < start < end:
            return None
    if (lines := text.count("\n", start, end)) < MIN_LINES or not delimiter.isascii():
        return None
    try:
        head = list(split_rows(text[:start], delimiter, label))
        middle = _read_middle(text[start:end].encode(), delimiter, len(head[-1][1]))
        tail = [(END_LINES + lines + n, cells) for n, cells in split_rows(text[end:], delimiter, label)]
    except (InputError, pa.ArrowException):  # a cut may lie inside a quoted cell
        return None
    return None if middle is None else Sections(head, middle, tail)


def _read_middle(data: bytes, delimiter: str, width: int) -> pa.Table | None:
    padding = _PADDING.replace(delimiter, "")
    if not width or (b'"' in data and not _has_plain_quotes(data, delimiter, padding)):
        return None
    names = plain_names(width)
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    table = pa.table([pc.utf8_trim(cells, padding) for cells in table.columns], names=names)
    # An apostrophe may guard a formula, and a byte order mark shows where two exports were joined.
    is_marked = any(pc.any(pc.starts_with(cells, "'")).as_py() for cells in table.columns)
    return None if is_marked or "\ufeff".encode() in data or has_row(table, [""] * width) else table


def _has_plain_quotes(data: bytes, delimiter: str, padding: str) -> bool:
    """Whether quotes only enclose whole cells, none of which begins or ends with a space."""
    cut, edge = f"\\x{{{ord(delimiter):x}}}", f'(?:[^"{padding}]|"")'
    cell = rf'(?:"(?:{edge}(?:(?:[^"]|"")*{edge})?)?"|[^"{cut}\r\n]*)'
    whole = pa.array([data], pa.large_binary()).cast(pa.large_string())
    return bool(pc.match_substring_regex(whole, rf"^(?:{cell}[{cut}\r\n])*$")[0].as_py())


def has_row(table: pa.Table, cells: Sequence[str]) -> bool:
    for place, cell in enumerate(cells):
        table = table.filter(pc.equal(table[place], cell))
    return len(table) > 0


def amounts(cells: pa.Array | pa.ChunkedArray) -> Array:
    """`totals.amount` of each text."""
    codes, texts = encoded(cells)
    return np.array([amount(text or "") for text in texts.to_pylist()], float)[codes]


def tallies(table: pa.Table, counts: Sequence[int]) -> Array:
    """`SummaryRows.tallies` of the table's rows."""
    return np.column_stack([np.ones(len(table)), *(amounts(table[place]) for place in counts)])


def stand_for_all(cells: pa.Array | pa.ChunkedArray) -> Array:
    codes, texts = encoded(cells)
    return pc.match_substring_regex(texts, arrow_pattern(STANDS_FOR_ALL)).to_numpy(zero_copy_only=False)[
        codes
    ]
