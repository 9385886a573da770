"""Numbers computed in Python for each row, and added to the rows by a pandas UDF."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array


def with_computed(
    frame: DataFrame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
) -> DataFrame:
    """Only the columns `sent` go to Python. Keys wait in Spark, since pandas would round them."""
    # A column of text that is all null has no type of its own.
    texts = {name: pa.string() for name, kind in frame.dtypes if kind == "string"}

    @F.pandas_udf(", ".join(f"{name} double" for name in names))  # type: ignore[call-overload,untyped-decorator]
    def computed(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            arrays = [pa.array(column, texts.get(name)) for name, column in zip(sent, batch, strict=True)]
            found = compute(pa.table(arrays, names=sent))
            yield pd.DataFrame({name: found[name] for name in names}, copy=False)

    # Exploding one element changes no row, but keeps Spark from folding the earlier steps into the UDF's
    # arguments. There they would run outside the generated loop, and all their inputs wait in a queue.
    apart = frame.withColumn("computed", F.expr("explode(array(0))"))
    with_struct = apart.withColumn("computed", computed(*sent))
    return with_struct.withColumns({name: F.col("computed")[name] for name in names}).drop("computed")
