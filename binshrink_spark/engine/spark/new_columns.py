"""Numbers computed in Python for each row, and added to the rows by a pandas UDF."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.frame import BATCH_ROWS
from binshrink_spark.engine.batches import in_whole_groups, tables_of


def with_computed(
    frame: DataFrame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
    together: str | None = None,
    batch_rows: int = BATCH_ROWS,
) -> DataFrame:
    """Only the columns in `sent` go to Python. Keys stay in Spark, since pandas could round them.

    `together` is sent too. Rows that share a value of it are computed in one call.
    """
    if together:
        # Rows with a null belong to no group, and must not all go to one task.
        spread = F.when(F.col(together).isNull(), F.xxhash64(*sent))
        frame, sent = frame.repartition(together, spread).sortWithinPartitions(together), [*sent, together]
    # In pandas a column's type depends on its nulls, and so may differ from one batch to the next.
    schema = to_arrow_schema(frame.select(*sent).schema)

    def in_arrow(batch: tuple[pd.Series, ...]) -> pa.RecordBatch:
        return pa.record_batch(list(map(_in_arrow, batch, schema.types)), schema.names)

    @F.pandas_udf(", ".join(f"{name} double" for name in names))  # type: ignore[call-overload,untyped-decorator]
    def computed(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        tables = tables_of(map(in_arrow, batches), batch_rows // 2)
        for found in map(compute, in_whole_groups(tables, together) if together else tables):
            yield pd.DataFrame({name: found[name] for name in names}, copy=False)

    # Exploding one element changes no row, but keeps Spark from folding the earlier steps into the UDF's
    # arguments. There they would run outside the generated loop, and all their inputs wait in a queue.
    apart = frame.withColumn("computed", F.expr("explode(array(0))"))
    # Where a result depends on other rows, Spark must move no later filter before it.
    with_struct = apart.withColumn(
        "computed", (computed.asNondeterministic() if together else computed)(*sent)
    )
    return with_struct.withColumns({name: F.col("computed")[name] for name in names}).drop("computed")


def _in_arrow(column: pd.Series, kind: pa.DataType) -> pa.Array:
    """Lists of numbers are joined by numpy, since Arrow's own conversion would visit each in Python."""
    if not pa.types.is_list(kind) or kind.value_type not in (pa.int64(), pa.float64()):
        return pa.array(column, kind)
    is_null, lengths = column.isna().to_numpy(), np.zeros(len(column) + 1, np.int32)
    lists = column[~is_null].to_list()
    lengths[1:][~is_null] = np.fromiter(map(len, lists), np.int32)
    values = pa.array(
        np.concatenate(lists or [[]]), kind.value_type, from_pandas=kind.value_type == pa.int64()
    )
    return pa.ListArray.from_arrays(lengths.cumsum(dtype=np.int32), values, mask=pa.array(is_null))
