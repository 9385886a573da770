"""Two arms and rivals that may be equal: python -m benchmarks.ab_tests [parts] [--data FOLDER]"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

import binshrink_spark as bs
from benchmarks.prior import FALSE_DISCOVERY, show

ARMS = {"successes": "y1", "trials": "n1", "vs_successes": "y2", "vs_trials": "n2", "replicates": 10}
CALLS = {"threshold": 0, "false_discovery": FALSE_DISCOVERY}
# The factor by which the first arm's odds differ from the second's.
EFFECTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "none": lambda random, n: np.ones(n),
    "4% fall by 45%": lambda random, n: np.where(random.random(n) < 0.04, 0.55, 1.0),
    "20% rise by 15%": lambda random, n: np.where(random.random(n) < 0.2, 1.15, 1.0),
    "30% differ": lambda random, n: np.where(random.random(n) < 0.3, random.lognormal(0, 0.3, n), 1.0),
    "all differ": lambda random, n: random.lognormal(0, 0.2, n),
    "all rise by 5%": lambda random, n: np.full(n, 1.05),
}
LOOKS = 20


def true_rates(effect: str, random: np.random.Generator, units: int, rate: float = 0.03) -> np.ndarray:
    base = logit(rate) + 0.5 * random.normal(size=units)
    return expit(np.stack([base + np.log(EFFECTS[effect](random, units)), base]))


def as_frame(successes: np.ndarray, trials: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"y1": successes[0], "n1": trials[0], "y2": successes[1], "n2": trials[1]})


def fixed_sizes(rates: np.ndarray, random: np.random.Generator, median: float = 1500) -> pd.DataFrame:
    trials = np.tile(np.ceil(random.lognormal(np.log(median), 1.2, rates.shape[1])).astype(int), (2, 1))
    return as_frame(random.binomial(trials, rates), trials)


def stopped_early(rates: np.ndarray, random: np.random.Generator, batch: int = 500) -> pd.DataFrame:
    """Each test is looked at after every batch, and stopped once it looks significant."""
    successes, trials = np.zeros((2, *rates.shape), int)
    for _ in range(LOOKS):
        added = batch * (np.abs(z_scores(as_frame(successes, trials))) < 1.96) * np.ones((2, 1), int)
        successes, trials = successes + random.binomial(added, rates), trials + added
    return as_frame(successes, trials)


def bandit(rates: np.ndarray, random: np.random.Generator, batch: int = 300) -> pd.DataFrame:
    """Thompson sampling divides each batch between the two arms."""
    successes, trials = np.zeros((2, *rates.shape), int)
    for _ in range(LOOKS):
        draws = random.beta(1 + successes, 1 + trials - successes, (50, *rates.shape))
        first = random.binomial(batch, (draws[:, 0] > draws[:, 1]).mean(axis=0))
        added = np.stack([first, batch - first])
        successes, trials = successes + random.binomial(added, rates), trials + added
    return as_frame(successes, trials)


def z_scores(tests: pd.DataFrame) -> np.ndarray:
    y1, n1, y2, n2 = tests[["y1", "n1", "y2", "n2"]].to_numpy(float).T
    pooled = (y1 + y2) / np.maximum(n1 + n2, 1)
    return (y1 * n2 - y2 * n1) / np.sqrt(pooled * (1 - pooled) * n1 * n2 * (n1 + n2) + 1e-9)


def benjamini_hochberg(tests: pd.DataFrame) -> np.ndarray:
    """The sign of each test's call, from two-sided p-values."""
    z = z_scores(tests)
    p = 2 * ndtr(-np.abs(z))
    passing = np.sort(p)[np.sort(p) <= FALSE_DISCOVERY * np.arange(1, len(p) + 1) / len(p)]
    return np.sign(z) * (p <= passing.max(initial=-1))


