"""Generated click data whose true rates are known. The same seed gives the same rows."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

from binshrink_spark.base.errors import InputError

__all__ = ["ads", "daily", "events"]

PLACEMENTS = {"banner": -3.3, "feed": -2.7, "search": -2.1}  # the log-odds of a click
ADS_A_CAMPAIGN = 50
FIRST_DAY = pd.Timestamp("2025-03-03")  # a Monday
POSITIONS = np.array([0.6, 0.2, -0.1, -0.3, -0.5])  # what each adds to the log odds, from the top
WEEKDAYS = np.array([0.0, 0.0, 0.0, 0.0, -0.05, 0.2, 0.25])


def ads(units: int = 5000, *, seed: int = 0) -> pd.DataFrame:
    """One row per ad: `ad_id`, `campaign`, `placement`, `price`, `impressions`, `clicks` and `true_rate`.

    Half of the ads have under 25 impressions, and a few have thousands. The three covariates explain
    a part of the rates.

    Args:
        units: The number of ads.
        seed: Seeds every random choice.

    Example:
        bs.datasets.ads().nlargest(5, "impressions")
    """
    _require_positive(units=units)
    random = np.random.default_rng(seed)
    campaigns = -(-units // ADS_A_CAMPAIGN)
    campaign = random.integers(campaigns, size=units)
    placement = random.integers(len(PLACEMENTS), size=units)
    price = random.lognormal(np.log(30), 0.6, units).round(2)
    rate = expit(
        np.take(list(PLACEMENTS.values()), placement)
        + random.normal(0, 0.4, campaigns)[campaign]
        - 0.3 * np.log(price / 30)
        + random.normal(0, 0.4, units)
    )
    impressions = 5 + random.lognormal(np.log(20), 1.2, units).astype("int64")
    return pd.DataFrame(
        {
            "ad_id": np.arange(units),
            "campaign": [f"campaign {number}" for number in campaign],
            "placement": np.take(list(PLACEMENTS), placement),
            "price": price,
            "impressions": impressions,
            "clicks": random.binomial(impressions, rate),
            "true_rate": rate,
        }
    )


def events(units: int = 5000, *, correlation: float = 0.15, seed: int = 0) -> pd.DataFrame:
    """One row per impression of the `ads`: their covariates, `true_rate`, `visitor`, `clicked`, `position`.

    A visitor sees an ad three times on average, and likes it more or less than others do.
    Higher positions get more clicks, and better ads tend to be placed higher. `true_rate` is an ad's
    rate in the positions in which it was shown.

    Args:
        units: The number of ads.
        correlation: How alike one visitor's impressions of an ad are. At 0 they are independent.
        seed: Seeds every random choice.

    Example:
        bs.datasets.events().groupby("ad_id")["clicked"].mean()
    """
    if not 0 <= correlation < 1:
        raise InputError(f"correlation cannot be {correlation!r}. Give a number from 0 to below 1.")
    table, random = ads(units, seed=seed), np.random.default_rng([seed, 1])
    log = table.loc[table.index.repeat(table["impressions"])].drop(columns=["impressions", "clicks"])
    arrives = ~log.index.duplicated() | (random.random(len(log)) < 1 / 3)
    visit, chance = np.cumsum(arrives) - 1, log["true_rate"].to_numpy()[arrives]
    if correlation:
        concentration = 1 / correlation - 1
        chance = random.beta(chance * concentration, (1 - chance) * concentration)
    # Each visitor comes back for other ads, about 20 in all, but not for the same one.
    visitor = np.arange(len(chance)) % max(len(chance) // 20, table["impressions"].max())
    clicked = random.random(len(log)) < chance[visit]
    position = _positions(table["true_rate"].to_numpy(), log["ad_id"].to_numpy(), clicked, random)
    return log.assign(visitor=visitor[visit], clicked=clicked, position=position).reset_index(drop=True)


def _positions(
    rate: np.ndarray, ad: np.ndarray, clicked: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Each impression's position, from 1. It is drawn given the click, by Bayes' rule."""
    quality = logit(rate)[:, None]
    usual = 2 - 1.3 * (quality - quality.mean()) + random.normal(0, 0.8, quality.shape)
    mix = softmax(-((np.arange(len(POSITIONS)) - usual) ** 2) / 2, axis=1)
    for _ in range(10):  # until each ad has its true rate in its own mix of positions
        quality += (logit(rate) - logit((mix * expit(quality + POSITIONS)).sum(axis=1)))[:, None]
    chances = (mix * expit(np.multiply.outer([-1, 1], quality + POSITIONS))).cumsum(axis=2)
    below = (chances / chances[..., -1:])[clicked.astype(int), ad]
    return 1 + (below < random.random((len(ad), 1))).sum(axis=1)


def daily(units: int = 1000, days: int = 56, *, seed: int = 0) -> pd.DataFrame:
    """One row per ad and day: `date` and the columns of `ads`, with that day's `true_rate`.

    Each ad's rate wanders and wears out, and all rates rise at weekends. A third of the ads start late,
    and days without an impression have no row.

    Args:
        units: The number of ads.
        days: The number of days, from 3 March 2025.
        seed: Seeds every random choice.

    Example:
        bs.datasets.daily().groupby("date")["clicks"].sum()
    """
    _require_positive(days=days)
    table, random = ads(units, seed=seed), np.random.default_rng([seed, 2])
    day = np.arange(days)[:, None]
    age = day - random.integers(days, size=units) * (random.random(units) < 1 / 3)
    shared = WEEKDAYS[day % 7] + random.normal(0, 0.03, (days, 1)).cumsum(axis=0)
    own = random.normal(0, 0.07, (days, units)).cumsum(axis=0) - 0.1 * np.log1p(np.maximum(age, 0))
    rate = expit(logit(table["true_rate"].to_numpy()) + shared + own)
    impressions = random.poisson(table["impressions"].to_numpy() * random.gamma(4, 1 / 4, rate.shape))
    when, ad = shown = np.nonzero(impressions * (age >= 0))
    rows = table.iloc[ad].reset_index(drop=True)
    rows.insert(0, "date", (FIRST_DAY + pd.to_timedelta(when, "D")).date)
    clicks = random.binomial(impressions[shown], rate[shown])
    return rows.assign(impressions=impressions[shown], clicks=clicks, true_rate=rate[shown])


def _require_positive(**sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"{name} cannot be {size!r}. Give a whole number from 1 up.")
