"""The main job against Spark's own floor, in one warm session: python -m benchmarks.speed [CASE ...]"""

import argparse
import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import binshrink_spark as bs
from benchmarks import warehouse
from benchmarks.harness import peak_memory, seconds
from binshrink_spark.spark.session import session

COUNTS = {"successes": "clicks", "trials": "impressions", "unit": "ad_id"}
COVARIATES = warehouse.NUMBERS + warehouse.CATEGORIES


class Bench:
    def __init__(self, folder: Path, size: int, repeats: int) -> None:
        self.folder, self.size, self.repeats = folder, size, repeats
        self.spark, self.target = session(), str(folder / "out")

    def stored(self, name: str, frame: DataFrame) -> str:
        path = self.folder / f"{name}-{self.size}"
        if not path.exists():
            frame.write.parquet(str(path))
        return str(path)

    @cached_property
    def units(self) -> str:
        return self.stored("units", warehouse.units(self.spark, self.size))

    def with_column(self, name: str, sql: str) -> str:
        return self.stored(name, self.spark.read.parquet(self.units).withColumn(name, F.expr(sql)))

    def floor(self, source: str, action: Callable = warehouse.divide_and_write) -> float:
        action(self.spark, source, self.target)
        return seconds(partial(action, self.spark, source, self.target), 3)

    def job(self, name: str, source, floor: float, command: Callable = bs.estimate, **options) -> float:
        with peak_memory() as memory:
            taken = seconds(
                lambda: command(source, output=self.target, overwrite=True, **options), self.repeats
            )
        cells = f"{taken:.1f} | {floor:.1f} | {taken / floor:.1f} | {memory.driver:.0f} | {memory.worker:.0f}"
        print(f"| {name} | {cells} |", flush=True)
        return taken

    def warm_up(self) -> None:
        small = self.stored("warm", warehouse.units(self.spark, self.size // 10))
        for options in ({"method": "linear"}, {"covariates": COVARIATES}):
            bs.estimate(small, **COUNTS, **options, output=self.target, overwrite=True)

    def linear(self) -> None:
        run = partial(self.job, source=self.units, floor=self.floor(self.units), **COUNTS, method="linear")
        run("linear")
        run("linear, --unique-units", unique_units=True)

    def defaults(self) -> None:
        run = partial(
            self.job, source=self.units, floor=self.floor(self.units), **COUNTS, covariates=COVARIATES
        )
        run("defaults, five covariates")
        run("the same, --unique-units", unique_units=True)
        run("the same, from a DataFrame", source=self.spark.read.parquet(self.units))

    def obvious(self) -> None:
        parts = warehouse.obvious_build_seconds(self.spark, self.units)
        name = f"defaults against MLlib (fits {parts['fits']:.0f} s, replicates {parts['replicates']:.0f} s)"
        self.job(name, self.units, sum(parts.values()), **COUNTS, covariates=COVARIATES)

    def events(self) -> None:
        source = self.stored("events", warehouse.events(self.spark, 10 * self.size, self.size // 10))
        self.job(
            "event log", source, self.floor(source, warehouse.sum_and_write), successes="click", unit="ad_id"
        )

    def scaling(self) -> None:
        for size in (self.size // 2, 5 * self.size):
            source = self.stored(f"units-{size}", warehouse.units(self.spark, size))
            self.job(f"defaults, {size:,} units", source, self.floor(source), **COUNTS, covariates=COVARIATES)

    def skew(self) -> None:
        half = "pmod(xxhash64(ad_id), 2) = 0"
        source = self.with_column("key", f"IF({half}, 0, ad_id)")
        options = {**COUNTS, "covariates": COVARIATES}
        self.job("one key holds half the rows", source, self.floor(source), **{**options, "unit": "key"})
        source = self.with_column("market", f"IF({half}, 0, pmod(ad_id, 200))")
        self.job("one of 200 segments holds half", source, self.floor(source), **options, by="market")

    def cliffs(self) -> None:
        options, floor = {**COUNTS, "covariates": COVARIATES}, self.floor(self.units)
        self.job("boosted", self.units, floor, **options, learner="boosted")
        source = self.with_column("campaign", f"concat('c', pmod(ad_id, {self.size // 10}))")
        self.job("a level for every ten units", source, floor, **options, categorical="campaign")
        source = self.with_column("store", "pmod(ad_id, 10000)")
        self.job("10,000 segments", source, floor, **options, by="store")

    def validate(self) -> None:
        self.job("validate", self.units, self.floor(self.units), bs.validate, **COUNTS, covariates=COVARIATES)


CASES = ("linear", "defaults", "obvious", "events", "scaling", "skew", "cliffs", "validate")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--units", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=1, help="of each job; the median is shown")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the generated tables")
    given = parser.parse_args()
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with TemporaryDirectory() as scratch:
        bench = Bench(given.keep or Path(scratch), given.units, given.repeats)
        bench.warm_up()
        print("| Case | Seconds | Floor | Ratio | Driver MB | Worker MB |\n|---|---|---|---|---|---|")
        for case in given.cases:
            getattr(bench, case)()


if __name__ == "__main__":
    main()
