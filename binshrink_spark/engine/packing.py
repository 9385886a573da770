"""Rows of numbers, a few to each binary value.

Spark's cache, and its way to Python, cost about the same for a value of any size. So rows that are
only read again in Python are far cheaper to keep like this. Each value holds whole rows, in any order.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from binshrink_spark.engine.batches import BATCH_ROWS, tables_of

VALUE_BYTES = 400  # no more than a wide row, so that batches of any usual length stay small


def packed(
    frame: DataFrame, parts_of: Callable[[pa.Table], Iterable[pa.Table]], record: np.dtype
) -> DataFrame:
    """The rows that `parts_of` makes of the frame's, as records of this type."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        step = max(VALUE_BYTES // record.itemsize, 1) * record.itemsize
        for table in chain.from_iterable(map(parts_of, tables_of(batches))):
            data = np.rec.fromarrays(
                [table[name].to_numpy() for name in record.names or ()], record
            ).tobytes()
            ends = np.r_[0 : len(data) : step, len(data)].astype(np.int32)
            values = pa.Array.from_buffers(
                pa.binary(), len(ends) - 1, [None, *map(pa.py_buffer, (ends, data))]
            )
            yield pa.RecordBatch.from_arrays([values], ["rows"])

    return frame.mapInArrow(pack, "rows binary")


def unpacked(batch: pa.Table, record: np.dtype) -> Iterator[pa.Table]:
    """The rows of a batch of `packed`, in parts of the usual length."""
    for part in batch.to_batches(BATCH_ROWS * record.itemsize // VALUE_BYTES):
        values = part["rows"].cast(pa.large_binary())
        _, ends, data = values.buffers()
        first, last = np.frombuffer(ends, np.int64)[[values.offset, values.offset + len(values)]]
        records = np.frombuffer(data[first:last], record)
        yield pa.table({name: records[name] for name in record.names or ()})
