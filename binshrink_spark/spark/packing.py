"""Whole Arrow batches as single binary values, which Spark stores and moves at almost no cost a row."""

from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame

PACKED = "packed"
# Enough to hide numpy's cost per call, and few enough to keep a worker's memory small.
BATCH_ROWS = 100_000
# Spark may size what it sends to Python by rows alone. Nulls after each value keep that to a few values.
PADDING = 5000


def tables_of(batches: Iterable[pa.RecordBatch], size: int = BATCH_ROWS) -> Iterator[pa.Table]:
    """Unpack packed batches, and join small ones: their size is a setting of the caller's session."""
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        if batch.schema.names == [PACKED]:
            yield from (unpack(value.as_buffer()) for value in batch[PACKED].drop_null())
            continue
        waiting.append(batch)
        rows += batch.num_rows
        if rows >= size:
            yield pa.Table.from_batches(waiting)
            waiting, rows = [], 0
    if rows:
        yield pa.Table.from_batches(waiting)


def packed(frame: DataFrame, change: Callable[[pa.Table], pa.Table] = lambda table: table) -> DataFrame:
    """A value for each batch of `frame`, after `change`, among nulls."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in map(change, tables_of(batches)):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table.combine_chunks())
            yield pa.RecordBatch.from_pydict({PACKED: [sink.getvalue().to_pybytes(), *[None] * PADDING]})

    return frame.mapInArrow(pack, f"{PACKED} binary")


def unpack(value: pa.Buffer | bytes | bytearray) -> pa.Table:
    return pa.ipc.open_stream(value).read_all()
