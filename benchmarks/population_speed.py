"""The time and driver memory of `population`, against reading and writing the same Parquet files."""

import argparse
import tempfile
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import binshrink_spark as bs
from benchmarks.harness import peak_memory, seconds
from binshrink_spark.engine.session import session

COUNTS = {"successes": "yes", "trials": "responses"}
CASES = {
    "one row per stratum": COUNTS,
    "--unit": {**COUNTS, "unit": "stratum"},
    "--planned": {**COUNTS, "planned": "asked"},
    "--share": {**COUNTS, "share": "people"},
}


def strata(spark: SparkSession, count: int) -> DataFrame:
    """Two in five are empty, and one in 10,000 has thousands of responses. Small strata have higher rates."""
    is_large = "id % 10000 = 0"
    return (
        spark.range(count)
        .selectExpr("id", "rand(1) AS u", "rand(2) AS v", f"IF({is_large}, 20000, 8) AS asked")
        .withColumns({"chance": F.expr("0.01 + 0.4 * u * u"), "rate": F.expr("0.7 - 0.4 * u + 0.2 * v")})
        .withColumn("responses", F.expr(f"IF({is_large}, int(asked * chance), {_draws('8', 'chance', 10)})"))
        .selectExpr(
            "id AS stratum",
            "int(200 + 5000 * chance * v) AS people",
            "asked",
            "responses",
            f"IF({is_large}, int(responses * rate), {_draws('responses', 'rate', 20)}) AS yes",
        )
    )


def _draws(trials: str, chance: str, seed: int) -> str:
    return " + ".join(f"int({i} < {trials} AND rand({seed + i}) < {chance})" for i in range(8))


def measure(spark: SparkSession, count: int, folder: Path, repeats: int, cases: list[str]) -> None:
    source, target = str(folder / f"in{count}"), str(folder / "out")
    strata(spark, count).write.parquet(source)

    def floor() -> None:
        spark.read.parquet(source).write.mode("overwrite").parquet(target)

    for name in cases:

        def job(options: dict = CASES[name]) -> None:
            bs.population_mean(source, output=target, overwrite=True, **options)

        floor(), job()  # warm
        least = seconds(floor, repeats)
        with peak_memory() as peak:
            taken = seconds(job, repeats)
        print(
            f"{count:>12,} strata, {name:<16} read and write {least:5.1f} s, job {taken:5.1f} s, "
            f"ratio {taken / least:4.1f}, Python driver {peak.driver:4.0f} MB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strata", type=int, nargs="*", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", type=int, default=len(CASES), help="How many of the cases to run.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for count in given.strata:
            measure(session(), count, Path(folder), given.repeats, list(CASES)[: given.cases])


if __name__ == "__main__":
    main()
