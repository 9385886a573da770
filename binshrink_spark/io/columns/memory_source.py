"""An opened input in memory, where each value is an array with one entry per row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.base.labels import Labels, in_order, joined
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.arrow import arrow_pattern, encoded
from binshrink_spark.io.columns import arrow_values as values
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import ShapeCounts, Spelling
from binshrink_spark.io.columns.values import Value, ValueType
from binshrink_spark.io.places.sessions import default_zone
from binshrink_spark.io.times import zones


@dataclass(eq=False)
class MemorySource(Source):
    """`table` holds the columns under the header's plain names, each in a type that Spark has."""

    table: pa.Table
    positions: Array
    rows_by_file: dict[str, int] = field(default_factory=dict)  # as read, in the order of the rows
    _encoded: dict[str, tuple[Array, pa.Array]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_columns(
        cls, columns: Sequence[Any], header: Header, spelling: Spelling, positions: Array | None = None
    ) -> "MemorySource":
        table = pa.table(list(columns), names=plain_names(len(columns))).combine_chunks()
        positions = np.arange(len(table), dtype=np.int64) if positions is None else positions
        return cls(table, positions, header=header, spelling=spelling)

    def __len__(self) -> int:
        return len(self.table)

    def __bool__(self) -> bool:
        return True

    def take(self, rows: Array) -> "MemorySource":
        """The rows at these places, or those where an array of booleans is true."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, table=self.table.take(rows), positions=self.positions[rows])

    def groups(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Each row's group and each group's first row. Groups are numbered in the order of those rows."""
        codes = np.zeros(len(self), np.intp)
        for place, name in enumerate(names):
            own, distinct = self._encode(name)
            codes = encoded(pa.array(codes * len(distinct) + own))[0] if place else own
        is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
        return codes, np.flatnonzero(is_first)

    @cached_property
    def session_zone(self) -> str:  # type: ignore[override]
        return default_zone()

    @property
    def position(self) -> Array:
        return self.positions

    def value_type(self, name: str) -> ValueType:
        return values.value_type(self.table[self.header.plain(name)].type)

    def has_zone(self, name: str) -> bool:
        return bool(getattr(self.column(name).type, "tz", None))

    def column(self, name: str) -> pa.Array:
        cells = self.table[self.header.plain(name)]
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()

    def text(self, name: str) -> Labels:
        codes, distinct = self._encode(name)
        texts = values.as_text(distinct, self.time_zone)
        if distinct.type != pa.string():  # two cells may be spelt alike, as NaN and null are
            merged, texts = encoded(texts)
            codes = merged[codes]
        return Labels(codes, texts.to_numpy(zero_copy_only=False).tolist())

    def joined_text(self, names: Sequence[str]) -> Labels:
        codes, first_rows = self.groups(names)
        parts = [_listed(self.text(name)[first_rows]) for name in names]
        return Labels.of(map(joined, zip(*parts, strict=True)))[codes]

    def has_text(self, name: str, text: str) -> Array:
        return self.text(name).positions({text: 0}) == 0

    def matches(self, name: str, pattern: str) -> Array:
        codes, texts = self._encode(name)
        found = pc.match_substring_regex(texts.fill_null(""), arrow_pattern(pattern))
        return np.asarray(found.to_numpy(zero_copy_only=False)[codes])

    def key_hash(self, parts: Sequence[Value], seed: int) -> Array:
        return xxhash64(np.int64(seed), *(each for part in parts for each in (self.is_null(part), part)))

    def constant(self, number: float) -> Array:
        return np.full(len(self), float(number))

    def when(self, condition: Array, number: Value, otherwise: Value = None) -> Array:
        return np.where(condition, number, np.nan if otherwise is None else otherwise)

    def is_null(self, value: Value) -> Array:
        if isinstance(value, Labels):
            return np.array([level is None for level in value.levels], bool)[value.codes]
        if isinstance(value, pa.Array):
            return np.asarray(value.is_null().to_numpy(zero_copy_only=False))
        return np.asarray(np.isnan(value))

    def fill_null(self, number: Array, replacement: float) -> Array:
        return np.where(np.isnan(number), replacement, number)

    def as_count(self, number: Array, fractional: bool = False) -> Array:
        return number

    def floor(self, number: Array) -> Array:
        return np.floor(number)

    def months(self, days: Array) -> Array:
        dates = np.floor(self.fill_null(days, 0)).astype("datetime64[D]")
        return self.when(~np.isnan(days), dates.astype("datetime64[M]").astype(float))

    def on_clock(self, days: Array, zone: str) -> Array:
        return zones.on_clock(days, zone)

    def map_texts(self, names: Sequence[str], function: Callable[[pa.Array], Array]) -> Array:
        codes, texts = self._tab_separated(names)
        return function(texts)[codes]

    def sample_texts(self, names: Sequence[str]) -> list[str]:
        texts = self._tab_separated(names)[1].drop_null().unique()
        return list(texts.take(pc.sort_indices(texts)).to_pylist())

    def distinct_texts(self, name: str, limit: int) -> list[str | None]:
        return in_order(self.text(name).levels)[:limit]

    def examples(self, values: Sequence[Value], where: Array, limit: int, sort: bool) -> list[tuple]:
        chosen = np.flatnonzero(where)[: None if sort else limit]
        rows = list(zip(*(_listed(value[chosen]) for value in values), strict=True))
        return sorted(rows, key=lambda row: [(x is not None, x) for x in row])[:limit] if sort else rows

    def _first_rows(self, names: Sequence[str], limit: int) -> list[tuple]:
        return list(zip(*(self.column(name)[:limit].to_pylist() for name in names), strict=True))

    def _count_shapes(self, names: Sequence[str]) -> dict[str, ShapeCounts]:
        return {name: ShapeCounts.of(self.column(name)) for name in names}

    def _check_sums(self, name: str, counts: Array) -> None:
        if (total := np.nansum(counts)) > rules.MAX_TOTAL:
            raise rules.total_too_large(name)
        keys = [self.header.known[place] for place in self.header.places(self.spelling.options.key_columns)]
        if total >= rules.MAX_COUNT and keys:
            unit, first_rows = self.groups(keys)
            np.add.at(
                sums := np.zeros(len(first_rows), np.int64), unit, np.nan_to_num(counts).astype(np.int64)
            )
            if sums.max() > rules.MAX_COUNT:
                raise InputError(
                    f"The counts of one unit in column {name!r} add up to more than 2^53, which would be "
                    "rounded in memory. Check that they are counts, and if so use --engine spark."
                )

    def _whole_number(self, name: str) -> Array:
        # As a double, the first integer above the limit would be rounded down to it.
        cells = self.column(name).cast(pa.int64())
        too_large = pc.greater(cells, rules.MAX_COUNT).fill_null(False).to_numpy(zero_copy_only=False)
        return np.where(too_large, np.inf, values.as_doubles(cells, "UTC"))

    def _typed_number(self, name: str) -> Array:
        return values.as_doubles(self.column(name), self.time_zone)

    def _is_infinite(self, number: Array) -> Array:
        return np.asarray(np.isinf(number))

    def _tab_separated(self, names: Sequence[str]) -> tuple[Array, pa.Array]:
        codes, first_rows = self.groups(names)
        parts = (values.as_text(self.column(name).take(first_rows), self.time_zone) for name in names)
        return codes, pc.binary_join_element_wise(*parts, "\t")

    def _encode(self, name: str) -> tuple[Array, pa.Array]:
        if name not in self._encoded:
            cells = self.column(name)
            if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
                cells = values.as_text(cells, self.time_zone)
            elif pa.types.is_floating(cells.type):
                cells = pc.add(cells, pa.scalar(0, cells.type))  # turns -0.0 into 0.0
            self._encoded[name] = encoded(cells)
        return self._encoded[name]


def _listed(value: Labels | Array) -> list[Any]:
    return [value.levels[code] for code in value.codes] if isinstance(value, Labels) else value.tolist()
