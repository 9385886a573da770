"""An input's own column names, and the plain names that stand for them in Spark."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from binshrink_spark.base.errors import InputError, did_you_mean

LISTED_NAMES = 30


def folded(name: str) -> str:
    """A name without its case and stray spaces. An underscore counts as a space."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def plain_names(count: int) -> list[str]:
    return [f"_in{place}" for place in range(count)]


def distinct(names: Sequence[str], taken: Iterable[str] = (), key: Callable[[str], str] = str) -> list[str]:
    """The names, with a number added to each that is taken or repeated."""
    used = set(map(key, taken))
    given = set(map(key, names))
    result = []
    for name in names:
        free, copy = name, 1
        while key(free) in used or (copy > 1 and key(free) in given):
            copy += 1
            free = f"{name}_{copy}"
        used.add(key(free))
        result.append(free)
    return result


class Header:
    """The input's columns. Options may also name the `extra` ones: a named index, or nested fields."""

    def __init__(self, given: Sequence[str], extra: Sequence[str] = ()) -> None:
        self.names = distinct([name or f"column_{place}" for place, name in enumerate(given, 1)])
        self._repeated = {name for name, times in Counter(given).items() if times > 1}
        self.known = [*self.names, *distinct(extra, self.names)]
        self._plain = dict(zip(self.known, plain_names(len(self.known)), strict=True))

    def plain(self, name: str) -> str:
        return self._plain[name]

    def candidates(self, name: str) -> list[str]:
        """The columns that a user may mean by a name."""
        if name in self._plain:
            return [name]
        return [known for known in self._plain if folded(known) == folded(name)]

    def places(self, names: Iterable[str]) -> list[int]:
        """The positions of the columns with these names. A name that is no column is ignored."""
        return sorted({self.known.index(found) for name in names for found in self.candidates(name)})

    def resolve(self, name: str, option: str) -> str:
        found = self.candidates(name)
        if not found:
            listed = ", ".join(map(repr, self.names[:LISTED_NAMES]))
            more = ", ..." if len(self.names) > LISTED_NAMES else "."
            if any(map(str.isdigit, self.names)) or name.startswith("column_"):
                more += " If the file has no header, add --header-row 0."
            raise InputError(
                f"{option} names {name!r}, which is not a column.{did_you_mean(name, self._plain)} "
                f"The columns are {listed}{more}"
            )
        if len(found) > 1:
            raise InputError(f"{option} {name!r} could be {' or '.join(map(repr, found))}. Spell it exactly.")
        if found[0] in self._repeated:
            raise InputError(
                f"{option} names {name!r}, but several columns have that name. Rename all but one."
            )
        return found[0]


def output_names(input_names: Sequence[str], own_names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names under which the input's columns are written, and a warning for each that had to change."""
    own = {name.lower() for name in own_names}
    names = distinct([f"{name}_input" if name.lower() in own else name for name in input_names], own_names)
    warnings = [
        f"The input's column {old!r} is written as {new!r}, since the output has another of that name."
        for old, new in zip(input_names, names, strict=True)
        if old != new
    ]
    return names, warnings


def caseless_names(names: Sequence[str], favoured: Collection[str]) -> list[str]:
    """Distinct names for Spark, which ignores case. Of two that collide, a `favoured` one stays."""
    order = sorted(names, key=lambda name: name not in favoured)
    renamed = dict(zip(order, distinct(order, key=str.lower), strict=True))
    return [renamed[name] for name in names]
