"""Which keys of JSON objects become columns. A column has a cell for every row, however rare its key is."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from binshrink_spark.base.errors import InputError

MAX_KEYS = 10_000
MAX_DEPTH = 32  # of a field that an option can name
# The columns may have this many cells for each value that they hold, and so many to spare.
CELLS_PER_VALUE, SPARE_CELLS = 100, 2_000_000
FieldPath = tuple[Any, ...]


def count_paths(objects: Sequence[object], depth: int = MAX_DEPTH) -> Counter[FieldPath]:
    """How many of the objects have each field. A field comes before those inside it."""
    counts: Counter[FieldPath] = Counter()
    values: dict[object, list[object]] = {}
    for each in objects:
        for key, value in each.items() if isinstance(each, dict) else ():
            values.setdefault(key, []).append(value)
    for key, found in values.items():
        counts[key,] = len(found)
        if depth > 1 and any(isinstance(value, dict) for value in found):
            counts.update({(key, *path): count for path, count in count_paths(found, depth - 1).items()})
    return counts


def keys_are_data(counts: Counter[FieldPath], rows: int) -> bool:
    """As they are in {"user 17": 3}, where there may be as many keys as rows."""
    return len(counts) > MAX_KEYS or len(counts) * rows > CELLS_PER_VALUE * counts.total() + SPARE_CELLS


def field_paths(objects: Sequence[object]) -> list[FieldPath]:
    """The fields of a column's objects. Where keys are data, only the common ones count as fields."""
    counts = count_paths(objects)
    if not keys_are_data(counts, len(objects)):
        return list(counts)
    common = [path for path, count in counts.items() if CELLS_PER_VALUE * count >= len(objects)]
    return common if len(common) <= MAX_KEYS else []


def check_keys(counts: Counter[FieldPath], rows: int, label: str) -> None:
    if keys_are_data(counts, rows):
        example = ".".join(min(counts, key=counts.__getitem__))[:60]
        raise InputError(
            f"{label} has {len(counts):,} different keys, such as {example!r}, which seem to be data and not "
            'names of columns. Write one object for each row, as in {"ad": "a17", "clicks": 3}.'
        )
