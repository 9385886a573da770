"""Summaries of rows that merge with `+`, so that any partitioning gives the same total."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from binshrink_spark.base.arrays import Array

# Each value is an array, one of the classes below, or anything else that merges with `+`.
Sums = dict[Any, Any]


def merge(parts: Iterable[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        for name, value in part.items():
            total[name] = total[name] + value if name in total else value
    return total


def unchanged(name: Hashable, total: Any) -> Any:
    return total


def sum_by(index: Array, columns: Iterable[Array], size: int) -> Array:
    """The sums of the columns, with one row for each index below `size`."""
    return np.stack([np.bincount(index, column, size) for column in columns], axis=1)


@dataclass(frozen=True)
class Record:
    """Named sums, which add field by field. A field that a job does not need is None."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(None if own is None else own + more for own, more in pairs))


@dataclass(frozen=True)
class Keyed:
    """One row of sums for each key that occurs, in the order of the keys."""

    keys: Array
    values: Array

    @classmethod
    def of(cls, keys: Array, columns: Iterable[Array]) -> "Keyed":
        if len(keys) and keys.min() >= 0 and keys.max() < len(keys):
            # Small keys can index the sums directly, which saves a sort.
            counts = np.bincount(keys)
            return cls(np.flatnonzero(counts), sum_by(keys, columns, len(counts))[counts > 0])
        distinct, index = np.unique(keys, return_inverse=True)
        return cls(distinct, sum_by(index, columns, len(distinct)))

    def dense(self, size: int) -> Array:
        """One row for every key below `size`, zero where the key did not occur."""
        values = np.zeros((size, *self.values.shape[1:]))
        values[self.keys] = self.values
        return values

    def __add__(self, other: "Keyed") -> "Keyed":
        if np.array_equal(self.keys, other.keys):
            return Keyed(self.keys, self.values + other.values)
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[np.searchsorted(keys, part.keys)] += part.values
        return Keyed(keys, values)


@dataclass(frozen=True)
class Peaks:
    """The greatest value seen in each position."""

    values: Array

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(np.maximum(self.values, other.values))
