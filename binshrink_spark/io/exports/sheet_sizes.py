"""How much room the sheets of an .xlsx file take, learned before they are loaded.

The reader fills the whole rectangle up to a sheet's last value, and copies a shared text into each cell.
"""

import re
import zipfile
from functools import reduce
from io import BytesIO
from typing import NamedTuple
from xml.etree import ElementTree

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.reading.sizes import InputSize, check_fits

MAX_UNZIPPED_BYTES = 500 * 2**20
MAX_EMPTY_CELLS = 10_000_000  # a sheet may have more only if a tenth of its cells are filled
BYTES_PER_CELL = 8
# A cell that has content: its column, its row, and the number of its shared text if it has one.
_FILLED = re.compile(
    rb'<(?:\w+:)?c\s(?=[^>]*\br="([A-Z]+)(\d+)")(?:(?=[^>]*\bt="s")[^>]*>\s*<(?:\w+:)?v>(\d+)|[^>]*(?<!/)>(?!</))'
)
_SHARED = re.compile(rb"<(?:\w+:)?si[\s/>]")


class SheetSize(NamedTuple):
    rows: int  # that hold anything
    cells: int  # that hold anything
    last_row: int
    last_column: str
    shared_bytes: int

    @property
    def is_scattered(self) -> bool:
        span = self.last_row * column_number(self.last_column.encode())
        return span > max(MAX_EMPTY_CELLS, 10 * self.cells)


class XlsxParts:
    """The XML inside an .xlsx file."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        sheets, links = (
            list(ElementTree.fromstring(archive.read(f"xl/{part}")).iter())
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self._sheets = {
            item.get("name"): targets[link]
            for item in sheets
            for key, link in item.items()
            if item.tag.endswith("}sheet") and key.endswith("}id")
        }
        shared = [name for name in archive.namelist() if name.lower() == "xl/sharedstrings.xml"]
        self._lengths = [len(text) for name in shared for text in _SHARED.split(archive.read(name))[1:]]

    @classmethod
    def of(cls, data: bytes, label: str) -> "XlsxParts | None":
        """None for a workbook of another kind."""
        if not data.startswith(b"PK"):
            return None
        archive = zipfile.ZipFile(BytesIO(data))
        _check_unzipped(sum(part.file_size for part in archive.infolist()), label)
        return cls(archive) if "xl/workbook.xml" in archive.namelist() else None

    def xml(self, sheet: str) -> bytes:
        part = self._sheets[sheet]
        return self._archive.read(part[1:] if part.startswith("/") else f"xl/{part}")

    def size(self, sheet: str) -> SheetSize:
        rows, columns, cells, shared = set(), set(), 0, 0
        for column, row, text in (cell.groups() for cell in _FILLED.finditer(self.xml(sheet))):
            rows.add(row)
            columns.add(column)
            cells += 1
            shared += self._lengths[int(text)] if text else 0
        last_column = max(columns, key=column_number, default=b"A").decode()
        return SheetSize(len(rows), cells, max(map(int, rows), default=0), last_column, shared)


def column_number(letters: bytes) -> int:
    return reduce(lambda place, letter: 26 * place + letter - ord("@"), letters, 0)


def check_sheet(size: SheetSize, name: str, label: str) -> None:
    _check_unzipped(size.shared_bytes, label)
    if size.is_scattered:
        raise InputError(
            f"Sheet {name!r} of {label} reaches to row {size.last_row:,} and column {size.last_column}, but "
            f"only {size.cells:,} of its cells are filled. Delete the stray cells far from the table, or "
            "copy the table to a new sheet."
        )
    as_text = InputSize(size.rows, BYTES_PER_CELL * size.cells + size.shared_bytes, is_text=True)
    check_fits(as_text, "Save the sheet as CSV, and use --engine spark.")


def _check_unzipped(size: int, label: str) -> None:
    if size > MAX_UNZIPPED_BYTES:
        raise InputError(
            f"{label} unzips to {size >> 20} MiB, and the limit for a workbook is "
            f"{MAX_UNZIPPED_BYTES >> 20} MiB. Save the sheet as CSV."
        )
