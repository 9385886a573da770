"""`forecast` and `backfill` against known rates, where traffic may follow clicks.

python -m benchmarks.forecast_traffic forecast [REGIME ...] [--seeds 3] [--campaign-sd 0.4] [--covariate]
python -m benchmarks.forecast_traffic backfill [REGIME ...]

Errors are relative to those of the true posterior mean, which knows the prior and ignores an ad's size.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import binshrink_spark as bs
from benchmarks import ad_server
from benchmarks.ad_server import PRIOR_MEAN, REGIMES, ad_log

COUNTS = ["clicks", "impressions"]
ROLES = {"time": "day", "unit": "ad", "successes": "clicks", "trials": "impressions", "engine": "memory"}
THRESHOLD, FALSE_DISCOVERY = float(expit(PRIOR_MEAN)), 0.1
LOG_ODDS = PRIOR_MEAN + np.linspace(-5, 5, 501)
FIRST_JUDGED = 4  # `forecast` needs so many days too


def true_posterior_mean(ads: pd.DataFrame, campaign_sd: float, by_campaign: bool) -> np.ndarray:
    """By quadrature over each ad's log odds, and with `by_campaign` over its campaign's effect too."""
    clicks, impressions = ads[COUNTS].to_numpy(float).T[:, :, None]
    likelihood = softmax(clicks * LOG_ODDS - impressions * np.logaddexp(0, LOG_ODDS), axis=1)
    scores = np.linspace(-4, 4, 41) if by_campaign else np.zeros(1)
    spread = np.hypot(ad_server.PRIOR_SD, 0 if by_campaign else campaign_sd)
    priors = softmax(-(((LOG_ODDS[:, None] - PRIOR_MEAN - campaign_sd * scores) / spread) ** 2) / 2, axis=0)
    evidence = likelihood @ priors
    of_campaign = pd.DataFrame(np.log(evidence)).groupby(ads.campaign.to_numpy()).transform("sum")
    weights = softmax(of_campaign.to_numpy() - scores**2 / 2, axis=1)
    return np.sum(weights * ((likelihood * expit(LOG_ODDS)) @ priors) / evidence, axis=1)


def known_before(log: pd.DataFrame, day: object, campaign_sd: float, by_campaign: bool) -> pd.DataFrame:
    """For each ad: its counts before the day, its true rate, and the true posterior mean as `best`."""
    ads = log.groupby("ad")[["campaign", "true_rate"]].first()
    ads = ads.join(log[log.day < day].groupby("ad")[COUNTS].sum()).fillna(0)
    return ads.assign(best=true_posterior_mean(ads, campaign_sd, by_campaign))


def judged(rows: pd.DataFrame) -> dict[str, float]:
    """The quarters are those of the ads by their earlier impressions."""
    quarters = pd.qcut(rows.impressions.rank(method="first"), 4, labels=[1, 2, 3, 4])
    is_covered = rows.true_rate.between(rows.lower, rows.upper)
    smallest = rows[quarters == 1]
    return {
        "error": np.sum((rows.estimate - rows.true_rate) ** 2) / np.sum((rows.best - rows.true_rate) ** 2),
        "level": rows.estimate.sum() / rows.true_rate.sum(),
        "level 1": smallest.estimate.sum() / smallest.true_rate.sum(),
        **is_covered.groupby(quarters, observed=True).mean().add_prefix("coverage ").to_dict(),
    }


def judge_forecast(log: pd.DataFrame, campaign_sd: float = 0, covariate: bool = False) -> dict[str, float]:
    """The idle ads are those without an impression on the last day."""
    covariates = ["campaign"] * covariate
    result = bs.forecast(
        log, **ROLES, covariates=covariates, threshold=THRESHOLD, false_discovery=FALSE_DISCOVERY
    )
    last = log.day.max()
    ads = known_before(log, last + pd.Timedelta(days=1), campaign_sd, covariate)
    ads = ads.join(result.estimates.set_index("ad")[["estimate", "lower", "upper", "call"]])
    idle = ads.drop(log.ad[log.day == last])
    return judged(ads) | {
        "idle level": idle.estimate.mean() / idle.true_rate.mean(),
        "idle coverage": idle.true_rate.between(idle.lower, idle.upper).mean(),
        "above": np.sum(ads.call == "above"),
        "wrong above": np.sum((ads.call == "above") & (ads.true_rate <= THRESHOLD)),
        "below": np.sum(ads.call == "below"),
        "wrong below": np.sum((ads.call == "below") & (ads.true_rate >= THRESHOLD)),
        "warnings": len(result.summary.warnings),
        "incidents": len(result.summary.incidents),
    }


def judge_backfill(log: pd.DataFrame, campaign_sd: float = 0, covariate: bool = False) -> dict[str, float]:
    """Over the rows that have impressions, from the fifth day on."""
    days = np.unique(log.day)[FIRST_JUDGED:]
    result = bs.backfill(log, **ROLES, covariates=["campaign"] * covariate)
    known = pd.concat(known_before(log, day, campaign_sd, covariate).assign(day=day) for day in days)
    rows = result.estimates.drop(columns=COUNTS).rename(columns={"forecast_for": "day"})
    return judged(rows.merge(known, on=["ad", "day"])) | {"warnings": len(result.summary.warnings)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["forecast", "backfill"])
    parser.add_argument("regimes", nargs="*", help=f"some of {', '.join(REGIMES)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--campaigns", type=int, default=400)
    parser.add_argument("--days", type=int, default=16)
    parser.add_argument("--ad-sd", type=float, default=ad_server.PRIOR_SD)
    parser.add_argument("--campaign-sd", type=float, default=0.0)
    parser.add_argument("--covariate", action="store_true", help="name the campaign as a covariate")
    given = parser.parse_args()
    ad_server.PRIOR_SD = given.ad_sd
    judge = judge_forecast if given.command == "forecast" else judge_backfill
    found = {}
    for regime in given.regimes or REGIMES:
        logs = (
            ad_log(regime, seed, given.campaigns, days=given.days, campaign_sd=given.campaign_sd)
            for seed in range(given.seeds)
        )
        found[regime] = pd.DataFrame(judge(log, given.campaign_sd, given.covariate) for log in logs).mean()
    table = pd.DataFrame(found).T
    for side in table.columns.intersection(["above", "below"]):
        table[f"wrong {side}"] /= table[side]
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
