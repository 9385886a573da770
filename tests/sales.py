"""Keywords with sales and revenue, whose true values are known."""

import numpy as np
import pandas as pd
from scipy.special import expit


def keywords(units=300, seed=0, spread=0.6, clicks=100):
    """Dearer things sell less often, and orders are lognormal."""
    random = np.random.default_rng(seed)
    appeal, shop = random.normal(size=units), np.arange(units) % 3
    rate, trials = expit(-3 + 0.6 * appeal), np.ceil(clicks * random.lognormal(0, 1, units)).astype(int)
    worth = 50 * np.exp(spread * (shop - 1 - 0.5 * appeal + 0.87 * random.normal(size=units)))
    sales = random.binomial(trials, rate)
    unit = np.repeat(np.arange(units), sales)
    revenue = np.bincount(unit, worth[unit] * random.lognormal(-0.72, 1.2, len(unit)), units).round(2)
    counts = {"clicks": trials, "sales": sales, "revenue": revenue}
    return pd.DataFrame({"keyword": range(units), "shop": shop, **counts, "truth": rate * worth})


def days(units=150):
    """Three rows for each keyword, whose device and cost change."""
    frame = pd.concat(
        [keywords(units, seed, clicks=40).assign(day=seed) for seed in range(3)], ignore_index=True
    )
    device = np.array(["phone", "tablet", None])[frame.index % 7 % 3]
    return frame.assign(device=device, cost=2.0 + frame["day"], group=frame["keyword"] // 3)
