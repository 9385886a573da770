"""Arrow columns as the arrays that the mathematics takes."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.features import Covariate

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Enough to hide numpy's cost per call, and few enough to keep a worker's memory small.
BATCH_ROWS = 100_000


def numbers(column: pa.ChunkedArray | pa.Array) -> Array:
    """Floats, with NaN for null."""
    return np.asarray(column.to_numpy(zero_copy_only=False), dtype=float)


def labels(column: pa.ChunkedArray | pa.Array) -> Labels:
    cells = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    encoded = cells.dictionary_encode(null_encoding="encode")
    return Labels(encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False).tolist())


def covariate(column: pa.ChunkedArray | pa.Array) -> Covariate:
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    return labels(column) if is_text else numbers(column)


def collect(frame: DataFrame) -> pa.Table:
    """A frame of bounded size, brought to the driver with its types exact."""
    from binshrink_spark.io.frames import to_arrow  # which workers need not load

    return to_arrow(frame)


def stream(frame: DataFrame) -> Iterator[pa.RecordBatch]:
    """A frame of any size, passed through the driver a partition at a time."""

    def serialised(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.RecordBatch.from_pydict({"batch": [pickle.dumps(batch)]})

    return (pickle.loads(row[0]) for row in frame.mapInArrow(serialised, "batch binary").toLocalIterator())


def tables_of(batches: Iterable[pa.RecordBatch], size: int = BATCH_ROWS) -> Iterator[pa.Table]:
    """Join batches into tables of about `size` rows, since the caller's session may make them small."""
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        waiting.append(batch)
        rows += batch.num_rows
        if rows >= size:
            yield pa.Table.from_batches(waiting)
            waiting, rows = [], 0
    if rows:
        yield pa.Table.from_batches(waiting)
