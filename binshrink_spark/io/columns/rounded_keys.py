"""Ids that a spreadsheet or a float has cut to 15 digits or fewer, so that several units share one."""

import re
from collections.abc import Iterable

from binshrink_spark.io.arrow import cell_text

SCIENTIFIC = r"^\d(?:[.,]\d+)?[eE]\+(?:1[1-9]|[2-9]\d)$"
_KEPT_DIGITS = 15


def rounding_warnings(name: str, keys: Iterable[object]) -> list[str]:
    distinct = set(keys)
    texts = [key for key in distinct if isinstance(key, str)]
    rounded = [*filter(re.compile(SCIENTIFIC).match, texts)]
    rounded += [str(cell_text(key)) for key in distinct if isinstance(key, float) and abs(key) > 2**53]
    long = [text for text in texts if len(text) > _KEPT_DIGITS and text.isdecimal()]
    # One id in ten ends in a zero by chance.
    if sum(len(text) - _KEPT_DIGITS for text in long) >= 3 and all(map(_is_cut, long)):
        rounded += long
    if not rounded:
        return []
    return [
        f"The keys in {name!r} look rounded, as by a spreadsheet: {min(rounded)!r}. Units whose ids differed "
        "only in the lost digits are summed as one. Export again, with the ids as text."
    ]


def _is_cut(digits: str) -> bool:
    return not digits[_KEPT_DIGITS:].strip("0") or digits == f"{float(f'{float(digits):.15g}'):.0f}"
