"""A small table of ads, with every kind of covariate."""

from pathlib import Path

import numpy as np
import pandas as pd

FORMAT_1 = Path(__file__).parent / "samples" / "format_1"
COUNTS = {"successes": "clicks", "trials": "views"}
OWN_COLUMNS = ["raw_rate", "estimate", "lower", "upper", "prediction", "weight", "sure"]


def ads(units=400, seed=0):
    random = np.random.default_rng(seed)
    price, campaign = random.normal(size=units), random.integers(80, size=units)
    rate = 1 / (1 + np.exp(1.5 - 0.5 * price - np.sin(campaign) / 2 - random.normal(0, 0.3, units)))
    views, views_b = random.geometric(0.05, (2, units)) - 1
    return pd.DataFrame(
        {
            "ad": np.arange(units),
            "views": views,
            "clicks": random.binomial(views, rate),
            "views_b": views_b,
            "clicks_b": random.binomial(views_b, rate * 0.8),
            "price": np.where(random.random(units) < 0.05, np.nan, price),
            "site": random.choice(["news", "shop", "café", None], units),
            "campaign": campaign,
            "video": random.random(units) < 0.5,
            "start": (
                pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(90, size=units), "D")
            ).date,
            "guess": rate,
        }
    )


def events(frame):
    """One row per impression, for the ads that have any."""
    log = frame.loc[frame.index.repeat(frame["views"])]
    return log.assign(clicks=(log.groupby("ad").cumcount() < log["clicks"]).astype(int)).drop(columns="views")


def in_long_form(frame):
    second = frame.assign(arm="b", clicks=frame["clicks_b"], views=frame["views_b"])
    return pd.concat([frame.assign(arm="a"), second], ignore_index=True)
