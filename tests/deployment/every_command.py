"""One run of every command on generated files, to compare ways of running Spark."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from binshrink_spark.cli import job

ADS = "--successes clicks --trials views --unit ad --covariate site --covariate bid"
# Each writes the output of its name. `score` needs the model of `estimate`.
RUNS = {
    "estimate": f"estimate ads.parquet {ADS} --by site --replicates 50 --model model.json",
    "score": "score model.json ads.parquet",
    "keyless": "estimate ads.csv --successes clicks --trials views --method linear --replicates 50",
    "arms": "estimate trial.parquet --successes clicked --unit site --unit size --arm arm --first 1 "
    "--second 0 --covariate size --learner boosted --folds 2 --replicates 50",
    "rivals": "estimate ranked.parquet --successes clicked --unit ad --best-within test --adjust-for size "
    "--folds 2 --replicates 50",
    "validate": f"validate ads.parquet {ADS} --folds 2",
    "forecast": "forecast days.parquet --successes clicks --trials views --unit ad --time day",
    "backfill": "backfill days.parquet --successes clicks --trials views --unit ad --time day "
    "--covariate site --categorical site --start 6",
    "population": "population ads.parquet --successes clicks --trials views --unit ad",
    "fuse": "fuse --experiment-data trial.parquet --observed-data log.parquet --stratum site --treated arm "
    "--outcome clicked --covariate size",
}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    ads = pd.DataFrame(
        {
            "ad": np.arange(400),
            "site": rng.choice(list("abc"), 400),
            "bid": rng.normal(size=400),
            "views": rng.poisson(6, 400),
        }
    )
    ads["clicks"] = rng.binomial(ads["views"], rng.beta(3, 9, 400))
    ads.to_parquet(folder / "ads.parquet", row_group_size=100)
    ads.to_csv(folder / "ads.csv", index=False)
    ads.assign(ad=ads["ad"] % 50, day=ads["ad"] // 50).to_parquet(folder / "days.parquet")
    for name in ("trial", "log"):
        events = pd.DataFrame({"site": rng.choice(list("abcdef"), 3000), "size": rng.integers(9, size=3000)})
        events["arm"] = rng.integers(2, size=3000)
        events["clicked"] = rng.binomial(1, 0.2 + 0.1 * events["arm"] + 0.02 * events["size"])
        events.to_parquet(folder / f"{name}.parquet")
    events.assign(ad=events.index % 60, test=events.index % 20).to_parquet(folder / "ranked.parquet")


def words(name, folder=Path()):
    """Spark Connect would look for a relative output in the server's working folder."""
    return [
        *RUNS[name].split(),
        "--output",
        str(folder / f"{name}.out"),
        "--engine=spark",
        "--summary",
        f"{name}.json",
    ]


def run_all():
    """In the working folder. The first run is tracked."""
    write_inputs(Path())
    for name in RUNS:
        job(
            [
                *words(name, Path.cwd()),
                *(["--experiment", "all"] if name == "estimate" else ["--no-tracking"]),
            ]
        )


def assert_same_results(name, folder, reference):
    ours, theirs = (pd.read_parquet(place / f"{name}.out") for place in (folder, reference))
    keys = list(theirs.select_dtypes(exclude="float"))
    ours, theirs = (table.sort_values(keys, ignore_index=True) for table in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-9)
    ours, theirs = (
        _figures(json.loads((place / f"{name}.json").read_text())) for place in (folder, reference)
    )
    assert ours == {
        path: pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value
        for path, value in theirs.items()
    }


def _figures(value, path=""):
    if not isinstance(value, dict | list):
        return {} if path.endswith("run_id") else {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in items for name, leaf in _figures(item, f"{path}/{key}").items()}
