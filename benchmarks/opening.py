"""Whether a decision made from a report's opening is sound: python -m benchmarks.opening"""

import argparse

import numpy as np
import pandas as pd

import binshrink_spark as bs

OPTIONS = {"successes": "clicks", "trials": "impressions", "unit": "ad_id", "replicates": 50}
TITLE = "The best and the worst"


def listed(result: bs.Result) -> pd.DataFrame:
    """The output's rows of the best and the worst units, with the column `side`."""
    rows = [row for listing in result.review.findings if listing.title == TITLE for row in listing.rows]
    sides = pd.DataFrame({"side": [row[0] for row in rows], "ad_id": [int(row[1]) for row in rows]})
    return sides.merge(result.estimates)


def with_differences(seeds: int) -> pd.DataFrame:
    found = []
    for seed in range(seeds):
        ads = bs.datasets.ads(seed=seed)
        result = bs.estimate(ads, **OPTIONS, covariates=["campaign", "placement"])
        chosen = {"the report": listed(result)}
        for column in ("estimate", "raw_rate"):
            ends = {
                "best": result.estimates.nlargest(5, column),
                "worst": result.estimates.nsmallest(5, column),
            }
            chosen[f"by {column}"] = pd.concat(rows.assign(side=side) for side, rows in ends.items())
        for name, rows in chosen.items():
            true = ads["true_rate"].to_numpy()[rows["ad_id"]]
            claimed = rows["raw_rate" if name == "by raw_rate" else "estimate"]
            covered = (rows["lower"] <= true) & (true <= rows["upper"])
            found.append(rows[["side"]].assign(chosen=name, claimed=claimed, true=true, covered=covered))
    return pd.concat(found).groupby(["side", "chosen"]).mean()


def ranked_without_differences(units: int, seeds: int) -> int:
    """In how many tables with one true rate a best unit is named."""
    named = 0
    for seed in range(seeds):
        ads = bs.datasets.ads(units, seed=seed)
        ads["clicks"] = np.random.default_rng(seed).binomial(10 * ads["impressions"], 0.05)
        result = bs.estimate(ads.assign(impressions=10 * ads["impressions"]), **OPTIONS)
        named += "cannot be told apart" not in result.review.verdict[0]
    return named


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = parser.parse_args().seeds
    print(with_differences(seeds).round(4).to_string())
    for units in (3, 10, 100, 5000):
        named = ranked_without_differences(units, seeds)
        print(f"{units} equal units: a best one is named in {named} of {seeds} tables")


if __name__ == "__main__":
    main()
