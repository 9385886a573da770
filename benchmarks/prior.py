"""The learned prior against known truth: python -m benchmarks.prior [shapes] [small] [arms]"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import betaln, expit, log_expit, logit

from benchmarks.simulation import as_batch, fit_rows
from binshrink_spark.learning.table import contrast

Shape = Callable[[np.random.Generator, int], np.ndarray]

# A unit's effect on the logit.
SHAPES: dict[str, Shape] = {
    "normal": lambda random, n: 0.5 * random.normal(size=n),
    "heavy tails": lambda random, n: 0.4 * random.standard_t(3, n),
    "2% bots": lambda random, n: 0.2 * random.normal(size=n) + 3 * (random.random(n) < 0.02),
    "30% dead": lambda random, n: 0.3 * random.normal(size=n) - 5 * (random.random(n) < 0.3),
    "skewed": lambda random, n: random.exponential(0.7, n) - 0.7,
    "two groups": lambda random, n: 0.15 * random.normal(size=n) + 1.5 * (random.random(n) < 0.4),
    "wide": lambda random, n: 1.5 * random.normal(size=n),
}
CASES = [
    *((shape, 0.03) for shape in SHAPES),
    ("heavy tails", 0.001),
    ("2% bots", 0.001),
    ("heavy tails", 0.97),
]
# The difference of two arms' logits.
LIFTS: dict[str, Shape] = {
    "normal": lambda random, n: 0.3 * random.normal(size=n),
    "heavy tails": lambda random, n: 0.15 * random.standard_t(3, n),
    "10% winners": lambda random, n: 0.05 * random.normal(size=n) + 0.7 * (random.random(n) < 0.1),
}
FALSE_DISCOVERY = 0.1
PROMISES = {"default": {}, "--fixed-trials": {"fixed_trials": True}}


def oracle(y: np.ndarray, n: np.ndarray, score: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The posterior mean under the true prior, on a grid of its draws."""
    counts, edges = np.histogram(effects.clip(-12, 12), 800)
    grid, log_prior = (edges[1:] + edges[:-1])[counts > 0] / 2, np.log(counts[counts > 0])
    means = []
    for part in np.array_split(np.arange(len(y)), len(y) // 500 + 1):
        logits = score[part, None] + grid
        log_weight = log_prior + n[part, None] * log_expit(-logits) + y[part, None] * logits
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        means.append((weight * expit(logits)).sum(axis=1) / weight.sum(axis=1))
    return np.concatenate(means)


def claims(rows, truth: np.ndarray, threshold: float, **settings) -> tuple[dict[str, float], np.ndarray]:
    """How the fit's intervals, top units, calls and risk compare with the truth; and its estimates."""
    fitted, columns = fit_rows(
        rows, replicates=10, threshold=threshold, false_discovery=FALSE_DISCOVERY, **settings
    )
    estimate, called = columns["estimate"], ~np.isnan(columns["call"])
    covered = (columns["lower"] <= truth) & (truth <= columns["upper"])
    bands = [covered[rows.size_class == k] for k in np.unique(rows.size_class)]
    coverages = [band.mean() for band in bands if len(band) >= 300]
    top = estimate >= np.quantile(estimate, 0.99)
    raw, loss = (np.mean((columns[name] - truth)[rows.usable] ** 2) for name in ("raw_rate", "estimate"))
    figures = {
        "least band": min(coverages),
        "most": max(coverages),
        "top over true": estimate[top].mean() / truth[top].mean(),
        "top covered": covered[top].mean(),
        "wrong calls": np.mean(columns["call"][called] != np.sign(truth - threshold)[called]),
        "wrong above": np.mean(truth[columns["call"] == 1] <= threshold)
        if (columns["call"] == 1).any()
        else 0.0,
        "risk error": (fitted.risk - loss) / raw,
        "over raw": loss / raw,
    }
    return figures, estimate


def one_arm(
    shape: str, rate: float, seed: int, units: int = 60_000, quantile: float = 0.5, **settings
) -> dict[str, float]:
    random = np.random.default_rng(seed)
    n, x = np.ceil(random.lognormal(4, 1.6, units)), random.normal(size=units)
    score = logit(rate) + 0.4 * x
    truth = expit(score + SHAPES[shape](random, units))
    y = random.binomial(n.astype(int), truth)
    figures, estimate = claims(
        as_batch(y, n, random, [x]), truth, float(np.quantile(truth, quantile)), **settings
    )
    best = oracle(y, n, score, SHAPES[shape](random, 1_000_000))
    return {"over oracle": np.mean((estimate - truth) ** 2) / np.mean((best - truth) ** 2), **figures}


def two_arms(lift: str, rate: float, split: float, seed: int, units: int = 20_000) -> dict[str, float]:
    random = np.random.default_rng(seed)
    n = np.ceil(random.lognormal(6, 1.6, units) * np.c_[[split, 1 - split]])
    score = logit(rate) + 0.6 * random.normal(size=units)
    rates = expit(np.stack([score + LIFTS[lift](random, units), score]))
    return claims(as_batch(random.binomial(n.astype(int), rates), n, random), contrast(rates), 0.0)[0]


def beta_prior(y: np.ndarray, n: np.ndarray) -> np.ndarray:
    def loss(logs: np.ndarray) -> float:
        a, b = np.exp(logs)
        return -(betaln(a + y, b + n - y) - betaln(a, b)).sum()

    a, b = np.exp(minimize(loss, [1.0, 4.0], method="Nelder-Mead").x)
    return (a + y) / (a + b + n)


def small_table(units: int, seed: int) -> float:
    """The error over a fitted beta prior's, where rates are Beta(3, 97) and a few tiny units were lucky."""
    random = np.random.default_rng(seed)
    n, truth = np.ceil(random.lognormal(4, 1.6, units)), random.beta(3, 97, units)
    y = random.binomial(n.astype(int), truth)
    lucky = random.integers(1, 6)
    y[:lucky], n[:lucky] = 1, random.integers(1, 3, lucky)
    estimate = fit_rows(as_batch(y, n, random), replicates=10)[1]["estimate"]
    return np.mean((estimate - truth) ** 2) / np.mean((beta_prior(y, n) - truth) ** 2)


def show(results: dict) -> None:
    means = {case: pd.DataFrame(runs).mean() for case, runs in results.items()}
    print(pd.DataFrame(means).T.to_string(float_format="{:.3f}".format), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["shapes", "small", "arms"])
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    seeds = range(given.repeats)
    if "shapes" in given.parts:
        show(
            {
                (*case, name): [one_arm(*case, seed, **recipe) for seed in seeds]
                for case in CASES
                for name, recipe in PROMISES.items()
            }
        )
        show({"normal, 10% above": [one_arm("normal", 0.03, seed, quantile=0.9) for seed in seeds]})
    if "small" in given.parts:
        for units in (200, 500, 2000):
            ratios = [small_table(units, seed) for seed in range(20 * given.repeats)]
            print(f"{units} units, over a beta prior: mean {np.mean(ratios):.2f}, worst {max(ratios):.2f}")
    if "arms" in given.parts:
        cases = [(lift, *arms) for lift in LIFTS for arms in ((0.03, 0.5), (0.03, 0.1), (0.4, 0.5))]
        show({case: [two_arms(*case, seed) for seed in seeds] for case in cases})


if __name__ == "__main__":
    main()
