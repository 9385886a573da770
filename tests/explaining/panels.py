"""Generated counts by country, device, placement and day, with faults of known place and size."""

import json

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import binshrink_spark as bs

LEVELS = {
    "country": ["de", "fr", "it", "uk", "us"],
    "device": ["ios", "android", "web"],
    "placement": [*"abcd"],
}
COLUMNS = {"successes": "y", "trials": "n", "time": "date", "dimensions": list(LEVELS)}


def panel(*faults, rate=0.03, size=5000, days=29, lasting=1, noise=0.05, weekend=None, seed=0):
    """A fault is a segment and the factor of its rate in the last days. `weekend` is one that recurs."""
    random = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS)).to_frame(index=False)
    cells["size"] = size * random.lognormal(0, 0.7, len(cells))
    cells["log_odds"] = logit(rate) + sum(
        cells[name].map(dict(zip(levels, random.normal(0, 0.3, 9), strict=False)))
        for name, levels in LEVELS.items()
    )
    rows = cells.merge(pd.DataFrame({"date": pd.date_range("2025-03-02", periods=days)}), how="cross")
    rates = expit(rows.log_odds + random.normal(0, noise, len(rows)))
    for segment, factor in faults:
        rates[within(rows, segment) & (rows.date > rows.date.max() - pd.Timedelta(days=lasting))] *= factor
    if weekend:
        rates[within(rows, weekend[0]) & (rows.date.dt.weekday > 4)] *= weekend[1]
    rows["n"] = random.poisson(rows["size"])
    rows["y"] = random.binomial(rows.n, rates.clip(0, 1))
    return rows.drop(columns=["size", "log_odds"])


def within(rows, segment):
    return (rows[list(segment)] == pd.Series(segment, dtype=object)).all(axis=1)


def explain(rows, **options):
    return bs.explain(rows, **COLUMNS | options)


def significant(result):
    return [json.loads(text) for text in result.estimates.segment[result.estimates.significant]]