def judge(tests: pd.DataFrame, rates: np.ndarray, **options) -> dict[str, float]:
    result = bs.estimate(tests, **ARMS, **CALLS, **options)
    found, difference, lift = result.estimates, rates[0] - rates[1], rates[0] / rates[1] - 1
    calls, sign = found["call"].map({"above": 1, "below": -1}).fillna(0), np.sign(difference)
    theirs, significant = benjamini_hochberg(tests), np.abs(z_scores(tests)) >= 1.96
    towards = np.sign(found["raw_rate"])[significant]
    true_gain = (difference[significant] * towards).mean()
    return {
        "right": ((calls != 0) & (calls == sign)).sum(),
        "wrong above": ((calls == 1) & (sign != 1)).sum(),
        "of above": (calls == 1).sum(),
        "wrong below": ((calls == -1) & (sign != -1)).sum(),
        "of below": (calls == -1).sum(),
        "right by BH": ((theirs != 0) & (theirs == sign)).sum(),
        "differ": result.summary.differing_units,
        "coverage": np.mean((found["lower"] <= difference) & (difference <= found["upper"])),
        "of lift": np.mean((found["lift_lower"] <= lift) & (lift <= found["lift_upper"])),
        "claimed over true": (found["estimate"][significant] * towards).mean() / true_gain
        if true_gain
        else np.nan,
    }


def simulated(effect: str, seed: int, design=fixed_sizes, units: int = 4000, rate: float = 0.03, **options):
    random = np.random.default_rng(seed)
    rates = true_rates(effect, random, units, rate)
    return judge(design(rates, random), rates, **options)


def split_in_two(clicks: np.ndarray, trials: np.ndarray, seed: int, **options) -> dict[str, float]:
    """An A/A test of real counts: each trial goes to either arm at random."""
    random = np.random.default_rng(seed)
    y1 = random.binomial(clicks, 0.5)
    n1 = y1 + random.binomial(trials - clicks, 0.5)
    tests = as_frame(np.stack([y1, clicks - y1]), np.stack([n1, trials - n1]))
    summary = bs.estimate(tests, **ARMS, **CALLS, **options).summary
    return {
        "any above": summary.calls.above > 0,
        "any below": summary.calls.below > 0,
        "says some differ": summary.differing_units > 0,
    }


def equal_rivals(share_equal: float, trials: int, seed: int, tests: int = 1500) -> dict[str, float]:
    random = np.random.default_rng(seed)
    differs = random.random(tests) >= share_equal
    base = logit(0.03) + 0.5 * random.normal(size=tests)
    rates = expit(base + 0.1 * random.normal(size=(2, tests)) * differs)
    rivals = pd.DataFrame({"test": np.tile(np.arange(tests), 2), "y": random.binomial(trials, rates).ravel()})
    found = bs.estimate(rivals.assign(n=trials), successes="y", trials="n", best_within="test", replicates=10)
    chances = found.estimates["chance_best"].to_numpy().reshape(2, tests)
    is_right = np.where(differs, chances.argmax(axis=0) == rates.argmax(axis=0), 0.5)
    clear = chances.max(axis=0) >= 0.95
    return {
        "clear among equal": clear[~differs].mean(),
        "among others": clear[differs].mean() if differs.any() else np.nan,
        "leader's chance": chances.max(axis=0).mean(),
        "leader is best": is_right.mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["calls", "traffic", "lift", "rivals"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=4)
    given = parser.parse_args()
    seeds = range(given.repeats)
    if "calls" in given.parts:
        show({effect: [simulated(effect, seed) for seed in seeds] for effect in EFFECTS})
    if "traffic" in given.parts:
        cases = [
            (design, effect) for design in (stopped_early, bandit) for effect in ("30% differ", "all differ")
        ]
        show({(d.__name__, effect): [simulated(effect, seed, d) for seed in seeds] for d, effect in cases})
    if "lift" in given.parts:
        rates = (0.001, 0.03, 0.5, 0.95)
        show({rate: [simulated("all differ", seed, rate=rate) for seed in seeds] for rate in rates})
    if "rivals" in given.parts:
        cases = [(share, trials) for share in (1.0, 0.7) for trials in (2_000, 50_000, 2_000_000)]
        show({case: [equal_rivals(*case, seed) for seed in seeds] for case in cases})
    if given.data:
        keywords = pd.read_parquet(given.data / "adwords_keyword_day.parquet").groupby("keyword")
        counts = keywords[["clicks", "impressions"]].sum().to_numpy().T
        days = list(pd.read_parquet(given.data / "criteo_campaign_day.parquet").groupby("day"))
        by_day = [day[["clicks", "impressions"]].to_numpy().T for _, day in days]
        show(
            {
                "keywords, 100 splits": [split_in_two(*counts, seed) for seed in range(100)],
                f"Criteo, {len(days)} days": [split_in_two(*day, seed) for seed, day in enumerate(by_day)],
            }
        )


if __name__ == "__main__":
    main()
