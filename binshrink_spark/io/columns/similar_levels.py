"""Levels of a category that were probably meant to be one."""

import unicodedata
from collections.abc import Iterable

from binshrink_spark.base.labels import Level

MAX_LEVELS = 10_000  # more are ids, some of which differ only in case by chance


def similar_levels(name: str, levels: Iterable[Level]) -> list[str]:
    """A warning, if two levels differ only in case, spacing or Unicode form."""
    distinct, seen = set(filter(None, levels)), dict[str, str]()
    for level in sorted(distinct) if len(distinct) <= MAX_LEVELS else ():
        plain = "".join(unicodedata.normalize("NFKC", level).casefold().split())
        if (twin := seen.setdefault(plain, level)) != level:
            shown = (
                repr if unicodedata.normalize("NFC", twin) != unicodedata.normalize("NFC", level) else ascii
            )
            return [
                f"Column {name!r} has levels that differ only in case, spacing or Unicode form, such as "
                f"{shown(twin)} and {shown(level)}. They are kept apart. "
                "If they mean the same, spell them alike."
            ]
    return []
