"""Rows that are read from files a part at a time, so that only their sums need to fit into memory."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa

from binshrink_spark.base.expressions import Expression, Operand, col, lit, replacing
from binshrink_spark.base.frame import BATCH_ROWS, Computed, Frame, JoinType
from binshrink_spark.base.sums import Sums, merge, unchanged
from binshrink_spark.engine.arrow.budget import MemoryBudget
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.engine.arrow.groups import AGGREGATES
from binshrink_spark.engine.arrow.threads import in_threads
from binshrink_spark.engine.batches import tables_of
from binshrink_spark.io.reading.opened import Scan

# The rows that all threads work on at once. The more a part has, the more of them share a key.
ROWS_AT_ONCE = 6_000_000
LEAST_PART_ROWS = 500_000
# How the figures of parts become that of the whole. An aggregate that is not here needs all the rows.
MERGING = {
    **{function: function for function in ("sum", "checked sum", "min", "max")},
    **dict.fromkeys(("count", "rough key count"), "sum"),
}


class StreamedFrame(ArrowFrame):
    """Steps on single rows are only noted. A step that cannot work on parts first reads the rows whole."""

    is_computed = False

    def __init__(
        self,
        scan: Scan,
        stored: pa.Schema,
        values: Mapping[str, Expression] | None = None,
        condition: Expression | None = None,
    ) -> None:
        """`values` and `condition` are expressions over the `stored` columns, which `scan` reads."""
        self._scan, self._stored, self._condition = scan, stored, condition
        self._values = {name: col(name) for name in stored.names} if values is None else values

    @cached_property
    def table(self) -> pa.Table:  # type: ignore[override]
        budget, parts = MemoryBudget(), [self.schema.empty_table()]
        for part in self._of_parts(ArrowFrame.collect):
            parts.append(part)
            budget.check(parts)
        return pa.concat_tables(parts).combine_chunks()

    @cached_property
    def schema(self) -> pa.Schema:  # type: ignore[override]
        return ArrowFrame(self._stored.empty_table()).select(**self._values).schema

    @property
    def columns(self) -> list[str]:
        return list(self._values)

    def select(self, *names: str, **computed: Operand) -> StreamedFrame:
        over_stored = self._over_stored()
        added = {name: over_stored(lit(value)) for name, value in computed.items()}
        return StreamedFrame(
            self._scan, self._stored, {x: self._values[x] for x in names} | added, self._condition
        )

    def where(self, condition: Expression) -> StreamedFrame:
        condition = self._over_stored()(condition)
        both = condition if self._condition is None else self._condition & condition
        return StreamedFrame(self._scan, self._stored, self._values, both)

    def explode(self, name: str) -> StreamedFrame:
        return self._then(lambda part: part.explode(name), [name])

    def join(
        self, other: Frame, on: Sequence[str], how: JoinType = "inner", small: bool = False
    ) -> StreamedFrame:
        held = other.keep()
        return self._then(lambda part: part.join(held, on, how), on)

    def union(self, other: Frame) -> StreamedFrame:
        held = other.keep()
        own = self._then(lambda part: part.union(held.first(0)), [])

        def scan(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
            yield from (batch.select(names) for batch in own._scan(names))
            yield from ArrowFrame(own.schema.empty_table()).union(held).select(*names).to_batches()

        return StreamedFrame(scan, own.schema)

    def aggregate(self, by: Sequence[str], figures: Mapping[str, Expression]) -> ArrowFrame:
        rows = self.select(*{*by}.union(*(figure.columns for figure in figures.values())))
        of_parts: dict[str, Expression] = {}
        merging: dict[str, Expression] = {}

        def in_two_steps(figure: Expression) -> Expression | None:
            if figure.function == "mean":
                return in_steps(figure.arguments[0].sum() / figure.arguments[0].count())
            if figure.function not in AGGREGATES:
                return None
            of_parts[name := f"figure {len(of_parts)}"] = figure
            if figure.function == "max by":
                merging[name] = col(name).max_by(col(rank := f"{name} rank"))
                of_parts[rank], merging[rank] = figure.arguments[1].max(), col(rank).max()
            elif figure.function in MERGING:
                merging[name] = Expression(MERGING[figure.function], (col(name),))
            return col(name)

        in_steps = replacing(in_two_steps)
        finished = {name: in_steps(figure) for name, figure in figures.items()}
        if of_parts.keys() - merging:
            return rows.keep().aggregate(by, figures)
        return rows._merged(by, of_parts, merging).select(**{name: col(name) for name in by}, **finished)

    def first(self, limit: int, order: Sequence[Expression] = ()) -> ArrowFrame:
        found = ArrowFrame(self.schema.empty_table())
        for part in self._of_parts(lambda part: part.first(limit, order), BATCH_ROWS):
            found = found.union(part).first(limit, order)
            if len(found.table) == limit and not order:
                break
        return found

    def has_repeats(self, key: Sequence[Expression]) -> bool:
        """To find out would take as much memory as the sum that it is meant to save."""
        return True

    def reduce(
        self,
        summarise: Callable[[pa.Table], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        batch_rows: int = BATCH_ROWS,
    ) -> Sums:
        sums = merge(self._of_parts(lambda part: part.reduce(summarise, batch_rows=batch_rows), batch_rows))
        return {name: finish(name, total) for name, total in sums.items()}

    def keep(self) -> ArrowFrame:
        return ArrowFrame(self.table)

    def _then(self, step: Callable[[ArrowFrame], ArrowFrame], needed: Sequence[str]) -> StreamedFrame:
        """The rows that a step makes of each part, in which it reads only the `needed` columns."""
        schema = step(ArrowFrame(self.schema.empty_table())).schema

        def scan(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
            for part in self.select(*(x for x in self.columns if x in (*names, *needed)))._of_parts(step):
                yield from part.table.cast(pa.schema(map(schema.field, part.columns))).to_batches()

        return StreamedFrame(scan, schema)

    def _merged(
        self, by: Sequence[str], of_parts: Mapping[str, Expression], merging: Mapping[str, Expression]
    ) -> ArrowFrame:
        over_stored, own_key = self._over_stored(), {name: col(name) for name in by}
        key, figures = ({name: over_stored(x) for name, x in own.items()} for own in (own_key, of_parts))

        def summed(stored: ArrowFrame) -> pa.Table:
            return stored.aggregate_by(key, figures).table

        def merged(tables: list[pa.Table]) -> ArrowFrame:
            whole = ArrowFrame(pa.concat_tables(tables)).aggregate_by(own_key, merging)
            budget.check([whole.table])
            return whole

        budget, sums = MemoryBudget(), []
        for part in self._of_stored_parts(summed):
            sums.append(part)
            # Merging costs as much as the sums so far, so it waits until there are several times as many.
            if sum(map(len, sums)) > 3 * len(sums[0]) + ROWS_AT_ONCE // 2:
                sums = [merged(sums).table]
        return merged(sums or [summed(ArrowFrame(self._stored.empty_table()))])

    def _of_parts(self, function: Callable[[ArrowFrame], Computed], rows: int = 0) -> Iterator[Computed]:
        return self._of_stored_parts(lambda part: function(part.select(**self._values)), rows)

    def _of_stored_parts(
        self, function: Callable[[ArrowFrame], Computed], rows: int = 0
    ) -> Iterator[Computed]:
        """In order, of the rows that meet the condition. Only the columns that are needed are read."""
        used = [*self._values.values(), lit(True) if self._condition is None else self._condition]
        needed = set().union(*(value.columns for value in used))
        batches = self._scan([name for name in self._stored.names if name in needed])
        parts = tables_of(batches, rows or max(ROWS_AT_ONCE // pa.cpu_count(), LEAST_PART_ROWS))
        return in_threads(lambda part: function(ArrowFrame(part).where(used[-1])), parts)

    def _over_stored(self) -> Callable[[Expression], Expression]:
        return replacing(lambda part: self._values[part.settings[0]] if part.function == "column" else None)
