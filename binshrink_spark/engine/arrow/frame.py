"""An Arrow table as a `Frame`. Each step is computed at once, and keeps the order of the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, Operand, col, lit
from binshrink_spark.base.frame import BATCH_ROWS, Frame, JoinType, ValueType
from binshrink_spark.base.sums import Sums, merge, unchanged
from binshrink_spark.engine.arrow.functions import SQL_TYPES, Evaluation, taken, true_count
from binshrink_spark.engine.arrow.groups import AGGREGATES, Groups, partners
from binshrink_spark.engine.arrow.threads import in_threads
from binshrink_spark.engine.batches import in_whole_groups
from binshrink_spark.io.columns.arrow_values import value_type

_SQL_NAMES = {
    **{kind: name for name, kind in SQL_TYPES.items()},
    pa.int8(): "tinyint",
    pa.int16(): "smallint",
    pa.float32(): "float",
    pa.timestamp("us"): "timestamp_ntz",
}


class ArrowFrame(Frame):
    def __init__(self, table: pa.Table) -> None:
        self.table = table

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema

    @property
    def columns(self) -> list[str]:
        return self.table.column_names

    def type_of(self, name: str) -> ValueType:
        return value_type(self.schema.field(name).type)

    def stored_type(self, name: str) -> str:
        kind = self.schema.field(name).type
        if pa.types.is_decimal(kind):
            return f"decimal({kind.precision},{kind.scale})"
        return _SQL_NAMES.get(kind, str(kind))

    def select(self, *names: str, **computed: Operand) -> ArrowFrame:
        values = Evaluation(self.table)
        added = {name: values(lit(value)) for name, value in computed.items()}
        return ArrowFrame(_with_columns(self.table.select(names), added))

    def where(self, condition: Expression) -> ArrowFrame:
        holds = Evaluation(self.table)(condition).cast(pa.bool_())
        return self if true_count(holds) == len(holds) else ArrowFrame(self.table.filter(holds))

    def aggregate(self, by: Sequence[str], figures: Mapping[str, Expression]) -> ArrowFrame:
        found = self.aggregate_by({name: col(name) for name in by}, figures)
        return found.select(**{name: col(name) for name in found.columns})

    def aggregate_by(self, key: Mapping[str, Expression], figures: Mapping[str, Expression]) -> ArrowFrame:
        """Texts in the key keep any dictionary that they have, for the sake of a further sum."""
        values = Evaluation(self.table)
        cells = {name: values.cells(part) for name, part in key.items()}
        groups = Groups.of([part for part in cells.values() if isinstance(part, pa.Array)], len(self.table))
        groups = Groups(groups.of_row, groups.first_rows[: len(self.table) if key else 1])
        first = groups.first_rows
        keys = pa.table([first, *(taken(part, first) for part in cells.values())], ["first row", *key])
        of_groups = Evaluation(keys)
        parts = (part for figure in figures.values() for part in figure.parts())
        aggregates = list(dict.fromkeys(part for part in parts if part.function in AGGREGATES))
        last_use = {id(term): place for place, part in enumerate(aggregates) for term in part.parts()}
        for place, part in enumerate(aggregates):
            terms = list(map(values.cells, part.arguments))
            of_groups.known[id(part)] = part, groups.aggregated(part.function, terms)
            # The terms of a hundred sums, all held at once, would take far more memory than the rows.
            values.known = {key: term for key, term in values.known.items() if last_use.get(key, 0) > place}
        found = {name: of_groups(figure) for name, figure in figures.items()}
        return ArrowFrame(_with_columns(keys, found).select([*key, *figures]))

    def join(
        self, other: Frame, on: Sequence[str], how: JoinType = "inner", small: bool = False
    ) -> ArrowFrame:
        right = other.collect()
        own, theirs = partners(
            *([table[name].combine_chunks() for name in on] for table in (self.table, right))
        )
        if how != "left":
            kept = (theirs < 0) == (how == "left_anti")
            own, theirs = own[kept], theirs[kept]
        table = self.table if np.array_equal(own, np.arange(len(self.table))) else self.table.take(own)
        added = [] if how == "left_anti" else [name for name in right.column_names if name not in on]
        rows = pa.array(theirs, mask=theirs < 0)
        return ArrowFrame(_with_columns(table, {name: right[name].take(rows) for name in added}))

    def union(self, other: Frame) -> ArrowFrame:
        return ArrowFrame(pa.concat_tables([self.table, other.collect()], promote_options="permissive"))

    def explode(self, name: str) -> ArrowFrame:
        lists = self.table[name].combine_chunks()
        return ArrowFrame(
            self.table.drop_columns(name)
            .take(lists.value_parent_indices())
            .append_column(name, lists.flatten())
        )

    def first(self, limit: int, order: Sequence[Expression] = ()) -> ArrowFrame:
        if not order:
            return ArrowFrame(self.table[:limit])
        keys = [key for cells in map(Evaluation(self.table), order) for key in (cells.is_valid(), cells)]
        ranks = pa.table(keys, list(map(str, range(len(keys)))))
        rows = pc.sort_indices(ranks, [(name, "ascending") for name in ranks.column_names])
        return ArrowFrame(self.table.take(rows[:limit]))

    def has_repeats(self, key: Sequence[Expression]) -> bool:
        return Groups.of(list(map(Evaluation(self.table), key)), len(self.table)).size < len(self.table)

    def with_computed(
        self,
        sent: Sequence[str],
        compute: Callable[[pa.Table], Mapping[str, Array]],
        names: Sequence[str],
        together: str | None = None,
        batch_rows: int = BATCH_ROWS,
    ) -> ArrowFrame:
        rows = self.first(len(self.table), [col(together)]) if together else self
        tables: Iterable[pa.Table] = _slices(
            rows.table.select([*sent, *filter(None, [together])]), batch_rows
        )
        parts = list(in_threads(compute, in_whole_groups(tables, together) if together else tables))
        found = (np.concatenate([np.zeros(0), *(part[name] for part in parts)]) for name in names)
        added = {name: pa.array(values, from_pandas=True) for name, values in zip(names, found, strict=True)}
        return ArrowFrame(_with_columns(rows.drop(*names).collect(), added))

    def map_batches(
        self, function: Callable[[pa.Table], Iterable[pa.Table]], like: Frame, batch_rows: int = BATCH_ROWS
    ) -> ArrowFrame:
        empty = like.first(0).collect()
        mapped = in_threads(lambda table: list(function(table)), _slices(self.table, batch_rows))
        parts = (part.cast(empty.schema) for tables in mapped for part in tables)
        return ArrowFrame(pa.concat_tables([empty, *parts]).combine_chunks())

    def reduce(
        self,
        summarise: Callable[[pa.Table], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        batch_rows: int = BATCH_ROWS,
    ) -> Sums:
        sums = merge(in_threads(summarise, _slices(self.table, batch_rows)))
        return {name: finish(name, total) for name, total in sums.items()}

    def collect(self) -> pa.Table:
        return self.table

    def to_batches(self) -> Iterator[pa.RecordBatch]:
        return iter(self.table.to_batches())

    def beside(self, table: pa.Table | Path) -> ArrowFrame:
        return ArrowFrame(pq.read_table(table) if isinstance(table, Path) else table)


def _with_columns(table: pa.Table, added: Mapping[str, pa.Array]) -> pa.Table:
    return pa.table([*table.columns, *added.values()], [*table.column_names, *added]) if added else table


def _slices(table: pa.Table, most: int) -> list[pa.Table]:
    ends = np.linspace(0, len(table), math.ceil(len(table) / most) + 1).astype(int)
    return [table[start:end] for start, end in pairwise(ends)]
