"""Generated rows for both encoders."""

import numpy as np
import pandas as pd
from scipy.special import expit


def events(rows=3000, seed=0):
    """The site, the ad and their pair move the rate, and `noise` does not. Some ads are missing."""
    random = np.random.default_rng(seed)
    site, ad = random.integers(20, size=rows), random.integers(60, size=rows)
    effects = (
        random.normal(size=20)[site] + random.normal(size=60)[ad] + random.normal(0, 0.5, (20, 60))[site, ad]
    )
    rate, views = expit(effects - 1), random.integers(0, 30, rows)
    return pd.DataFrame(
        {
            "site": [f"s{value}" for value in site],
            "ad": np.where(random.random(rows) < 0.03, np.nan, ad),
            "noise": random.integers(rows // 3, size=rows),
            "visitor": random.integers(300, size=rows),
            "day": pd.Timestamp("2025-01-01") + pd.to_timedelta(random.integers(30, size=rows), "D"),
            "clicked": random.binomial(1, rate),
            "views": views,
            "ctr": pd.Series(random.binomial(views, rate)) / views,
            "true_rate": rate,
        }
    )
