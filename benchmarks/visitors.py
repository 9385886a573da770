"""Repeat visitors against known truth: python -m benchmarks.visitors [--data FOLDER]"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, logit

from benchmarks.prior import show
from benchmarks.simulation import as_batch, fit_rows
from binshrink_spark.base.expressions import col
from binshrink_spark.corrections.visitors import visitor_terms
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.learning.table import Batch, contrast

BOT_CLICKS = 200


@dataclass(frozen=True)
class Traffic:
    correlation: float = 1 / 6
    visits: float = 8  # a visitor's mean trials in one unit
    bots: float = 0.0  # the share of units that a bot clicks on every one of its trials
    rate: float = 0.03
    arms: int = 1
    units: int = 10_000


CASES = {
    "3 trials a visitor": Traffic(visits=3),
    "8 trials a visitor": Traffic(),
    "8, and bots in 0.3% of units": Traffic(bots=0.003),
    "8, at a rate of 30%": Traffic(rate=0.3),
    "8, two arms": Traffic(arms=2),
    "independent": Traffic(correlation=0),
    "independent, and bots": Traffic(correlation=0, bots=0.003),
}


def visitor_sums(y: np.ndarray, m: np.ndarray, unit: np.ndarray, known: np.ndarray) -> np.ndarray:
    """By term and unit, from one arm's counts by visitor."""
    visitors = ArrowFrame(pa.table({"y": y * 1.0, "m": m * 1.0, "known": known}))
    terms = visitors.select(**visitor_terms(*map(col, visitors.columns))._asdict()).collect()
    return np.array([np.bincount(unit, term) for term in terms.columns])


def by_unit(y: np.ndarray, m: np.ndarray, unit: np.ndarray, random, covariates=()) -> Batch:
    """From counts by arm and visitor."""
    sums = np.stack(
        [visitor_sums(*arm, unit, np.ones(len(unit), bool)) for arm in zip(y, m, strict=True)], axis=1
    )
    successes, trials = ([np.bincount(unit, arm) for arm in counts] for counts in (y, m))
    return as_batch(successes, trials, random, covariates, extra={"visitors": sums})


def simulate(traffic: Traffic, seed: int) -> tuple[Batch, np.ndarray]:
    """Units have a log-normal number of visitors, with a median of 20, whose own rates are betas."""
    random, units = np.random.default_rng(seed), traffic.units
    x, luck, lift = random.normal(size=(3, units))
    score = logit(traffic.rate) + 0.4 * x + 0.5 * luck
    truth = expit(np.stack([score, score + 0.3 * lift][: traffic.arms]))
    unit = np.repeat(np.arange(units), np.ceil(random.lognormal(3, 1.3, units)).astype(int))
    rates = truth[:, unit]
    if traffic.correlation:
        strength = 1 / traffic.correlation - 1
        rates = random.beta(strength * rates, strength * (1 - rates))
    m = random.geometric(1 / traffic.visits, rates.shape)
    visited = np.flatnonzero(random.random(units) < traffic.bots)
    y, m = (
        np.pad(counts, ((0, 0), (0, len(visited))), constant_values=BOT_CLICKS)
        for counts in (random.binomial(m, rates), m)
    )
    return by_unit(y * 1.0, m * 1.0, np.r_[unit, visited], random, [x]), contrast(truth)


def judge(traffic: Traffic, seed: int) -> dict[str, float]:
    rows, truth = simulate(traffic, seed)
    (fitted, aware), (_, naive) = (fit_rows(rows, replicates=10, clustered=flag) for flag in (True, False))
    large = rows.size >= np.quantile(rows.size, 0.9)
    figures = {"correlation": fitted.visitors.correlation.mean()}
    figures["error over without"] = np.divide(
        *(np.mean((c["estimate"] - truth) ** 2) for c in (aware, naive))
    )
    for name, columns in (("", aware), (" without", naive)):
        top = columns["estimate"] >= np.quantile(columns["estimate"], 0.99)
        figures[f"large covered{name}"] = ((columns["lower"] <= truth) & (truth <= columns["upper"]))[
            large
        ].mean()
        figures[f"top over true{name}"] = columns["estimate"][top].mean() / truth[top].mean()
    return figures


def students(folder: Path) -> Batch:
    """A unit is a skill, and a visitor a student."""
    frame = pd.read_parquet(folder / "assistments_skill_student.parquet")
    y, m = (frame[name].to_numpy(float)[None] for name in ("correct", "answers"))
    return by_unit(y, m, pd.factorize(frame["skill"])[0], np.random.default_rng(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    show({name: [judge(traffic, seed) for seed in range(given.repeats)] for name, traffic in CASES.items()})
    if given.data:
        fitted, _ = fit_rows(students(given.data), replicates=10, clustered=True)
        print(f"Students within skills: a correlation of {fitted.visitors.correlation[0]:.3f}")


if __name__ == "__main__":
    main()
