"""Ids that a spreadsheet or a float has cut to 15 digits or fewer, so that several units share one."""

import re
from collections.abc import Iterable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.arrow import cell_text

SCIENTIFIC = r"^\d(?:[.,]\d+)?[eE]\+(?:1[1-9]|[2-9]\d)$"
_KEPT_DIGITS = 15


def check_keys_are_whole(keys: Mapping[str, pa.Array], notes: list[str]) -> None:
    """Refuse rounded keys that would join rows. Where no two rows share a key, the estimates are right."""
    for name, cells in keys.items():
        if cells.type == pa.string():
            is_long = pc.match_substring_regex(cells, r"\d{16}|[eE]\+")
        elif pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            is_long = pc.greater_equal(pc.abs(cells.cast(pa.float64(), safe=False)), 10.0**_KEPT_DIGITS)
        else:
            continue
        if rounded := rounded_keys(cells.filter(is_long).unique().to_pylist()):
            rows = pa.table(dict(keys)).filter(pc.is_in(cells, pa.array(rounded, cells.type)))
            if len(rows.group_by(list(keys)).aggregate([])) < len(rows):
                raise rounding_error(name, rounded[0])
            notes.append(
                f"The keys in {name!r} look rounded, as by a spreadsheet: {cell_text(rounded[0])!r}. No two "
                "rows share one, but they may not match your ids. Export again, with the ids as text."
            )


def rounding_error(name: str, example: object) -> InputError:
    return InputError(
        f"The keys in {name!r} look rounded, as by a spreadsheet: {cell_text(example)!r}. Units whose ids "
        "differed only in the lost digits would be summed as one. Export or load the ids as text, or name "
        "another column as the key."
    )


def rounded_keys(keys: Iterable[str | float]) -> list[str | float]:
    distinct = list(dict.fromkeys(keys))
    rounded = [
        key
        for key in distinct
        if (abs(key) > 2**53 if isinstance(key, float) else re.match(SCIENTIFIC, str(key)))
    ]
    digits = {key: f"{key:.0f}" if isinstance(key, float) else str(key) for key in distinct}
    long = {key: text for key, text in digits.items() if len(text) > _KEPT_DIGITS and text.isdecimal()}
    # One id in ten ends in a zero by chance.
    if sum(len(text) - _KEPT_DIGITS for text in long.values()) >= 3 and all(map(_is_cut, long.values())):
        rounded += long
    return rounded


def _is_cut(digits: str) -> bool:
    return not digits[_KEPT_DIGITS:].strip("0") or digits == f"{float(f'{float(digits):.15g}'):.0f}"
