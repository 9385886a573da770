"""The rows of a workbook's sheets, as text."""

import re
import zipfile
from datetime import date
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

import numpy as np

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.exports.grid import SNIFFED_ROWS, names_in
from binshrink_spark.io.exports.rows import Cells, RaggedRows
from binshrink_spark.io.exports.sheet_sizes import XlsxParts, check_sheet, column_number
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.zones import DAY

EVERY_SHEET = "*"  # no sheet can have this name
WIDEST_GAP = 100  # of empty columns
_NUMERIC_DATE = re.compile(r"\s*\d\d?[/.-]\d\d?[/.-]\d\d")
_ORDINAL_1970 = date(1970, 1, 1).toordinal()
_FORMULA = rb"(?:<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[^>]*>))"
_EMPTIED = re.compile(
    rb'<(?:\w+:)?c\b(?=[^>]*\br="(?P<column>[A-Z]+)(?P<row>\d+)")(?:'
    rb'(?=[^>]*\bt="e")[^>]*>%b?<(?:\w+:)?v>(?P<error>[^<]+)'
    rb'|(?![^>]*\bt="str")[^>/]*>%b(?:<v ?/>|<v></v>)?</)' % (_FORMULA, _FORMULA)
)


def sheet_rows(data: bytes, label: str, options: ReadOptions, notes: list[str]) -> dict[str, RaggedRows]:
    """By name, the sheets that have the most of the job's columns, with the longest first."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        parts = XlsxParts.of(data, label)
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        names = book.sheet_names
        if options.sheet and options.sheet != EVERY_SHEET:
            names = [_named(options.sheet, names, label)]
        sizes = {name: parts.size(name) for name in names} if parts else {}
        # Cells need not state their places, and then only the reader can count them.
        heights = {
            name: (parts and sizes[name].rows) or book.get_sheet_by_name(name).height for name in names
        }
        longest, *others = sorted(names, key=lambda name: -heights[name])
        sheets, found = {}, {}
        others = [name for name in others if heights[name] and not (parts and sizes[name].is_scattered)]
        for name in [longest, *others]:
            if parts:
                check_sheet(sizes[name], name, label)
            sheets[name] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            found[name] = names_in([list(map(str, row)) for row in sheets[name][:SNIFFED_ROWS]], options)
        most = max(found.values())
        chosen = [name for name in found if found[name] == most] if most else [longest]
        errors = {name: _error_cells(parts.xml(name)) if parts else None for name in chosen}
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError, LookupError) as error:
        raise InputError(f"{label} is no whole workbook or zip ({error}). Save or export it again.") from None
    if unread := [name for name in names if heights[name] and name not in chosen]:
        notes.append(f"Of the sheets of {label}, {chosen[0]!r} was read, but not {unread}. See --sheet.")
    return {name: _as_text(sheets[name], errors[name], label, options, notes) for name in chosen}


def _as_text(
    cells: list[list[Any]],
    errors: dict[tuple[int, int], str] | None,
    label: str,
    options: ReadOptions,
    notes: list[str],
) -> RaggedRows:
    if errors is None and options.blank == "zero":
        raise InputError(
            f"An error cell in {label} would look blank, so --blank zero is unsafe. Save it as .xlsx or CSV."
        )
    _restore_swapped_dates(cells, label, notes)
    rows = [["" if cell == "" else (cell_text(cell) or "").strip() for cell in row] for row in cells]
    for (line, column), text in (errors or {}).items():
        if line < len(rows) and column < len(rows[line]):
            rows[line][column] = text
    return _without_voids(rows)


def _without_voids(rows: list[Cells]) -> RaggedRows:
    """The numbered rows, less most of the empty rows and columns that lie before a stray cell."""
    shown = {n + 1: row for n, row in enumerate(rows) if any(row) or any(rows[n - 1])}
    filled = [place for place, cells in enumerate(zip(*shown.values(), strict=True)) if any(cells)]
    kept = sorted({near for place in filled for near in range(max(place - WIDEST_GAP, 0), place + 1)})
    return RaggedRows.of([[row[place] for place in kept] for row in shown.values()], list(shown))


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


def _error_cells(xml: bytes) -> dict[tuple[int, int], str]:
    """By row and column, the formulas that failed or were never computed, which calamine gives as empty."""
    cells = _EMPTIED.finditer(xml) if re.search(rb't="e"|[<:]f[ >]', xml) else ()
    return {
        (int(cell["row"]) - 1, column_number(cell["column"]) - 1): (cell["error"] or b"#CALC!").decode()
        for cell in cells
    }


def _named(sheet: str, names: list[str], label: str) -> str:
    name = {str(place): name for place, name in enumerate(names, 1)} | {name.lower(): name for name in names}
    if sheet.lower() not in name:
        raise InputError(f"{label} has no sheet {sheet!r}.{did_you_mean(sheet, names)} It has {names}.")
    return name[sheet.lower()]
