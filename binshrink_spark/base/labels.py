"""A column of text, held as numbers so that array code never loops over rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array

Level = str | None  # a missing value is a level like any other
SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Labels:
    codes: Array
    levels: Sequence[Level]

    @classmethod
    def of(cls, values: Iterable[Level]) -> "Labels":
        seen: dict[Level, int] = {}
        codes = [seen.setdefault(value, len(seen)) for value in values]
        return cls(np.array(codes, dtype=np.intp), list(seen))

    def __getitem__(self, rows: Array | slice) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    def __len__(self) -> int:
        return len(self.codes)

    def present(self) -> list[Level]:
        """The levels that occur, in an order that does not depend on the rows'."""
        return in_order(self.levels[code] for code in np.unique(self.codes))

    def positions(self, known: Mapping[Level, int]) -> Array:
        """Each row's position among the known levels; an unknown level comes after them all."""
        return np.array([known.get(level, len(known)) for level in self.levels], dtype=np.intp)[self.codes]


def joined(parts: Iterable[Level]) -> str:
    """Several columns' values as one label. `Source.joined_text` builds the same text."""
    return SEPARATOR.join("" if part is None else f"={part}" for part in parts)


def parts_of(label: str) -> list[Level]:
    return [part[1:] if part else None for part in re.split(f"{SEPARATOR}(?=[={SEPARATOR}]|$)", label)]


def in_order(levels: Iterable[Level]) -> list[Level]:
    return sorted(levels, key=lambda level: (level is not None, level))


def numbered(levels: Iterable[Level]) -> dict[Level, int]:
    return {level: position for position, level in enumerate(levels)}
