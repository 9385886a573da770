"""A Spark DataFrame as a `Frame`."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, Operand, key_hash, lit
from binshrink_spark.base.frame import BATCH_ROWS, Computed, Frame, Item, JoinType, ValueType
from binshrink_spark.base.sums import Sums, unchanged
from binshrink_spark.engine.batches import tables_of
from binshrink_spark.engine.spark.cache import Cache
from binshrink_spark.engine.spark.functions import compiler
from binshrink_spark.engine.spark.keys import any_repeat
from binshrink_spark.engine.spark.new_columns import with_computed
from binshrink_spark.engine.spark.passes import map_in_tasks, reduce_to_sums
from binshrink_spark.io import frames
from binshrink_spark.io.places.locations import literal, quoted, spark_path
from binshrink_spark.io.reading.numbering import POSITION

CONNECT_FUNCTION_BYTES = 100_000_000  # a message of Spark Connect holds 128 MB
ROWS_PER_PARTITION = 400_000  # a partition's sums and sort then stay in the processor's cache
PARTITIONS_PER_TASK = 8
_VALUE_TYPES: dict[ValueType, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "number": (T.NumericType, T.NullType, T.DayTimeIntervalType),
    "boolean": (T.BooleanType,),
    "date": (T.DateType,),
    "timestamp": (T.TimestampType, T.TimestampNTZType),
    "text": (T.StringType,),
}


@dataclass(frozen=True, eq=False)
class SparkFrame(Frame):
    data: DataFrame
    cache: Cache
    is_computed = False

    @cached_property
    def column(self) -> Callable[[Expression], Column]:
        return compiler(self.data)

    @property
    def columns(self) -> list[str]:
        return self.data.columns

    @property
    def max_function_bytes(self) -> int | None:  # type: ignore[override]
        return CONNECT_FUNCTION_BYTES if "connect" in type(self.data).__module__ else None

    def type_of(self, name: str) -> ValueType:
        stored = self.data.schema[name].dataType
        return next((kind for kind, types in _VALUE_TYPES.items() if isinstance(stored, types)), "other")

    def stored_type(self, name: str) -> str:
        return self.data.schema[name].dataType.simpleString()

    def select(self, *names: str, **computed: Operand) -> SparkFrame:
        return self._with(self.data.select(*map(quoted, names), *self._named(computed)))

    def with_columns(self, computed: Mapping[str, Operand]) -> SparkFrame:
        columns = {name: self.column(lit(value)) for name, value in computed.items()}
        return self._with(self.data.withColumns(columns)) if columns else self

    def drop(self, *names: str) -> SparkFrame:
        return self._with(self.data.drop(*names)) if names else self

    def where(self, condition: Expression) -> SparkFrame:
        return self._with(self.data.where(self.column(condition)))

    def aggregate(self, by: Sequence[str], figures: Mapping[str, Expression]) -> SparkFrame:
        if not figures:
            return self._with(self.select(*by).data.distinct())
        return self._with(self.data.groupBy(*map(quoted, by)).agg(*self._named(figures)))

    def join(
        self, other: Frame, on: Sequence[str], how: JoinType = "inner", small: bool = False
    ) -> SparkFrame:
        renamed = {name: f"right_{place}" for place, name in enumerate(on)}
        right = _data(other).toDF(*(renamed.get(name, name) for name in other.columns))
        same = [F.col(quoted(name)).eqNullSafe(F.col(twin)) for name, twin in renamed.items()]
        joined = self.data.join(right.hint("broadcast") if small else right, same, how)
        return self._with(joined.drop(*renamed.values()))

    def union(self, other: Frame) -> SparkFrame:
        return self._with(self.data.unionByName(_data(other), allowMissingColumns=True))

    def explode(self, name: str) -> SparkFrame:
        return self._with(self.data.withColumn(name, F.explode(quoted(name))))

    def first(self, limit: int, order: Sequence[Expression] = ()) -> SparkFrame:
        return self._with((self.data.orderBy(*map(self.column, order)) if order else self.data).limit(limit))

    def has_repeats(self, key: Sequence[Expression]) -> bool:
        return any_repeat(self.data, self.column(key_hash(key, 0)))

    def with_computed(
        self,
        sent: Sequence[str],
        compute: Callable[[pa.Table], Mapping[str, Array]],
        names: Sequence[str],
        together: str | None = None,
        batch_rows: int = BATCH_ROWS,
    ) -> SparkFrame:
        return self._with(with_computed(self.data, sent, compute, names, together, batch_rows))

    def map_batches(
        self, function: Callable[[pa.Table], Iterable[pa.Table]], like: Frame, batch_rows: int = BATCH_ROWS
    ) -> SparkFrame:
        def mapped(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for table in tables_of(batches, batch_rows):
                for part in function(table):
                    yield from part.to_batches()

        schema = T.StructType([T.StructField(field.name, field.dataType) for field in _data(like).schema])
        return self._with(self.data.mapInArrow(mapped, schema))

    def reduce(
        self,
        summarise: Callable[[pa.Table], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        batch_rows: int = BATCH_ROWS,
    ) -> Sums:
        return reduce_to_sums(self.data, summarise, finish, batch_rows)

    def collect(self) -> pa.Table:
        return frames.to_arrow(self.data)

    def to_batches(self) -> Iterator[pa.RecordBatch]:
        def serialised(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                yield pa.RecordBatch.from_pydict({"batch": [pickle.dumps(batch)]})

        return (
            pickle.loads(row[0]) for row in self.data.mapInArrow(serialised, "batch binary").toLocalIterator()
        )

    def beside(self, table: pa.Table | Path) -> SparkFrame:
        if isinstance(table, Path):  # which may be removed before the rows are read
            return self._with(self.data.sparkSession.read.parquet(literal(spark_path(table)))).for_caller()
        given = frames.to_spark([column.combine_chunks() for column in table.columns], self.data.sparkSession)
        return self._with(given.drop(POSITION).toDF(*table.column_names))

    def keep(self) -> SparkFrame:
        return self._with(self.cache.keep(self.data))

    def for_caller(self) -> SparkFrame:
        return self._with(self.cache.for_caller(self.data))

    @contextmanager
    def scope(self) -> Iterator[SparkFrame]:
        with self.cache.nested() as nested:
            yield replace(self, cache=nested)

    def partitioned(
        self, by: Sequence[str], partitions: int | None = None, sort: Sequence[str] = ()
    ) -> SparkFrame:
        keys = list(map(quoted, by))
        spread = self.data.repartition(partitions, *keys) if partitions else self.data.repartition(*keys)
        return self._with(spread.sortWithinPartitions(*map(quoted, sort)) if sort else spread)

    def within_keys(self, by: Sequence[str], rows: float, steps: Callable[[Frame], Frame]) -> Frame:
        partitions = int(rows / ROWS_PER_PARTITION)
        if partitions <= 4 * PARTITIONS_PER_TASK:
            return steps(self.partitioned(by))
        found = steps(self.partitioned(by, partitions))
        return self._with(_data(found).coalesce(partitions // PARTITIONS_PER_TASK))

    def in_tasks(self, function: Callable[[Item], Computed], items: Sequence[Item]) -> list[Computed]:
        return map_in_tasks(self.data.sparkSession, function, items)

    def _named(self, computed: Mapping[str, Operand]) -> list[Column]:
        return [self.column(lit(value)).alias(name) for name, value in computed.items()]

    def _with(self, data: DataFrame) -> SparkFrame:
        return replace(self, data=data)


def _data(frame: Frame) -> DataFrame:
    assert isinstance(frame, SparkFrame), "both frames must be on one engine"
    return frame.data
