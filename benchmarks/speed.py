"""The main job against Spark's own floor, in one warm session: python -m benchmarks.speed [CASE ...]"""

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import Mock, patch

from pyspark.sql import SparkSession

import binshrink_spark as bs
from benchmarks import warehouse
from benchmarks.harness import peak_memory, seconds, timed_actions
from benchmarks.startup import Cost, measure
from binshrink_spark.engine.session import session

COUNTS = {"successes": "clicks", "trials": "impressions", "unit": "ad_id"}
DEFAULTS = {**COUNTS, "covariates": warehouse.NUMBERS + warehouse.CATEGORIES}
NIGHTLY = {"successes": "click", "unit": "ad_id", "covariates": ["campaign", "placement"]}


class Bench:
    def __init__(self, folder: Path, size: int, repeats: int) -> None:
        self.folder, self.size, self.repeats = folder, size, repeats
        self.spark, self.target = session(), str(folder / "out")
        self.last_floor: dict[str, float] = {}

    def units(self, size: int | None = None, **more: Callable) -> str:
        """The table of units, with `more` columns made from the row numbers."""
        size = size or self.size
        return warehouse.write(
            self.folder / "-".join(["units", str(size), *more]),
            size,
            lambda rows: warehouse.units(rows) | {name: make(rows) for name, make in more.items()},
        )

    def events(self, size: int) -> str:
        return warehouse.write(self.folder / f"events-{size}", size, partial(warehouse.events, size // 80))

    def floor(self, source: str, action: Callable = warehouse.divide_and_write) -> float:
        return seconds(partial(action, self.spark, source, self.target))

    def job(
        self,
        name: str,
        source: str,
        command: Callable = bs.estimate,
        floor: Callable | None = None,
        **options,
    ) -> None:
        """Each run stands between two of the floor, so that a machine's drift moves both alike."""
        floor = floor or self.floor
        floors, times = [self.last_floor.get(source) or floor(source)], []
        with peak_memory() as memory:
            for _ in range(self.repeats):
                times.append(seconds(partial(command, source, output=self.target, overwrite=True, **options)))
                floors.append(floor(source))
        self.last_floor = {source: floors[-1]}
        self.show(name, median(times), median(floors), memory.driver, memory.worker)

    def show(self, name: str, taken: float, least: float, driver: float, worker: float = 0) -> None:
        print(
            f"| {name} | {taken:.1f} | {least:.1f} | {taken / least:.2f} | {driver:.0f} | {worker:.0f} |",
            flush=True,
        )

    def warm_up(self) -> None:
        small = self.units(self.size // 10)
        for options in ({**COUNTS, "method": "linear"}, DEFAULTS):
            bs.estimate(small, **options, output=self.target, overwrite=True)
        self.floor(self.units())

    def linear(self) -> None:
        self.job("linear", self.units(), **COUNTS, method="linear")

    def defaults(self) -> None:
        self.job("defaults", self.units(), **DEFAULTS)

    def transport(self) -> None:
        self.job("a pandas UDF that computes next to nothing", self.units(), warehouse.through_python)

    def dataframe(self) -> None:
        def written_by_the_caller(source: str, output: str, overwrite: bool) -> None:
            result = bs.estimate(self.spark.read.parquet(source), **DEFAULTS)
            result.estimates.write.parquet(output, mode="overwrite")

        self.job("defaults, a DataFrame in and out", self.units(), written_by_the_caller)

    def on_events(self, name: str, command: Callable = bs.estimate, **options) -> None:
        floor = partial(self.floor, action=warehouse.sum_and_write)
        self.job(name, self.events(4 * self.size), command, floor, **options)

    def nightly(self) -> None:
        bs.estimate(small := self.events(self.size // 5), **NIGHTLY, output=self.target, overwrite=True)
        self.floor(small, warehouse.sum_and_write)
        self.on_events("nightly", **NIGHTLY)

        def summed(source: str, output: str, overwrite: bool) -> None:
            warehouse.sum_and_write(self.spark, source, output, NIGHTLY["covariates"])

        self.on_events("Spark's own sum by ad and covariates", summed)

    def one_machine(self) -> None:
        """The whole command from cold, on the nightly job's events, and then on ten links to each file."""
        source, target = self.events(4 * self.size), ["--output", self.target, "--overwrite", "--no-tracking"]
        flags = [
            "--successes",
            "click",
            "--unit",
            "ad_id",
            "--covariate",
            "campaign",
            "--covariate",
            "placement",
        ]
        self.floor(self.events(self.size // 5), warehouse.sum_and_write)
        floors, costs = [self.floor(source, warehouse.sum_and_write)], []
        for _ in range(self.repeats):
            costs.append(measure(["estimate", source, *flags, *target], str(self.folder)))
            floors.append(self.floor(source, warehouse.sum_and_write))
        once = Cost(*map(median, zip(*costs, strict=True)))
        self.show("the whole command, in memory", once.seconds, median(floors), once.megabytes)
        with TemporaryDirectory(dir=self.folder) as tenfold:
            for copy, file in product(range(10), Path(source).iterdir()):
                os.link(file, Path(tenfold, f"{copy}-{file.name}"))
            cost = measure(["estimate", tenfold, *flags, *target], str(self.folder))
        self.show("ten times the events, over the above", cost.seconds, once.seconds, cost.megabytes)

    def rivals(self) -> None:
        """Here and in `contexts` the floor is the job that it is to be compared with."""
        source = self.ranked_events()
        plain = partial(self.seconds_of, **NIGHTLY)
        for group in ("campaign", "test"):
            self.job(f"nightly, --best-within {group}", source, floor=plain, **NIGHTLY, best_within=group)

    def contexts(self) -> None:
        source, covariates = self.ranked_events(), [*NIGHTLY["covariates"], "position"]
        as_covariate = partial(self.seconds_of, **NIGHTLY | {"covariates": covariates})
        self.job("nightly, --adjust-for", source, floor=as_covariate, **NIGHTLY, adjust_for="position")

    def ranked_events(self) -> str:
        self.last_floor, rows = {}, 4 * self.size
        return warehouse.write(self.folder / f"ranked-{rows}", rows, partial(warehouse.ranked, rows // 80))

    def seconds_of(self, source: str, **options) -> float:
        return seconds(partial(bs.estimate, source, output=self.target, overwrite=True, **options))

    def uncached(self) -> None:
        refused = dict.fromkeys(("persist", "localCheckpoint"), Mock(side_effect=RuntimeError("refused")))
        with patch.multiple(type(self.spark.range(0)), **refused):
            self.on_events("nightly, caching refused", **NIGHTLY)

    def encoder(self) -> None:
        self.on_events("Spark ML's TargetEncoder", warehouse.target_encode)
        self.on_events("scikit-learn's TargetEncoder", warehouse.target_encode_in_memory)

    def visitors(self) -> None:
        for name, has_giant in (("even", 0), ("giant", 1)):
            source = warehouse.write(
                self.folder / f"visitors-{name}-{self.size}",
                self.size,
                partial(warehouse.visits, self.size // 80, has_giant),
            )
            floor = partial(self.floor, action=warehouse.sum_and_write)
            self.job(f"nightly, --cluster, {name}", source, floor=floor, **NIGHTLY, cluster="visitor")

    def scaling(self) -> None:
        """Here the floor is the same job on a tenth of the units."""
        tenth = self.units(self.size // 2)
        least = seconds(partial(bs.estimate, tenth, **DEFAULTS, output=self.target, overwrite=True))
        self.job(
            "defaults, ten times the units", self.units(5 * self.size), floor=lambda _: least, **DEFAULTS
        )

    def skew(self) -> None:
        source = self.units(key=lambda rows: rows * (rows % 2))
        self.job("one key holds half the rows", source, **{**DEFAULTS, "unit": "key"})

    def levels(self) -> None:
        source = self.units(campaign=lambda rows: warehouse.labels("c", rows * 7919 % (self.size // 10)))
        self.job("a level for every ten units", source, **DEFAULTS, categorical="campaign")

    def validate(self) -> None:
        self.job("validate", self.units(), bs.validate, **DEFAULTS)

    def segments(self) -> None:
        self.job("10,000 segments", self.units(store=lambda rows: rows % 10_000), **DEFAULTS, by="store")

    def boosted(self) -> None:
        self.job("boosted", self.units(), **DEFAULTS, learner="boosted")


def start_untuned_session() -> None:
    """As a caller's own may be: every setting at Spark's default, its 1 GB of memory too."""
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    quiet = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false", "spark.log.level": "ERROR"}
    SparkSession.builder.config(map=quiet).getOrCreate()


CASES = (
    *("linear", "defaults", "transport", "dataframe", "nightly", "rivals", "contexts", "uncached", "encoder"),
    *("one_machine", "skew", "levels", "validate", "scaling", "visitors", "segments", "boosted"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--units", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=1, help="of each job; the median is shown")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the generated tables")
    parser.add_argument("--untuned", action="store_true", help="use a session with Spark's default settings")
    parser.add_argument("--steps", action="store_true", help="also print the time of each Spark action")
    given = parser.parse_args()
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    if given.untuned:
        start_untuned_session()
    with TemporaryDirectory() as scratch:
        bench = Bench(given.keep or Path(scratch), given.units, given.repeats)
        bench.warm_up()
        print("| Case | Seconds | Baseline | Ratio | Driver MB | Worker MB |\n|---|---|---|---|---|---|")
        for case in given.cases:
            with timed_actions(bench.spark) if given.steps else nullcontext():
                getattr(bench, case)()


if __name__ == "__main__":
    main()
