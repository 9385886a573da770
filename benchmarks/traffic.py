"""Estimates when traffic follows clicks: python -m benchmarks.traffic [parts] [--data FOLDER]"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

import binshrink_spark as bs
from benchmarks.ad_server import PRIOR_MEAN, PRIOR_SD, REGIMES, ad_log
from benchmarks.prior import FALSE_DISCOVERY, show

COUNTS = {"successes": "clicks", "trials": "impressions", "unit": "ad", "replicates": 10}
OPTIONS = {"default": {}, "--time": {"time": "day"}, "--fixed-trials": {"fixed_trials": True}}
THRESHOLD = float(expit(PRIOR_MEAN))
CAMPAIGN_SD = 0.5
CALLS_TO_JUDGE = 30


def true_posterior_mean(ads: pd.DataFrame, campaign_sd: float = 0.0) -> np.ndarray:
    """Under the prior that made the rates, which ignores size. It is exact on a grid of log odds."""
    grid = PRIOR_MEAN + np.linspace(-5, 5, 201)
    fit = ads[["impressions"]].to_numpy() * log_expit(-grid) + ads[["clicks"]].to_numpy() * grid
    likelihood = np.exp(fit - fit.max(axis=1, keepdims=True))
    effects = campaign_sd * np.linspace(-4, 4, 41)
    prior = np.exp(-(((grid - PRIOR_MEAN - effects[:, None]) / PRIOR_SD) ** 2) / 2)
    evidence = likelihood @ prior.T + 1e-300
    shared = pd.DataFrame(np.log(evidence)).groupby(ads["campaign"].to_numpy()).transform("sum").to_numpy()
    shared = shared - np.linspace(-4, 4, 41) ** 2 / 2
    weights = np.exp(shared - shared.max(axis=1, keepdims=True))
    return (weights * ((likelihood * expit(grid)) @ prior.T) / evidence).sum(axis=1) / weights.sum(axis=1)


def with_truth(estimates: pd.DataFrame, log: pd.DataFrame) -> pd.DataFrame:
    facts = log.groupby("ad")[["campaign", "true_rate"]].first()
    return estimates.drop(columns="campaign", errors="ignore").join(facts, on="ad")


def claims(ads: pd.DataFrame, campaign_sd: float = 0.0) -> dict[str, float]:
    """How the output's columns compare with `true_rate`."""
    truth = ads["true_rate"]
    covered = truth.between(ads["lower"], ads["upper"])
    quarter = pd.qcut(ads["impressions"].rank(method="first"), 4, labels=False)
    best = true_posterior_mean(ads, campaign_sd)
    figures = {
        "error": np.mean((ads["estimate"] - truth) ** 2) / np.mean((best - truth) ** 2),
        "worst quarter": covered.groupby(quarter).mean().min(),
        "width": np.mean(ads["upper"] - ads["lower"]) / truth.mean(),
    }
    if "call" in ads:
        wrong = {"above": truth <= THRESHOLD, "below": truth >= THRESHOLD}
        for side, is_wrong in wrong.items():
            called = is_wrong[ads["call"] == side]
            figures[f"wrong {side}"] = called.mean() if len(called) >= CALLS_TO_JUDGE else np.nan
    if "chance_best" in ads:
        leaders = ads.groupby("campaign")["estimate"].idxmax()
        loss = (ads.groupby("campaign")["true_rate"].transform("max") - truth)[leaders]
        figures["leader's chance"] = ads["chance_best"][leaders].mean()
        figures["leader is best"] = (loss == 0).mean()
        figures["loss over true"] = ads["expected_loss"][leaders].mean() / loss.mean()
    return figures


def judge(
    regime: str, seed: int, campaign_sd: float = 0.0, campaigns: int = 400, **options
) -> dict[str, float]:
    log = ad_log(regime, seed, campaigns, campaign_sd=campaign_sd)
    result = bs.estimate(log, **COUNTS, threshold=THRESHOLD, false_discovery=FALSE_DISCOVERY, **options)
    ads = with_truth(result.estimates, log)
    loss = np.mean((ads["estimate"] - ads["true_rate"])[ads["sure"].notna()] ** 2)
    related = float(bool(result.summary.traffic.sizes_are_related))
    return claims(ads, campaign_sd) | {
        "risk over true": result.summary.risk["adaptive"] / loss,
        "related": related,
    }


