"""The rows of a CSV file or a sheet as they stand, each with any number of cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import plain_names
from binshrink_spark.io.writing.cells import unguarded

Cells = list[str]
_ROW = pa.list_(pa.string())
_QUOTED = '"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class Rows:
    cells: pa.ListArray
    lines: Array  # where each row begins in its file, counted from 1

    @classmethod
    def of(cls, rows: Sequence[Cells], lines: Sequence[int] = ()) -> "Rows":
        return cls(pa.array(rows, _ROW), np.array(lines or range(1, len(rows) + 1), int))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, place: int) -> Cells:
        return list(self.cells[place].as_py())

    def take(self, places: Array | slice) -> "Rows":
        chosen = np.arange(len(self))[places]
        return self if len(chosen) == len(self) else Rows(self.cells.take(chosen), self.lines[chosen])

    def first(self, count: int) -> list[Cells]:
        return list(self.cells[:count].to_pylist())

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.cells.offsets.to_numpy())

    @cached_property
    def extents(self) -> Array:
        """Each row's number of cells up to the last that is filled."""
        offsets = self.cells.offsets.to_numpy()
        filled_ends = np.r_[0, np.flatnonzero(pc.binary_length(self.cells.values).to_numpy()) + 1]
        last = filled_ends[np.searchsorted(filled_ends, offsets[1:], "right") - 1]
        return np.asarray(np.maximum(last - offsets[:-1], 0))

    def column(self, place: int) -> pa.Array:
        """A row that is too short gives an empty cell."""
        places = pa.array(self.cells.offsets.to_numpy()[:-1] + place, mask=self.widths <= place)
        return self.cells.values.take(places).fill_null("")

    def table(self, columns: Sequence[int]) -> pa.Table:
        return pa.table([*map(self.column, columns)], names=plain_names(len(columns)))


def split_rows(text: str, delimiter: str, usual_width: int = 1) -> Rows:
    """The rows of CSV text. Those of another than the usual width take longer to read."""
    mark = delimiter if delimiter.isascii() else "\x1f"  # Arrow splits only at single bytes
    # Arrow trims cells much faster, but cannot tell a space inside quotes from one outside.
    padding = _padding(delimiter)
    has_padded_quotes = re.search(f'"(?:[{padding}]|(?<=[{padding}]"))', text)
    data = (_unpadded(text, delimiter) if has_padded_quotes else text).replace(delimiter, mark)
    others: dict[int, list[csv.InvalidRow]] = {}
    parts, places = [_parse(data, mark, usual_width, others)], []
    for width, rows in others.items():
        parts.append(_parse("\n".join(row.text for row in rows), mark, width, {}))
        places += [row.number - 1 for row in rows]
    cells = pa.concat_arrays(parts)
    if places:
        cells = cells.take(np.argsort(np.r_[np.delete(np.arange(len(cells)), places), places]))
    offsets = cells.offsets.to_numpy()
    values = cells.values if has_padded_quotes else pc.utf8_trim(cells.values, padding)
    if mark != delimiter:
        values = pc.replace_substring(values, mark, delimiter)
    if pc.any(is_guarded := pc.starts_with(values, "'")).as_py():
        restored = pa.array(map(unguarded, values.filter(is_guarded).to_pylist()), pa.string())
        values = pc.replace_with_mask(values, is_guarded, restored)
    lines = np.arange(1, len(cells) + 1)
    if '"' in text:
        lines += np.r_[0, pc.count_substring(values, "\n").to_numpy().cumsum()][offsets[:-1]]
    return Rows(pa.ListArray.from_arrays(offsets, values), lines)


def _parse(text: str, delimiter: str, width: int, others: dict[int, list[csv.InvalidRow]]) -> pa.ListArray:
    """The rows that have this many cells. Arrow reads one width at a time, so the rest go into `others`."""

    def set_aside(row: csv.InvalidRow) -> str:
        others.setdefault(row.actual_columns, []).append(row)
        return "skip"

    names, data = plain_names(width), (text if text.endswith("\n") else text + "\n").encode()
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(data), 2**30)),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    by_column = pa.concat_arrays([cells.combine_chunks() for cells in table.columns])
    by_row = by_column.take(np.arange(len(by_column), dtype=np.int32).reshape(width, -1).T.ravel())
    return pa.ListArray.from_arrays(np.arange(len(table) + 1, dtype=np.int32) * width, by_row)


def _padding(delimiter: str) -> str:
    return " \t\u00a0".replace(delimiter, "")


def _unpadded(text: str, delimiter: str) -> str:
    """The text without the spaces around its cells. Those inside a cell's quotes stay."""
    inside, pad = rf"[^{re.escape(delimiter)}\r\n]", f"[{_padding(delimiter)}]"
    start, end = f"(?<!{inside})", f"(?!{inside})"
    return re.sub(f"{start}(?:{pad}*+({_QUOTED})|{pad}++)|(?<!{pad}){pad}++{end}", r"\1", text)


def check_quotes(text: str, delimiter: str, label: str) -> None:
    """Arrow would take all the rows up to the next quote for one cell."""
    cut, pad = re.escape(delimiter), f"[{_padding(delimiter)}]"
    # A quote is an ordinary character unless it begins its cell.
    cell = rf'{pad}*+(?:{_QUOTED}{pad}*+|(?!")[^{cut}\r\n]*+)(?:[{cut}\r\n]|\Z)'
    sound = re.match(rf'(?:[^"\r\n]*+[\r\n]|{cell})*+', text)
    if sound and sound.end() < len(text):
        line = text.count("\n", 0, sound.end()) + 1
        raise InputError(
            f"Line {line} of {label} has a quote that does not close at the end of its cell. "
            'Close it, and write a quote inside a quoted cell twice ("").'
        )
