"""`forecast` on a large event log, beside Spark's own group, sum and write.

python -m benchmarks.forecast_speed [--events 40000000] [--units 500000] [--days 28]
"""

import argparse
import tempfile

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.harness import peak_memory, seconds
from benchmarks.warehouse import sum_and_write
from binshrink_spark.engine.session import session
from binshrink_spark.forecasting.api import forecast


def events(spark: SparkSession, count: int, ads: int, days: int) -> DataFrame:
    """A row an impression, in no order. Traffic is skewed, and each ad's rate has its own level and trend."""
    rows = spark.range(count, numPartitions=max(2, count // 6_250_000))
    rows = rows.selectExpr(f"xxhash64(floor({ads} * pow(rand(0), 2))) AS ad_id", "rand(1) AS elapsed")
    rate = "0.03 * exp(pmod(ad_id, 101) / 50 - 1 + elapsed * (pmod(ad_id, 103) / 102 - 0.5))"
    return rows.selectExpr(
        "ad_id",
        f"timestamp_seconds(1740787200 + floor(elapsed * {days} * 86400)) AS time",
        f"CAST(rand(2) < {rate} AS INT) AS click",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=40_000_000)
    parser.add_argument("--units", type=int, default=500_000)
    parser.add_argument("--days", type=int, default=28)
    sizes, spark = parser.parse_args(), session()
    with tempfile.TemporaryDirectory() as folder:
        log, target = f"{folder}/log", f"{folder}/out"
        events(spark, sizes.events, sizes.units, sizes.days).write.parquet(log)

        def job() -> None:
            print(forecast(log, time="time", unit="ad_id", successes="click", output=f"{folder}/forecasts"))

        floors = {
            "by unit and day": seconds(
                lambda: sum_and_write(spark, log, target, [F.to_date("time").alias("day")])
            ),
            "by unit": seconds(lambda: sum_and_write(spark, log, target)),
        }
        with peak_memory() as memory:
            taken = seconds(job)
    print(f"forecast: {taken:.1f} s; driver {memory.driver:.0f} MB, largest worker {memory.worker:.0f} MB")
    for name, floor in floors.items():
        print(f"Spark's group, sum and write {name}: {floor:.1f} s; ratio {taken / floor:.1f}")


if __name__ == "__main__":
    main()
