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
class RaggedRows:
    cells: pa.ListArray
    lines: Array  # where each row begins in its file, counted from 1

    @classmethod
    def of(cls, rows: Sequence[Cells], lines: Sequence[int] = ()) -> "RaggedRows":
        return cls(pa.array(rows, _ROW), np.array(lines or range(1, len(rows) + 1), int))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, place: int) -> Cells:
        return list(self.cells[place].as_py())

    def take(self, places: Array | slice) -> "RaggedRows":
        chosen = np.arange(len(self))[places]
        return self if len(chosen) == len(self) else RaggedRows(self.cells.take(chosen), self.lines[chosen])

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


def split_rows(text: str, delimiter: str) -> RaggedRows:
    """The rows of CSV text.

    Arrow reads only rows of equal width, which titles and totals are not. So each cell gets a line of its
    own, and a character that the text lacks marks those after which the row goes on.
    """
    # NUL is the last resort, since older releases of Arrow overlook a line's end that follows one.
    mark = next((character for character in "\1\2\3\4\5\6" if character not in text), "\0")
    # Arrow trims cells much faster, but cannot tell a space inside quotes from one outside.
    padding = _padding(delimiter)
    has_padded_quotes = re.search(f'"(?:[{padding}]|(?<=[{padding}]"))', text)
    lined = (_unpadded(text, delimiter) if has_padded_quotes else text).replace(delimiter, f"{mark}\n")
    cells = csv.read_csv(
        pa.BufferReader((lined if text.endswith(("\r", "\n")) else f"{lined}\n").encode()),
        csv.ReadOptions(column_names=["cell"], block_size=2**30),
        csv.ParseOptions(
            delimiter=delimiter if delimiter.isascii() else "\x1f",
            newlines_in_values=True,
            ignore_empty_lines=False,
        ),
        csv.ConvertOptions(column_types={"cell": pa.string()}),
    )["cell"].combine_chunks()
    is_last = ~pc.ends_with(cells, mark).to_numpy(zero_copy_only=False)
    offsets = np.r_[0, np.flatnonzero(is_last) + 1].astype(np.int32)
    lines = np.arange(1, len(offsets))
    if '"' in text:
        cells = pc.replace_substring(cells, f"{mark}\n", delimiter)
        lines += np.r_[0, pc.count_substring(cells, "\n").to_numpy().cumsum()][offsets[:-1]]
    cells = pc.utf8_trim(cells, mark if has_padded_quotes else mark + padding)
    if pc.any(is_guarded := pc.starts_with(cells, "'")).as_py():
        restored = pa.array(map(unguarded, cells.filter(is_guarded).to_pylist()), pa.string())
        cells = pc.replace_with_mask(cells, is_guarded, restored)
    return RaggedRows(pa.ListArray.from_arrays(offsets, cells), lines)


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
        line = len(re.findall(r"\r\n?|\n", text[: sound.end()])) + 1
        raise InputError(
            f"Line {line} of {label} has a quote that does not close at the end of its cell. "
            'Close it, and write a quote inside a quoted cell twice ("").'
        )
