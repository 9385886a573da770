"""Generate a click log whose true rates are known, run the job, and check what it claims."""

import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from binshrink_spark.cli import main

ADS = 20_000
CAMPAIGNS = 200
PLACEMENTS = {"banner": -3.3, "feed": -2.7, "search": -2.1}  # the log-odds of a click


def generate(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """A row an impression, and each ad's true rate."""
    campaign = rng.integers(CAMPAIGNS, size=ADS)
    ads = pd.DataFrame(
        {
            "ad_id": np.arange(ADS),
            "campaign": [f"campaign {number}" for number in campaign],
            "placement": rng.choice(list(PLACEMENTS), ADS),
        }
    )
    log_odds = (
        ads["placement"].map(PLACEMENTS) + rng.normal(0, 0.4, CAMPAIGNS)[campaign] + rng.normal(0, 0.4, ADS)
    )
    rates = pd.Series(expit(log_odds))
    impressions = 5 + rng.lognormal(np.log(20), 1.2, ADS).astype(int)
    log = ads.loc[ads.index.repeat(impressions)]
    return log.assign(clicked=rng.random(len(log)) < rates[log.index].to_numpy()), rates


def run(folder: Path) -> int:
    folder.mkdir(exist_ok=True)
    log, rates = generate(np.random.default_rng(0))
    log.to_parquet(folder / "clicks.parquet", index=False)
    print(f"Generated {len(log):,} impressions of {ADS:,} ads.\n")

    store = f"sqlite:///{folder.resolve() / 'mlflow.db'}"
    words = [
        *("estimate", f"{folder}/clicks.parquet", "--successes", "clicked", "--unit", "ad_id"),
        *("--covariate", "campaign", "--covariate", "placement"),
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
