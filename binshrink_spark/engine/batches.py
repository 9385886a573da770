"""Arrow columns as the arrays that the mathematics takes."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.frame import BATCH_ROWS
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.features import Covariate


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


def in_whole_groups(tables: Iterable[pa.Table], name: str) -> Iterator[pa.Table]:
    """The same sorted rows, cut so that no value of this column lies in two tables."""
    waiting: list[pa.Table] = []
    for table in tables:
        keys = table[name]
        is_null = not keys[-1].is_valid
        last = len(table) if is_null else pc.index(keys, keys[-1]).as_py()
        if last:
            yield pa.concat_tables([*waiting, table[:last]])
            waiting = []
        waiting += [table[last:]] * (not is_null)
    if waiting:
        yield pa.concat_tables(waiting)
