"""Whole commands from a cold start, in memory and on Spark, with their peak memory.

python -m benchmarks.startup [--scale 1 10] [--case ads events forecast log] [--engine memory] [--tracking]

A scale multiplies the number of ads. With --tracking, each command also logs to a local MLflow store that
exists already. The case `log` is the one that suits Spark best: a plain event log in Parquet.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

from binshrink_spark import datasets

COUNTS = "--unit ad_id --successes clicks --trials impressions"
COVARIATES = "--covariate campaign --covariate placement --covariate price"


class Case(NamedTuple):
    rows: Callable[[int], pd.DataFrame]  # at a scale
    command: str
    file: str = "input.csv"

    def write(self, scale: int, folder: str) -> int:
        rows, path = self.rows(scale).drop(columns="true_rate", errors="ignore"), Path(folder, self.file)
        (rows.to_csv if path.suffix == ".csv" else rows.to_parquet)(path, index=False)
        return len(rows)

    @property
    def words(self) -> list[str]:
        name, *flags = self.command.split()
        return [name, self.file, *flags]


def plain_log(scale: int) -> pd.DataFrame:
    ads, random = datasets.ads(500 * scale), np.random.default_rng(0)
    ad = random.choice(len(ads), 100_000 * scale, p=ads["impressions"] / ads["impressions"].sum())
    return pd.DataFrame({"ad_id": ad, "clicked": random.random(len(ad)) < ads["true_rate"].to_numpy()[ad]})


CASES = {
    "ads": Case(lambda scale: datasets.ads(5000 * scale), f"estimate {COUNTS} {COVARIATES}"),
    "events": Case(
        lambda scale: datasets.events(2000 * scale),
        f"estimate --unit ad_id --successes clicked --cluster visitor {COVARIATES}",
    ),
    "forecast": Case(lambda scale: datasets.daily(500 * scale), f"forecast --time date {COUNTS}"),
    "log": Case(plain_log, "estimate --unit ad_id --successes clicked", "input.parquet"),
}


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


def measure(words: list[str], folder: str) -> Cost:
    """The cost of a command with all its child processes, which on Spark are Java and the Python workers."""
    peak, used, start = 0, {}, time.perf_counter()
    with TemporaryFile() as log:
        command = psutil.Popen(
            [sys.executable, "-m", "binshrink_spark", *words], cwd=folder, stdout=log, stderr=log
        )
        while command.poll() is None:
            with suppress(psutil.Error):
                processes = [command, *command.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in processes))
                used |= {process.pid: sum(process.cpu_times()[:2]) for process in processes}
            time.sleep(0.05)
        if command.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(log.read().decode())
    return Cost(time.perf_counter() - start, sum(used.values()), peak / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--case", choices=CASES, nargs="+", default=["ads", "events", "forecast"])
    parser.add_argument("--engine", choices=["memory", "spark"], nargs="+", default=["memory", "spark"])
    parser.add_argument("--tracking", action="store_true")
    given = parser.parse_args()
    common = ["--output", "rates.csv", "--overwrite", *([] if given.tracking else ["--no-tracking"])]
    print(
        f"{'case':<9}{'rows':>11}  {'engine':<7}{'seconds':>8}{'processor':>10}{'peak MB':>9}{'× first':>9}"
    )
    with TemporaryDirectory() as folder:
        if given.tracking:
            CASES["ads"].write(1, folder)
            measure([*CASES["ads"].words, *common], folder)
        for scale, name in product(given.scale, given.case):
            rows, costs = CASES[name].write(scale, folder), []
            for engine in given.engine:
                costs.append(cost := measure([*CASES[name].words, *common, "--engine", engine], folder))
                figures = f"{cost.seconds:8.1f}{cost.processor_seconds:10.1f}{cost.megabytes:9,.0f}"
                ratio = cost.seconds / costs[0].seconds
                print(f"{name:<9}{rows:>11,}  {engine:<7}{figures}{ratio:9.1f}", flush=True)


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    main()
