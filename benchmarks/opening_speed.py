"""What it costs Spark to find the units that a report opens with: python -m benchmarks.opening_speed"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pyspark.sql import DataFrame

from benchmarks import warehouse
from benchmarks.harness import processor_seconds
from binshrink_spark.decisions.opening.layout import OutputLayout
from binshrink_spark.decisions.opening.search import opening
from binshrink_spark.engine.session import session
from binshrink_spark.engine.spark.cache import job_cache
from binshrink_spark.engine.spark.frame import SparkFrame

INPUTS = ["ad_id", "clicks", "impressions"]


def scored(ads: np.ndarray) -> dict:
    """The columns of `estimate`'s output, under a fixed beta prior."""
    units = warehouse.units(ads)
    clicks, trials = units["clicks"], units["impressions"]
    estimate = (clicks + 2) / (trials + 36)
    error = np.sqrt(estimate * (1 - estimate) / (trials + 37))
    return {name: units[name] for name in INPUTS} | {
        "raw_rate": clicks / trials,
        "estimate": estimate,
        "lower": estimate - 1.4 * error,
        "upper": estimate + 2.3 * error,
        "prediction": 0.05 * np.exp(0.3 * units["quality"]),
        "weight": trials / (trials + 36),
        "sure": error**2,
    }


def cost(action: Callable[[], object]) -> float:
    """Processor seconds, in this process and in Spark's."""
    before, start = processor_seconds(""), time.process_time()
    action()
    others = sum(now - before.get(pid, 0) for pid, now in processor_seconds("").items())
    return time.process_time() - start + others


def search(rows: DataFrame, units: int, holds: bool) -> None:
    own = rows.columns[len(INPUTS) :]
    layout = OutputLayout(
        INPUTS, own, INPUTS[:1], [("clicks", "impressions")], units, 0.95, "UTC", {"estimate": 0.06}
    )
    with job_cache() as cache:
        assert opening(layout, SparkFrame(cache.keep(rows) if holds else rows, cache)).listings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10_000_000)
    units = parser.parse_args().units
    with TemporaryDirectory() as folder:
        rows = session().read.parquet(warehouse.write(Path(folder, "scored"), units, scored))
        steps: dict[str, Callable[[], object]] = {
            "Searching staged files": lambda: search(rows, units, holds=False),
            "Reading and writing the same rows": lambda: rows.write.parquet(
                f"{folder}/out", mode="overwrite"
            ),
            "Holding the rows and searching them": lambda: search(rows, units, holds=True),
        }
        print("| Step | Processor seconds, first | Second |\n|---|---|---|")
        for name, step in steps.items():
            print(f"| {name} | {cost(step):.1f} | {cost(step):.1f} |", flush=True)


if __name__ == "__main__":
    main()
