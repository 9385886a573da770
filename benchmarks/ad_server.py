"""Simulate an ad server's daily log, with known rates, under several ways of setting traffic."""

import numpy as np
import pandas as pd

# The true log odds of an ad's click are normal, around the effect of its campaign.
PRIOR_MEAN = -3.3
PRIOR_SD = 0.55

REGIMES = {
    "random": "In advance, at random",
    "informed": "In advance, knowing the rates well",
    "thompson": "Thompson sampling",
    "leader": "85% to the leader",
    "paused": "Paused after 40 trials without a click",
    "thompson_earlier": "Thompson sampling that began 14 days earlier",
    "leader_earlier": "The leader rule, begun 14 days earlier",
}

FIRST_DAY = "2025-03-03"
EARLIER_DAYS = 14
LEADER_SHARE = 0.85
PAUSE_AFTER = 40
KNOWLEDGE_SD = 0.25
THOMPSON_DRAWS = 200


def ad_log(
    regime: str,
    seed: int = 0,
    campaigns: int = 400,
    ads: int = 8,
    days: int = 16,
    campaign_sd: float = 0.0,
) -> pd.DataFrame:
    """Return one row for each ad and day that had impressions.

    The columns are ad, campaign, day, impressions, clicks and true_rate. A campaign divides its
    daily budget among its `ads` ads once a day. A seed gives the same rates and budgets in every
    regime. `campaign_sd` is the standard deviation of a campaign's effect on the log odds.
    """
    if regime not in REGIMES:
        raise ValueError(f"Unknown regime {regime!r}. Choose one of {', '.join(REGIMES)}.")
    rng = np.random.default_rng(seed)
    shape = (campaigns, ads)
    log_odds = rng.normal(PRIOR_MEAN, PRIOR_SD, shape) + rng.normal(0, campaign_sd, (campaigns, 1))
    rate = 1 / (1 + np.exp(-log_odds))
    budget = np.ceil(rng.lognormal(5.2, 0.9, campaigns)).astype(np.int64)

    rule = regime.removesuffix("_earlier")
    unlogged = 0 if rule == regime else EARLIER_DAYS
    if rule == "random":
        weight = rng.lognormal(0, 1, shape)
    elif rule == "informed":
        weight = np.exp(2 * rng.normal(log_odds, KNOWLEDGE_SD))
    else:
        weight = np.ones(shape)

    impressions = np.zeros((unlogged + days, *shape), dtype=np.int64)
    clicks = np.zeros_like(impressions)
    for day in range(unlogged + days):
        if day and rule in _ADAPTIVE:
            weight = _ADAPTIVE[rule](rng, clicks.sum(axis=0), impressions.sum(axis=0))
        total = weight.sum(axis=1, keepdims=True)
        # A campaign spends nothing once all its ads are paused.
        spent = np.where(total[:, 0] > 0, budget, 0)
        impressions[day] = rng.multinomial(spent, weight / np.where(total > 0, total, 1))
        clicks[day] = rng.binomial(impressions[day], rate)

    impressions, clicks = impressions[unlogged:], clicks[unlogged:]
    shown = impressions > 0
    day_of, campaign_of, ad_of = np.nonzero(shown)
    campaign_names = np.array([f"c{c:04d}" for c in range(campaigns)])
    ad_names = np.array([[f"{name}-a{a:02d}" for a in range(ads)] for name in campaign_names])
    return pd.DataFrame(
        {
            "ad": ad_names[campaign_of, ad_of],
            "campaign": campaign_names[campaign_of],
            "day": pd.date_range(FIRST_DAY, periods=days).date[day_of],
            "impressions": impressions[shown],
            "clicks": clicks[shown],
            "true_rate": rate[campaign_of, ad_of],
        }
    )


def _thompson(rng: np.random.Generator, clicks: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Weigh each ad by its chance of being the best, under a uniform prior."""
    draws = rng.beta(1 + clicks, 1 + trials - clicks, (THOMPSON_DRAWS, *clicks.shape))
    return (draws == draws.max(axis=2, keepdims=True)).mean(axis=0)


def _leader(rng: np.random.Generator, clicks: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Favour the ad with the highest raw rate, with ties broken at random."""
    score = clicks / np.maximum(trials, 1) + rng.uniform(0, 1e-12, clicks.shape)
    ads = clicks.shape[1]
    leads = np.arange(ads) == score.argmax(axis=1, keepdims=True)
    return np.where(leads, LEADER_SHARE, (1 - LEADER_SHARE) / max(ads - 1, 1))


def _paused(rng: np.random.Generator, clicks: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Split evenly among the ads that have a click or are still on trial."""
    return ((clicks > 0) | (trials < PAUSE_AFTER)).astype(float)


_ADAPTIVE = {"thompson": _thompson, "leader": _leader, "paused": _paused}