def new_units(regime: str, seed: int, **options) -> dict[str, float]:
    """Estimate over truth, when a model of 16 days scores other ads: without trials, and on other windows."""
    model = bs.estimate(ad_log(regime, seed), **COUNTS, **options).model
    levels = {}
    for days in (1, 16, 64):
        log = ad_log(regime, seed + 100, days=days)
        ads = with_truth(model.score(log), log)
        levels[f"{days} days"] = ads["estimate"].mean() / ads["true_rate"].mean()
    untried = model.score(log.assign(impressions=0, clicks=0))
    return {"no trials": untried["estimate"].mean() / ads["true_rate"].mean(), **levels}


def upworthy_replay(folder: Path, seed: int, rounds: int = 20, **options) -> float:
    """The error over the raw rate's, when Thompson sampling draws from half of each headline's impressions.

    A test spends as many impressions as its smallest half holds, so that no headline can run out.
    The other half gives the truth, whose own noise is taken out of both errors.
    """
    frame, random = pd.read_csv(folder / "upworthy_exploratory.csv"), np.random.default_rng(seed)
    frame = frame[frame["impressions"] >= 4].sort_values("test_id").reset_index(drop=True)
    clicks, impressions = frame["clicks"].to_numpy(), frame["impressions"].to_numpy()
    test, pool = pd.factorize(frame["test_id"])[0], impressions // 2
    in_pool = random.hypergeometric(clicks, impressions - clicks, pool)
    truth = (clicks - in_pool) / (impressions - pool)
    budget = pd.Series(pool).groupby(test).transform("min").to_numpy() / rounds
    y, n, days = np.zeros(len(frame), int), np.zeros(len(frame), int), []
    for day in range(rounds):
        draws = pd.DataFrame(random.beta(1 + y, 1 + n - y, (50, len(y))).T)
        shown = (budget * (draws == draws.groupby(test).transform("max")).mean(axis=1).to_numpy()).astype(int)
        won = random.hypergeometric(in_pool - y, pool - n - in_pool + y, shown)
        days.append(frame[["test_id"]].assign(ad=frame.index, day=day, impressions=shown, clicks=won))
        y, n = y + won, n + shown
    found = bs.estimate(pd.concat(days, ignore_index=True), **COUNTS, covariates="test_id", **options)
    ads, noise = found.estimates.sort_values("ad"), truth * (1 - truth) / (impressions - pool - 1)
    errors = (
        np.mean(((ads[name].to_numpy() - truth) ** 2 - noise)[n > 0]) for name in ("estimate", "raw_rate")
    )
    return np.divide(*errors)


def new_articles(folder: Path, **options) -> float:
    """What a model gives a news article without views, over the mean rate of the articles that came later."""
    log = pd.read_parquet(folder / "news_article_period.parquet")
    log = log.rename(columns={"unit": "ad", "period": "day", "y": "clicks", "n": "impressions"})
    start = log.groupby("ad")["day"].transform("min")
    earlier, later = log[log["day"] < (cut := start.median())], log[start >= cut]
    model = bs.estimate(earlier, **COUNTS, **options).model
    totals = later.groupby("ad")[["clicks", "impressions"]].sum()
    untried = model.score(later.assign(clicks=0, impressions=0))
    return untried["estimate"].mean() / (totals["clicks"] / totals["impressions"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["plain", "rivals", "segments", "new"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    seeds = range(given.repeats)
    recipes = {
        "plain": lambda regime, seed, options: judge(regime, seed, **options),
        "rivals": lambda regime, seed, options: judge(
            regime, seed, CAMPAIGN_SD, best_within="campaign", **options
        ),
        "segments": lambda regime, seed, options: judge(regime, seed, CAMPAIGN_SD, by="campaign", **options),
        "new": lambda regime, seed, options: new_units(regime, seed, **options),
    }
    for part in filter(recipes.get, given.parts):
        print(f"\n{part}")
        cases = [(name, regime) for name in OPTIONS for regime in REGIMES]
        show({case: [recipes[part](case[1], seed, OPTIONS[case[0]]) for seed in seeds] for case in cases})
    if given.data:
        for name, options in OPTIONS.items():
            ratio = np.mean([upworthy_replay(given.data, seed, **options) for seed in seeds])
            print(f"Upworthy under Thompson sampling, {name}: {ratio:.2f} of the raw rate's error")
            print(f"New articles, {name}: {new_articles(given.data, **options):.2f} of their mean rate")


if __name__ == "__main__":
    main()
