"""Generate a click log whose true rates are known, run the job, and check what it claims."""

import json
import os
import shlex
import sys
from pathlib import Path

import pandas as pd

from binshrink_spark import datasets
from binshrink_spark.cli import main

ADS = 20_000


def run(folder: Path) -> int:
    folder.mkdir(exist_ok=True)
    log = datasets.events(ADS, correlation=0)
    rates = log.groupby("ad_id")["true_rate"].first()
    log.drop(columns="true_rate").to_parquet(folder / "clicks.parquet", index=False)
    print(f"Generated {len(log):,} impressions of {ADS:,} ads.\n")

    store = f"sqlite:///{folder.resolve() / 'mlflow.db'}"
    words = [
        *("estimate", f"{folder}/clicks.parquet", "--successes", "clicked", "--unit", "ad_id"),
        *("--covariate", "campaign", "--covariate", "placement", "--engine", "spark"),
        *("--output", f"{folder}/rates.csv", "--summary", f"{folder}/summary.json"),
        *(
            "--report",
            f"{folder}/report.html",
            "--overwrite",
            "--experiment",
            "demo",
            "--tracking-uri",
            store,
        ),
    ]
    print(f"$ binshrink {shlex.join(words)}\n", flush=True)
    if status := main(words):
        return status

    risk = json.loads((folder / "summary.json").read_text())["risk"]
    ads = pd.read_csv(folder / "rates.csv", index_col="ad_id")
    loss = ads[["raw_rate", "estimate"]].sub(rates[ads.index], axis=0).pow(2).mean()
    print("\nThe share of the raw rates' squared error that was removed:")
    print(f"  estimated from the log alone: {1 - risk['adaptive'] / risk['raw']:.1%}")
    print(f"  true, from the known rates:   {1 - loss['estimate'] / loss['raw_rate']:.1%}")
    return 0


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    sys.exit(run(Path(sys.argv[1] if sys.argv[1:] else "demo")))
