"""Numbers computed in Python for each row, and added to the rows by a pandas UDF."""

from collections.abc import Callable, Iterator, Mapping, Sequence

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
        return pa.record_batch(list(map(pa.array, batch, schema.types)), schema.names)

    @F.pandas_udf(", ".join(f"{name} double" for name in names))  # type: ignore[call-overload,untyped-decorator]
    def computed(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        tables = tables_of(map(in_arrow, batches), BATCH_ROWS // 2)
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
