"""Whether a key repeats.

Spark's own grouping shuffles one row per key, which costs as much as reading and writing the
table. Sorted arrays of hashes move in a few large rows instead.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from binshrink_spark.base.arrays import Array
from binshrink_spark.engine.batches import tables_of

RANGES = 1024  # of hashes, each checked by one task: a billion keys make 8 MB per range
SORTED_AT_ONCE = 4_000_000
REPEAT = -1  # in place of a range: a task has seen a repeat itself


def any_repeat(frame: DataFrame, hashed: Column) -> bool:
    """Whether any hash repeats. A collision also counts, which only costs the caller a needless grouping."""
    pieces = frame.select(hashed.alias("hash")).mapInArrow(_split, "range long, hashes binary")
    gathered = pieces.repartition("range").sortWithinPartitions("range")
    return bool(gathered.mapInArrow(_ranges_with_repeats, "range long").collect())


def _split(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    starts = np.arange(1, RANGES, dtype=np.uint64) * np.uint64(2**64 // RANGES)
    for table in tables_of(batches, SORTED_AT_ONCE):
        hashes = np.sort(table["hash"].to_numpy().view(np.uint64))
        if _has_repeat(hashes):
            yield pa.RecordBatch.from_pydict({"range": [REPEAT], "hashes": [b""]})
        else:
            pieces = [piece.tobytes() for piece in np.split(hashes, np.searchsorted(hashes, starts))]
            yield pa.RecordBatch.from_pydict({"range": range(RANGES), "hashes": pieces})


def _ranges_with_repeats(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = (row for batch in batches for row in batch.to_pylist())
    repeating = [
        index
        for index, pieces in groupby(rows, lambda row: row["range"])
        if index == REPEAT
        or _has_repeat(np.sort(np.frombuffer(b"".join(p["hashes"] for p in pieces), np.uint64)))
    ]
    yield pa.RecordBatch.from_arrays([pa.array(repeating[:1], pa.int64())], ["range"])


def _has_repeat(ordered: Array) -> bool:
    return bool((ordered[1:] == ordered[:-1]).any())
