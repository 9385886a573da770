"""`explain` on labelled incidents, on the ordinary days of real panels, and on faults of known size.

python -m benchmarks.explain_accuracy [incidents] [alarms] [faults]
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import binshrink_spark as bs

# The time, the successes, the trials and the dimensions.
PANELS = {
    "criteo_partner_cells": ("date", "sales", "clicks", ["partner", "category1", "device"]),
    "shop_campaign_day": ("date", "clicks", "impressions", ["engine", "type", "tag", "campaign"]),
    "adwords_keyword_day": ("date", "clicks", "impressions", ["keyword"]),
    "display_ad_day": ("period", "y", "n", ["unit"]),
    "criteo_campaign_day": ("day", "clicks", "impressions", ["campaign"]),
    "avazu_impressions": (
        "hour",
        "click",
        None,
        ["banner_pos", "site_category", "app_category", "device_type"],
    ),
}
FIRST_DAY, MOST_DAYS = 14, 180  # that are tried in a panel
SHARES = [(0.1, 0.5), (0.03, 0.1), (0.01, 0.03)]  # of all successes, in the faulty segment
FACTORS = (0.75, 0.5, 0.1, 2)
REPEATS = 20


def explain(rows: pd.DataFrame, panel: str, **options) -> pd.DataFrame:
    time, successes, trials, dimensions = PANELS[panel]
    columns = {"time": time, "successes": successes, "trials": trials, "dimensions": dimensions}
    return bs.explain(rows, **columns, **options, invalid="skip").estimates


def incidents(data: Path) -> pd.DataFrame:
    """For each incident, whether an answer is exactly one of its labelled causes."""
    cells, found = pd.read_parquet(data / "video_stall_cells.parquet").query("minute <= 0"), []
    columns = {"time": "minute", "successes": "stalled", "trials": "viewers"}
    for case in pd.read_parquet(data / "video_stall_causes.parquet").itertuples():
        rows = cells[cells.case == case.case]
        answers = bs.explain(rows, **columns, dimensions=["cdn", "bitrate", "p2p", "device", "isp"]).estimates
        is_right = answers.segment.map(json.loads).map(json.loads(case.cause).__contains__)
        found.append(
            {
                "first": is_right[0],
                "one of five": is_right[:5].any(),
                "one of five, without alternatives": is_right[~answers.alternative][:5].any(),
                "first is significant": answers.significant[0],
                "RobustSpot, first": case.robustspot_rank == 1,
                "RobustSpot, one of five": case.robustspot_rank > 0,
            }
        )
    return pd.DataFrame(found)


def up_to(rows: pd.DataFrame, time: str, periods: np.ndarray, last: int, history: int = 28) -> pd.DataFrame:
    return rows[rows[time].between(periods[max(last - history, 0)], periods[last])]


def alarms(data: Path) -> pd.DataFrame:
    """Every period counts as ordinary, although some surely had incidents."""
    found = {}
    for panel, (time, *_) in PANELS.items():
        rows = pd.read_parquet(data / f"{panel}.parquet")
        periods = np.unique(rows[time])
        days = np.unique(np.linspace(FIRST_DAY, len(periods) - 1, MOST_DAYS).astype(int))
        found[panel] = {"periods": len(days)} | {
            f"alarms, history of {history}": sum(
                explain(up_to(rows, time, periods, day, history), panel).significant.any() for day in days
            )
            for history in (28, 7)
        }
    return pd.DataFrame(found).T


def with_fault(rows: pd.DataFrame, panel: str, since, shares: tuple, factor: float, random) -> tuple:
    """The rows with a fault in a random segment of one or two dimensions, and which of them it hits."""
    time, successes, trials, dimensions = PANELS[panel]
    past = rows[rows[time] < since]
    while True:
        names = list(random.choice(dimensions, random.integers(1, 3), replace=False))
        share = past.groupby(names)[successes].sum() / past[successes].sum()
        if len(fitting := share[share.between(*shares)].reset_index()):
            break
    segment = fitting[names].iloc[random.integers(len(fitting))]
    is_hit = (rows[names] == segment).all(axis=1) & (rows[time] >= since)
    y, n = rows[successes][is_hit], rows[trials][is_hit] if trials else pd.Series(1, rows.index[is_hit])
    added = (factor - 1) * y.sum() / max((n - y).sum(), 1)
    rows = rows.astype({successes: np.int64})
    rows.loc[is_hit, successes] = (
        random.binomial(y, factor) if factor < 1 else y + random.binomial(n - y, min(added, 1))
    )
    return rows, is_hit


def faults(data: Path) -> pd.DataFrame:
    """How often a significant segment shares at least 80% of the trials that it or the faulty one has."""
    found, random = {}, np.random.default_rng(0)
    for panel, lasting in (("criteo_partner_cells", 1), ("avazu_impressions", 8)):
        time, _, trials, _ = PANELS[panel]
        whole = pd.read_parquet(data / f"{panel}.parquet")
        periods = np.unique(whole[time])
        for shares in SHARES:
            counts = found[panel, f"{shares[0]:.0%} to {shares[1]:.0%}"] = dict.fromkeys(FACTORS, 0)
            for factor in FACTORS * REPEATS:
                last = random.integers(min(28, len(periods) - 1), len(periods))
                since = periods[last - lasting + 1]
                rows, is_hit = with_fault(
                    up_to(whole, time, periods, last), panel, since, shares, factor, random
                )
                answers = explain(rows, panel, since=str(since)[:10])
                after = rows[rows[time] >= since]
                n, is_hit = after[trials] if trials else 1, is_hit[after.index]
                named = (
                    (after[list(levels)].astype(str) == pd.Series(levels, dtype=object)).all(axis=1)
                    for levels in answers.segment[answers.significant].map(json.loads)
                )
                counts[factor] += any(
                    (n * (each & is_hit)).sum() >= 0.8 * (n * (each | is_hit)).sum() for each in named
                )
    return pd.DataFrame(found).T


def main() -> None:
    data = Path(os.environ.get("BINSHRINK_DATA", "../shared/data"))
    tables = {"incidents": lambda data: incidents(data).sum(), "alarms": alarms, "faults": faults}
    for name in sys.argv[1:] or tables:
        print(f"\n{name}\n{tables[name](data).to_string()}", flush=True)


if __name__ == "__main__":
    main()
