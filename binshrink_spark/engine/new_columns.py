"""Numbers computed in Python for each row, and added to the rows by a pandas UDF."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from binshrink_spark.base.arrays import Array
from binshrink_spark.engine.batches import BATCH_ROWS, tables_of


def with_computed(
    frame: DataFrame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
) -> DataFrame:
    """Only the columns in `sent` go to Python. Keys stay in Spark, since pandas could round them."""
    # In pandas a column's type depends on its nulls, and so may differ from one batch to the next.
    schema = to_arrow_schema(frame.select(*sent).schema)

    def in_arrow(batch: tuple[pd.Series, ...]) -> pa.RecordBatch:
        return pa.record_batch(list(map(pa.array, batch, schema.types)), schema.names)

    @F.pandas_udf(", ".join(f"{name} double" for name in names))  # type: ignore[call-overload,untyped-decorator]
    def computed(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for found in map(compute, tables_of(map(in_arrow, batches), BATCH_ROWS // 2)):
            yield pd.DataFrame({name: found[name] for name in names}, copy=False)

    # Exploding one element changes no row, but keeps Spark from folding the earlier steps into the UDF's
    # arguments. There they would run outside the generated loop, and all their inputs wait in a queue.
    apart = frame.withColumn("computed", F.expr("explode(array(0))"))
    with_struct = apart.withColumn("computed", computed(*sent))
    return with_struct.withColumns({name: F.col("computed")[name] for name in names}).drop("computed")
