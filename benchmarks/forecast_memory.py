"""The Python driver's peak memory in a `forecast` with many covariates, on Spark.

python -m benchmarks.forecast_memory [--units 20000] [--numbers 15] [--categories 15]
"""

import argparse
import tempfile

from pyspark.sql import DataFrame, SparkSession

from benchmarks.harness import peak_memory, seconds
from binshrink_spark.engine.session import session
from binshrink_spark.forecasting.api import forecast

DAYS = 28


def counts(spark: SparkSession, units: int, numbers: int, categories: int) -> DataFrame:
    """One row per ad and day. Half of the categories have 20 levels, and half have 500."""
    rows = spark.range(units * DAYS, numPartitions=2).selectExpr(
        f"id div {DAYS} AS ad_id", f"id % {DAYS} AS day"
    )
    covariates = [f"pmod(xxhash64(ad_id, {index}), 1000) / 1000 AS number{index}" for index in range(numbers)]
    covariates += [
        f"CAST(pmod(xxhash64(ad_id, -1 - {index}), {(20, 500)[index % 2]}) AS STRING) AS category{index}"
        for index in range(categories)
    ]
    rate = "0.02 + 0.04 * pmod(xxhash64(ad_id, 0), 1000) / 1000"
    clicks = f"size(filter(sequence(1, 50), trial -> rand(0) < {rate})) AS clicks"
    return rows.selectExpr("*", clicks, "50 AS impressions", *covariates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=20_000)
    parser.add_argument("--numbers", type=int, default=15)
    parser.add_argument("--categories", type=int, default=15)
    sizes, spark = parser.parse_args(), session()
    with tempfile.TemporaryDirectory() as folder:
        rows = counts(spark, sizes.units, sizes.numbers, sizes.categories)
        rows.write.parquet(f"{folder}/counts")
        names = {"time": "day", "unit": "ad_id", "successes": "clicks", "trials": "impressions"}
        with peak_memory() as memory:
            taken = seconds(
                lambda: forecast(
                    f"{folder}/counts",
                    **names,
                    covariates=rows.columns[4:],
                    output=f"{folder}/out",
                    engine="spark",
                )
            )
    print(f"forecast: {taken:.0f} s; driver {memory.driver:.0f} MB, largest worker {memory.worker:.0f} MB")


if __name__ == "__main__":
    main()
