"""`forecast` and `backfill` on a large event log, beside Spark's own group, sum and write.

python -m benchmarks.forecast_speed [--events 40000000] [--units 500000] [--days 28]
"""

import argparse
import tempfile
from functools import partial

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import binshrink_spark as bs
from benchmarks.harness import peak_memory, seconds
from benchmarks.warehouse import sum_and_write
from binshrink_spark.engine.session import session

FIRST_SECOND = 1740787200  # 1 March 2025


def events(spark: SparkSession, count: int, ads: int, days: int) -> DataFrame:
    """One row per impression, in no order. Traffic is skewed, and each ad's rate has a level and a trend.

    A click is `confirmed` after two days on average, or at the latest as the log ends.
    """
    rows = spark.range(count, numPartitions=max(2, count // 6_250_000))
    rows = rows.selectExpr(f"xxhash64(floor({ads} * pow(rand(0), 2))) AS ad_id", "rand(1) AS elapsed")
    rate = "0.03 * exp(pmod(ad_id, 101) / 50 - 1 + elapsed * (pmod(ad_id, 103) / 102 - 0.5))"
    rows = rows.selectExpr("*", f"CAST(rand(2) < {rate} AS INT) AS click")
    later = f"least(elapsed * {days} - 2 * ln(1 - rand(3)), {days} - 0.001)"
    return rows.selectExpr(
        "ad_id",
        f"timestamp_seconds({FIRST_SECOND} + floor(elapsed * {days} * 86400)) AS time",
        "click",
        f"IF(click = 1, timestamp_seconds({FIRST_SECOND} + floor({later} * 86400)), NULL) AS confirmed",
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
        roles = {"time": "time", "unit": "ad_id", "successes": "click", "output": target, "overwrite": True}
        # The first job also pays for starting Python's workers.
        bs.forecast(log, **roles, where="pmod(ad_id, 100) = 0")
        jobs = {
            "forecast": partial(bs.forecast, log, **roles),
            "forecast --success-time": partial(bs.forecast, log, **roles, success_time="confirmed"),
            "backfill": partial(bs.backfill, log, **roles),
            "Spark's group, sum and write by unit and day": partial(
                sum_and_write, spark, log, f"{folder}/sums", [F.to_date("time").alias("day")]
            ),
            "Spark's group, sum and write by unit": partial(sum_and_write, spark, log, f"{folder}/sums"),
        }
        taken = {}
        for name, job in jobs.items():
            with peak_memory() as memory:
                taken[name] = seconds(job)
            print(
                f"{name}: {taken[name]:.1f} s, {taken[name] / taken['forecast']:.2f} times the forecast; "
                f"driver {memory.driver:.0f} MB, largest worker {memory.worker:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
