"""Rows that share a key: their sums, and their partners in a join."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.engine.arrow.functions import Cells, decoded, repeated
from binshrink_spark.io.arrow import encoded
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.arrow_values import as_text

MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=64, dtype=np.uint64) * np.uint64(2) + np.uint64(1)


@dataclass(frozen=True)
class Groups:
    """Numbered from 0, in the order of their first rows."""

    of_row: Array
    first_rows: Array

    @classmethod
    def of(cls, key: Sequence[pa.Array], rows: int) -> "Groups":
        """Without a key there is one group, even of no rows."""
        if not (key and rows):
            return cls(np.zeros(rows, np.intp), np.zeros(0 if key else 1, np.intp))
        first = _first_equal(_packed(map(_codes, key)))
        first_rows = np.flatnonzero(first == np.arange(rows))
        number = np.empty(rows, np.min_scalar_type(rows))
        number[first_rows] = np.arange(len(first_rows))
        return cls(number.take(first, mode="wrap").astype(np.intp), first_rows)

    @property
    def size(self) -> int:
        return len(self.first_rows)

    def extreme(self, values: pa.Array, function: str) -> pa.Array:
        if values.null_count or not len(values) or values.type not in (pa.int64(), pa.float64()):
            return self.by_arrow(values, function)
        numbers = values.to_numpy()
        found = numbers.take(self.first_rows)
        if function == "max" or not (numbers[1:] >= numbers[:-1]).all():  # rows' positions are in order
            {"min": np.minimum, "max": np.maximum}[function].at(found, self.of_row, numbers)
        return pa.array(found)

    def counts(self, values: pa.Array) -> pa.Array:
        known = self._known(values)[0]
        return pa.array(np.bincount(known, minlength=self.size) if values.null_count else self.rows)

    @cached_property
    def rows(self) -> Array:
        return np.bincount(self.of_row, minlength=self.size)

    def sums(self, values: pa.Array) -> pa.Array:
        group, known = self._known(values)
        sums = np.bincount(group, known.to_numpy(zero_copy_only=False), self.size)
        if pa.types.is_integer(values.type):
            largest = max(sums.max(initial=0), -sums.min(initial=0))
            if largest > rules.MAX_TOTAL:
                raise rules.total_too_large()
            if largest >= rules.MAX_COUNT:  # beyond which doubles are rounded
                return self.by_arrow(values, "sum")
            sums = sums.astype(np.int64)
        is_empty = values.null_count or not len(values)
        return pa.array(sums, mask=np.bincount(group, minlength=self.size) == 0 if is_empty else None)

    def aggregated(self, function: str, values: Sequence[Cells]) -> pa.Array:
        is_one = isinstance(first := values[0], pa.Int32Scalar | pa.Int64Scalar) and first.as_py() == 1
        if is_one and function in ("sum", "checked sum", "count") and len(self.of_row):
            return pa.array(self.rows)  # as for the trials of single events
        return AGGREGATES[function](self, *(repeated(decoded(cells), len(self.of_row)) for cells in values))

    def means(self, values: pa.Array) -> pa.Array:
        return pc.divide(self.sums(values.cast(pa.float64(), safe=False)), self.counts(values))

    def by_arrow(self, values: pa.Array, function: str) -> pa.Array:
        if not len(values):
            return pa.nulls(self.size, values.type)
        table = pa.table({"group": self.of_row, "value": values})
        found = table.group_by("group", use_threads=False).aggregate([("value", function)])
        return found.sort_by("group")[f"value_{function}"].combine_chunks()

    def variances(self, values: pa.Array) -> pa.Array:
        # Measured from a value of its own, a constant group has a variance of exactly 0, as on Spark.
        shifted = pc.subtract(values, self.by_arrow(values, "min").take(self.of_row))
        return self.by_arrow(shifted.cast(pa.float64(), safe=False), "variance")

    def distinct(self, values: pa.Array) -> pa.Array:
        if not len(values):
            return pa.array([[]] * self.size, pa.list_(values.type))
        return self.by_arrow(values, "distinct")

    def greatest_by(self, values: pa.Array, rank: pa.Array) -> pa.Array:
        order = pc.sort_indices(rank).to_numpy()[: len(rank) - rank.null_count]
        last = np.full(self.size, -1)
        last[self.of_row[order]] = order  # of several assignments, the last one holds
        return values.take(pa.array(last, mask=last < 0))

    def greatest(self, values: pa.Array) -> pa.Array:
        if not pa.types.is_struct(values.type):
            return self.extreme(values, "max")
        order, ends = self._sorted(values)
        return values.take(pa.array(np.append(0, order)[ends[1:]], mask=np.diff(ends) == 0))

    def sorted_lists(self, structs: pa.Array) -> pa.Array:
        order, ends = self._sorted(structs)
        return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), structs.take(order))

    def _sorted(self, structs: pa.Array) -> tuple[Array, Array]:
        """The rows that are not null, by group and then by value; and the groups' bounds among them."""
        group, known = self._known(structs)
        keys = [pa.array(group)]
        for field in known.flatten():
            keys += [field.is_valid(), field] if field.null_count else [field]
        ranks = pa.record_batch(keys, list(map(str, range(len(keys)))))
        order = pc.sort_indices(ranks, [(name, "ascending") for name in ranks.schema.names]).to_numpy()
        rows = np.flatnonzero(structs.is_valid().to_numpy(zero_copy_only=False))
        return rows[order], np.append(0, np.bincount(group, minlength=self.size).cumsum())

    def _known(self, values: pa.Array) -> tuple[Array, pa.Array]:
        if not values.null_count:
            return self.of_row, values
        return self.of_row[values.is_valid().to_numpy(zero_copy_only=False)], values.drop_null()


