"""`explain` with six dimensions, beside Spark's own sum by those dimensions and the day.

python -m benchmarks.explain_speed [--events 10000000] [--days 29]
"""

import argparse
import tempfile
import time
from collections.abc import Callable

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import binshrink_spark as bs
from benchmarks.harness import peak_memory, processor_seconds, seconds, timed_actions
from binshrink_spark.engine.session import session

LEVELS = {"site": 100_000, "country": 30, "placement": 10, "browser": 5, "format": 4, "device": 3}


def events(spark: SparkSession, count: int, days: int) -> DataFrame:
    """Traffic is skewed. On the last day, one country loses half of its clicks on one device."""
    rows = spark.range(count, numPartitions=max(2, count // 5_000_000)).selectExpr(
        *(
            f"floor({size} * pow(rand({seed}), 2)) AS {name}"
            for seed, (name, size) in enumerate(LEVELS.items(), 1)
        ),
        f"date_add(DATE '2025-03-01', CAST(id % {days} AS INT)) AS date",
        f"id % {days} = {days - 1} AS is_last",
    )
    rate = "0.05 * exp(site % 11 / 10 - country / 30) * IF(is_last AND country = 2 AND device = 1, 0.5, 1)"
    return rows.selectExpr(*LEVELS, "date", f"CAST(rand(0) < {rate} AS INT) AS click")


def timed(action: Callable[[], None]) -> np.ndarray:
    """The seconds that pass, and those that Java and this process use."""

    def used() -> float:
        return sum(processor_seconds("java").values()) + time.process_time()

    start = used()
    return np.array([seconds(action), used() - start])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--days", type=int, default=29)
    sizes, spark = parser.parse_args(), session()
    with tempfile.TemporaryDirectory() as folder:
        log = f"{folder}/log"
        events(spark, sizes.events, sizes.days).write.parquet(log)

        def explain(**options) -> None:
            result = bs.explain(log, time="date", successes="click", dimensions=list(LEVELS), **options)
            print(f"{result.review.verdict[0]} ({result.summary.cells:,} cells)")

        def own_sum() -> None:
            sums = spark.read.parquet(log).groupBy(*LEVELS, "date").agg(F.sum("click"), F.count("*"))
            sums.write.format("noop").mode("overwrite").save()

        explain(where="site < 3 AND country < 3")  # the first job also pays for compiling Spark's code
        before = timed(own_sum)
        with peak_memory() as memory, timed_actions(spark):
            taken = timed(explain)
        baseline = (before + timed(own_sum)) / 2
        for name, own, other in zip(("elapsed", "processor"), taken, baseline, strict=True):
            print(f"{name}: {own:.1f} s, {own / other:.2f} times Spark's sum ({other:.1f} s)")
        print(f"driver: {memory.driver:.0f} MB")


if __name__ == "__main__":
    main()
