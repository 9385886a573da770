"""Whole commands from a cold start, in memory and on Spark, with their peak memory.

python -m benchmarks.startup [--scale 1 10] [--case ads events forecast] [--engine memory spark] [--tracking]

A scale multiplies the number of ads. With --tracking, each command also logs to a local MLflow store that
exists already.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

import pandas as pd
import psutil

from binshrink_spark import datasets

COUNTS = "--unit ad_id --successes clicks --trials impressions"
COVARIATES = "--covariate campaign --covariate placement --covariate price"


class Case(NamedTuple):
    rows: Callable[[int], pd.DataFrame]  # at a scale
    command: str


CASES = {
    "ads": Case(lambda scale: datasets.ads(5000 * scale), f"estimate input.csv {COUNTS} {COVARIATES}"),
    "events": Case(
        lambda scale: datasets.events(2000 * scale),
        f"estimate input.csv --unit ad_id --successes clicked --cluster visitor {COVARIATES}",
    ),
    "forecast": Case(lambda scale: datasets.daily(500 * scale), f"forecast input.csv --time date {COUNTS}"),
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
    parser.add_argument("--case", choices=CASES, nargs="+", default=list(CASES))
    parser.add_argument("--engine", choices=["memory", "spark"], nargs="+", default=["memory", "spark"])
    parser.add_argument("--tracking", action="store_true")
    given = parser.parse_args()
    common = ["--output", "rates.csv", "--overwrite", *([] if given.tracking else ["--no-tracking"])]
    print(
        f"{'case':<9}{'rows':>11}  {'engine':<7}{'seconds':>8}{'processor':>10}{'peak MB':>9}{'× first':>9}"
    )
    with TemporaryDirectory() as folder:
        if given.tracking:
            CASES["ads"].rows(1).to_csv(Path(folder, "input.csv"), index=False)
            measure([*CASES["ads"].command.split(), *common], folder)
        for scale, name in ((scale, name) for scale in given.scale for name in given.case):
            rows, costs = CASES[name].rows(scale), []
            rows.drop(columns="true_rate").to_csv(Path(folder, "input.csv"), index=False)
            for engine in given.engine:
                costs.append(
                    cost := measure([*CASES[name].command.split(), *common, "--engine", engine], folder)
                )
                figures = f"{cost.seconds:8.1f}{cost.processor_seconds:10.1f}{cost.megabytes:9,.0f}"
                ratio = cost.seconds / costs[0].seconds
                print(f"{name:<9}{len(rows):>11,}  {engine:<7}{figures}{ratio:9.1f}", flush=True)


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    main()
