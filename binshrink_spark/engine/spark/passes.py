"""One scan that reduces a table to sums on the executors."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.base.frame import BATCH_ROWS
from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.engine.batches import tables_of

# Each task sends one copy of the sums onward, so this bounds what a merging worker receives.
MAX_TASKS = 512
SCHEMA = "name string, part binary"


def reduce_to_sums(
    frame: DataFrame,
    summarise: Callable[[pa.Table], Sums],
    finish: Callable[[Hashable, Any], Any] = lambda name, total: total,
    batch_rows: int = BATCH_ROWS,
) -> Sums:
    """`Frame.reduce`. The driver receives each name once."""

    def summarise_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from _pickled(merge(map(summarise, tables_of(batches, batch_rows))))

    def finish_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parts = (pickle.loads(part) for batch in batches for part in batch["part"].to_pylist())
        yield from _pickled({name: finish(name, total) for name, total in merge(parts).items()})

    parts = frame.coalesce(MAX_TASKS).mapInArrow(summarise_task, SCHEMA)
    totals = parts.repartition("name").mapInArrow(finish_task, SCHEMA)
    return merge(pickle.loads(row["part"]) for row in totals.collect())


def map_in_tasks(spark: SparkSession, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, computed on the executors. Items and results must be small."""
    if len(items) == 1:
        return [function(items[0])]

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from _pickled({place: function(items[place]) for place in batch["id"].to_pylist()})

    places = spark.range(len(items), numPartitions=min(len(items), MAX_TASKS))
    found = merge(pickle.loads(row["part"]) for row in places.mapInArrow(task, SCHEMA).collect())
    return [found[place] for place in range(len(items))]


def _pickled(sums: Sums) -> Iterator[pa.RecordBatch]:
    for name, value in sums.items():
        yield pa.RecordBatch.from_pydict({"name": [repr(name)], "part": [pickle.dumps({name: value})]})
