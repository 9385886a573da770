"""The rows of a workbook's sheet, as text."""

import re
import zipfile
from datetime import date
from functools import reduce
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

import numpy as np

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.text.grid import Row
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.zones import DAY

MAX_UNZIPPED_BYTES = 500 * 2**20
_NUMERIC_DATE = re.compile(r"\s*\d\d?[/.-]\d\d?[/.-]\d\d")
_ORDINAL_1970 = date(1970, 1, 1).toordinal()
_FORMULA = rb"(?:<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[^>]*>))"
_EMPTIED = re.compile(
    rb'<(?:\w+:)?c\b(?=[^>]*\br="(?P<column>[A-Z]+)(?P<row>\d+)")(?:'
    rb'(?=[^>]*\bt="e")[^>]*>%b?<(?:\w+:)?v>(?P<error>[^<]+)'
    rb'|(?![^>]*\bt="str")[^>/]*>%b(?:<v ?/>|<v></v>)?</)' % (_FORMULA, _FORMULA)
)


def sheet_rows(data: bytes, label: str, options: ReadOptions, notes: list[str]) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(data, label)
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        names = [_named(options.sheet, book.sheet_names, label)] if options.sheet else book.sheet_names
        # Notes and charts often come first, so the sheet with the most rows is the best guess.
        name = max(names, key=lambda name: book.get_sheet_by_name(name).height)
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        others = [other for other in names if other != name and book.get_sheet_by_name(other).height]
        errors = _error_cells(data, name)
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise InputError(f"{label} is no whole workbook or zip ({error}). Save or export it again.") from None
    if others:
        notes.append(f"Only the longest sheet of {label}, {name!r}, was read, not {others}. See --sheet.")
    if errors is None and options.blank == "zero":
        raise InputError(
            f"An error cell in {label} would look blank, so --blank zero is unsafe. Save it as .xlsx or CSV."
        )
    _restore_swapped_dates(cells, label, notes)
    rows = [[(cell_text(cell) or "").strip() for cell in row] for row in cells]
    for (line, column), text in (errors or {}).items():
        if line < len(rows) and column < len(rows[line]):
            rows[line][column] = text
    return list(enumerate(rows, 1))


def _restore_swapped_dates(rows: list[list[Any]], label: str, notes: list[str]) -> None:
    """Undo what a spreadsheet does to dates that are not in its own order.

    It swaps day and month where it can, and leaves the other dates as text. So no date cell is past the 12th,
    and every text is.
    """
    for column, cells in enumerate(zip(*rows, strict=True)):
        dates = {line: cell for line, cell in enumerate(cells) if isinstance(cell, date)}
        if not dates or any(cell.day > 12 for cell in dates.values()):
            continue
        texts = [cell for cell in cells if isinstance(cell, str) and _NUMERIC_DATE.match(cell)]
        by_day, by_month = (TimeFormat(order=order).stamps(texts).clock / DAY for order in ("dmy", "mdy"))
        if not texts or (np.isnan(by_day) == np.isnan(by_month)).any():
            continue
        swapped = {line: cell.replace(month=cell.day, day=cell.month) for line, cell in dates.items()}
        as_stored, as_swapped = (
            np.ptp(np.r_[np.fmax(by_day, by_month), [(d.toordinal() - _ORDINAL_1970) for d in own.values()]])
            for own in (dates, swapped)
        )
        # Real dates up to the 12th, and typed ones after it, lie closer together as they are.
        if as_swapped <= as_stored and swapped != dates:
            line = next(line for line in dates if swapped[line] != dates[line])
            notes.append(
                f"Column {column + 1} of {label} mixes date cells with text such as {texts[0]!r}, as it does "
                "when a spreadsheet has swapped day and month. They were swapped back, so that "
                f"{dates[line]:%Y-%m-%d} in row {line + 1} is {swapped[line]:%Y-%m-%d}. Check the dates."
            )
            for line, cell in swapped.items():
                rows[line][column] = cell


def _error_cells(data: bytes, sheet: str) -> dict[tuple[int, int], str] | None:
    """By row and column, the formulas that failed or were never computed, which calamine gives as empty.

    None for a workbook of another kind than .xlsx.
    """
    if (
        not data.startswith(b"PK")
        or "xl/workbook.xml" not in (book := zipfile.ZipFile(BytesIO(data))).namelist()
    ):
        return None
    sheets, links = (
        ElementTree.fromstring(book.read(f"xl/{part}")).iter()
        for part in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    own = next(item for item in sheets if item.tag.endswith("}sheet") and item.get("name") == sheet)
    link = next(value for key, value in own.items() if key.endswith("}id"))
    part = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    errors = {}
    xml = book.read(part[1:] if part.startswith("/") else f"xl/{part}")
    for cell in _EMPTIED.finditer(xml) if re.search(rb't="e"|[<:]f[ >]', xml) else ():
        column = reduce(lambda place, letter: 26 * place + letter - ord("@"), cell["column"], 0)
        errors[int(cell["row"]) - 1, column - 1] = (cell["error"] or b"#CALC!").decode()
    return errors


def _check_size(data: bytes, label: str) -> None:
    if data.startswith(b"PK"):
        size = sum(part.file_size for part in zipfile.ZipFile(BytesIO(data)).infolist())
        if size > MAX_UNZIPPED_BYTES:
            raise InputError(
                f"{label} unzips to {size >> 20} MiB, and the limit for a workbook is "
                f"{MAX_UNZIPPED_BYTES >> 20} MiB. Save the sheet as CSV."
            )


def _named(sheet: str, names: list[str], label: str) -> str:
    name = {str(place): name for place, name in enumerate(names, 1)} | {name.lower(): name for name in names}
    if sheet.lower() not in name:
        raise InputError(f"{label} has no sheet {sheet!r}.{did_you_mean(sheet, names)} It has {names}.")
    return name[sheet.lower()]