AGGREGATES: dict[str, Callable[..., pa.Array]] = {
    "sum": Groups.sums,
    "checked sum": Groups.sums,
    "count": Groups.counts,
    "variance": Groups.variances,
    "distinct": Groups.distinct,
    "max by": Groups.greatest_by,
    "max": Groups.greatest,
    "sorted list": Groups.sorted_lists,
    "rough key count": lambda groups, *key: pa.array(groups.rows),
    "min": partial(Groups.extreme, function="min"),
    "mean": Groups.means,
}


def partners(left: Sequence[pa.Array], right: Sequence[pa.Array]) -> tuple[Array, Array]:
    """The pairs of rows with equal keys. A left row that has no partner is paired with -1."""
    rows = len(right[0])
    key = [pa.concat_arrays([b.cast(a.type), a]) for a, b in zip(left, right, strict=True)]
    groups = Groups.of(key, len(key[0]))
    of_right, of_left = groups.of_row[:rows], groups.of_row[rows:]
    sizes = np.bincount(of_right, minlength=groups.size)
    if sizes.max(initial=0) <= 1:  # each group is then numbered as its right row
        return np.arange(len(of_left)), np.where(of_left < rows, of_left, -1)
    pairs = np.maximum(sizes[of_left], 1)
    own = np.repeat(np.arange(len(of_left)), pairs)
    within = np.arange(len(own)) - (pairs.cumsum() - pairs)[own]
    ordered = np.append(np.argsort(of_right, kind="stable"), -1)
    return own, ordered[(sizes.cumsum() - sizes)[of_left[own]] + within]


def _first_equal(key: Sequence[Array], attempt: int = 0) -> Array:
    """For each row, the first row with its key.

    All rows go into a hash table at once, and those that find another key in their slot try again. Arrow and
    pandas insert one row after another, and wait for memory at each. "wrap" only spares a check of bounds.
    """
    rows = len(key[0])
    places = np.arange(rows, dtype=np.min_scalar_type(rows))  # a smaller table stays in the cache
    slots = np.zeros(rows, np.uint64)
    for codes in key:
        slots ^= codes.view(np.uint64)
        slots *= MULTIPLIERS[attempt % len(MULTIPLIERS)]
    slots >>= np.uint64(64 - rows.bit_length())
    table = np.empty(2 ** rows.bit_length(), places.dtype)
    table[slots.view(np.int64)[::-1]] = places[::-1]  # of several assignments, the last one holds
    first = table.take(slots.view(np.int64), mode="wrap").astype(np.intp)
    collided = np.flatnonzero(reduce(or_, (codes.take(first, mode="wrap") != codes for codes in key)))
    if len(collided):
        first[collided] = collided.take(_first_equal([codes.take(collided) for codes in key], attempt + 1))
    return first


def _packed(columns: Iterable[tuple[Array, int]]) -> list[Array]:
    """The codes of several columns in as few 64-bit numbers as can hold them."""
    packed: list[Array] = []
    bound = np.inf
    for codes, size in sorted(columns, key=lambda column: column[1]):
        if bound * size > 2**62:
            packed.append(codes.astype(np.int64))
            bound = size
        else:
            packed[-1] *= size
            packed[-1] += codes
            bound *= size
    return packed


def _codes(cells: pa.Array) -> tuple[Array, int]:
    """Whole numbers that are equal where the cells are, and how many values their range spans."""
    if isinstance(cells, pa.DictionaryArray):
        size = len(cells.dictionary)
        return (cells.indices.fill_null(size) if cells.null_count else cells.indices).to_numpy(), size + 1
    if pa.types.is_signed_integer(cells.type) and not cells.null_count:
        numbers = cells.to_numpy()
        return numbers, int(numbers.max()) - int(numbers.min()) + 1
    codes, distinct = encoded(_comparable(cells))
    return codes, len(distinct)


def _comparable(cells: pa.Array) -> pa.Array:
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
        return as_text(cells, "UTC")
    # Adding zero turns -0.0 into 0.0.
    return pc.add(cells, pa.scalar(0, cells.type)) if pa.types.is_floating(cells.type) else cells
