"""The whole command on a 20,000-row CSV, against a bare Spark start, read and write.

python -m benchmarks.startup [REPEATS]
"""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import seconds

ROWS = 20_000
BARE = """
from pyspark.sql import SparkSession
settings = {f"spark.driver.{name}": "127.0.0.1" for name in ("host", "bindAddress")}
settings["spark.ui.enabled"] = "false"
ads = SparkSession.builder.config(map=settings).getOrCreate().read.csv("ads.csv", header=True)
ads.selectExpr("*", "double(clicks) / double(impressions) AS rate").write.parquet("bare", mode="overwrite")
"""
COMMAND = (
    "-m binshrink_spark estimate ads.csv --successes clicks --trials impressions --unit ad "
    "--output out --overwrite"
)
CASES = {
    "bare Spark": ["-c", BARE],
    "no tracking": [*COMMAND.split(), "--no-tracking"],
    "tracking, new store": COMMAND.split(),
    "tracking, store exists": COMMAND.split(),
    "the same, two covariates": [*COMMAND.split(), "--covariate", "site", "--covariate", "bid"],
}


def write_ads(path: Path) -> None:
    rng = np.random.default_rng(0)
    ads = pd.DataFrame(
        {"ad": np.arange(ROWS), "site": rng.choice(list("abcde"), ROWS), "bid": rng.random(ROWS)}
    )
    ads["impressions"] = np.ceil(rng.lognormal(3.4, 1.5, ROWS)).astype(int)
    ads["clicks"] = rng.binomial(ads["impressions"], rng.beta(3, 40, ROWS))
    ads.to_csv(path, index=False)


def time_process(words: list[str], folder: str) -> float:
    return seconds(
        lambda: subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, check=True)
    )


def main(repeats: int = 3) -> None:
    times: dict[str, list[float]] = {name: [] for name in CASES}
    for _ in range(repeats):
        with TemporaryDirectory() as folder:
            write_ads(Path(folder, "ads.csv"))
            for name, words in CASES.items():
                times[name].append(time_process(words, folder))
    for name, taken in times.items():
        median = statistics.median(taken)
        print(f"{name:<26}{median:5.1f} s  {median / statistics.median(times['bare Spark']):.2f} ×")


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    main(*map(int, sys.argv[1:]))
