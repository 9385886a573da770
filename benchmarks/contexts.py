"""`--adjust-for` beside COEC and a position-based model: python -m benchmarks.contexts [--data FOLDER]"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, xlogy

import binshrink_spark as bs
from binshrink_spark.validation.baselines.binomial import BetaBinomial

ATTENTION = np.array([1, 0.65, 0.48, 0.37, 0.3, 0.25])  # what each position multiplies the odds or rate by
HELD_OUT_TRIALS = 100  # the most that a held-out cell counts for
EM_STEPS = 300


class Scenario(NamedTuple):
    name: str
    rate: float = 0.03
    ranking: int | None = 1  # 1 places better ads higher, -1 lower, 0 at random, and None by their clicks
    acts_on: str | None = "odds"


SCENARIOS = [
    Scenario("Better ads higher"),
    Scenario("Better ads lower", ranking=-1),
    Scenario("Better ads higher; acts on the rate", acts_on="rate"),
    Scenario("Better ads lower; acts on the rate", ranking=-1, acts_on="rate"),
    Scenario("Better ads higher; rates near 25%", rate=0.25),
    Scenario("Better ads higher; acts on rates near 25%", rate=0.25, acts_on="rate"),
    Scenario("Better ads lower; acts on rates near 25%", rate=0.25, ranking=-1, acts_on="rate"),
    Scenario("Placed at random", ranking=0),
    Scenario("No effect; better ads higher", acts_on=None),
    Scenario("No effect; placed at random", ranking=0, acts_on=None),
    Scenario("Ranked each day by the clicks so far", ranking=None),
]
REAL = {
    "yandex_item_position.parquet": (["item"], "position", "clicks", "impressions"),
    "nba_player_zone.parquet": (["player", "season"], "zone", "made", "shots"),
}


class Found(NamedTuple):
    adjusted: np.ndarray
    by_position: np.ndarray  # the predicted rate of each unit in each position
    interval: np.ndarray | None = None


def simulate(scenario: Scenario, units: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clicks and impressions by ad and position, and each ad's true rate in the table's mix."""
    random, positions = np.random.default_rng(seed), np.arange(len(ATTENTION))
    quality, luck = random.normal(size=(2, units, 1))
    usual = (positions.mean() - scenario.ranking * (1.2 * quality + 0.9 * luck)).clip(0, positions[-1])
    mix = np.exp(-abs(scenario.ranking) * (positions - usual) ** 2 / 2)
    sizes = np.ceil(random.lognormal(np.log(100), 1.5, units)).astype(int)
    impressions = random.multinomial(sizes, mix / mix.sum(axis=1, keepdims=True))
    factor = ATTENTION / ATTENTION.mean() if scenario.acts_on else np.ones(len(positions))
    if scenario.acts_on == "rate":
        rates = expit(logit(scenario.rate * factor[0]) + 0.5 * quality) * ATTENTION
    else:
        rates = expit(logit(scenario.rate) + 0.5 * quality + np.log(factor))
    return random.binomial(impressions, rates), impressions, rates @ _shares(impressions)


def ranked_by_clicks(
    units: int, seed: int, slots: int = 4, effect: float = 1.2, daily: float = 25, days: int = 16
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `simulate`, where each day a ranker orders a query's ads by their clicks so far.

    The log odds fall by `effect` from the first slot to the last.
    """
    random, shape = np.random.default_rng(seed), (units // slots, slots)
    rates = expit(random.normal(logit(0.03), 0.5, (*shape, 1)) + np.linspace(effect, -effect, slots) / 2)
    shown = np.ceil(random.lognormal(np.log(daily), 0.9, (shape[0], 1, 1))).astype(int)
    clicks, impressions = np.zeros((2, *rates.shape), int)
    for _ in range(days):
        score = (clicks.sum(axis=2) + 1) / (impressions.sum(axis=2) + 30) + 1e-9 * random.random(shape)
        today = shown * np.eye(slots, dtype=int)[(-score).argsort(axis=1).argsort(axis=1)]
        clicks, impressions = clicks + random.binomial(today, rates), impressions + today
    clicks, impressions, rates = (x.reshape(-1, slots) for x in (clicks, impressions, rates))
    return clicks, impressions, rates @ _shares(impressions)


def as_frame(clicks: np.ndarray, impressions: np.ndarray) -> pd.DataFrame:
    ad, position = cells = np.nonzero(impressions)
    return pd.DataFrame(
        {"ad": ad, "position": position, "clicks": clicks[cells], "views": impressions[cells]}
    )


def _estimate(clicks: np.ndarray, impressions: np.ndarray, **options) -> bs.EstimateResult:
    counts = {"successes": "clicks", "trials": "views", "unit": "ad", "replicates": 10}
    return bs.estimate(as_frame(clicks, impressions), **counts, **options)


def adjusted(clicks: np.ndarray, impressions: np.ndarray, **options) -> Found:
    """Positions are predicted from the published columns alone, as a user would."""
    result = _estimate(clicks, impressions, adjust_for="position", **options)
    rates, *interval = result.estimates[["adjusted", "adjusted_lower", "adjusted_upper"]].to_numpy().T
    by_position = expit(logit(rates)[:, None] + result.tables["contexts"]["log_odds"].to_numpy())
    return Found(rates, by_position, np.array(interval))


def unadjusted(clicks: np.ndarray, impressions: np.ndarray) -> Found:
    rates = _estimate(clicks, impressions).estimates["estimate"].to_numpy()
    return Found(rates, np.outer(rates, np.ones(clicks.shape[1])))


def coec(clicks: np.ndarray, impressions: np.ndarray) -> Found:
    """Clicks over expected clicks, as a rate, shrunk by a beta prior that is fitted by maximum likelihood."""
    relative = clicks.sum(axis=0) / impressions.sum(axis=0) / (clicks.sum() / impressions.sum())
    counts = clicks.sum(axis=1), np.maximum(impressions @ relative, clicks.sum(axis=1))
    rates = BetaBinomial.fit(*counts)(*counts)
    return Found(rates, np.outer(rates, relative))


def position_based(clicks: np.ndarray, impressions: np.ndarray, strength: float | None = None) -> Found:
    """A click needs a look and an attractive ad. EM, with a beta prior of this strength on attraction.

    Without a `strength`, it is fitted by maximum likelihood.
    """
    raw = clicks.sum(axis=0) / impressions.sum(axis=0)
    look, misses = 0.95 * raw / raw.max(), impressions - clicks
    counts = clicks.sum(axis=1), np.maximum(impressions @ look, clicks.sum(axis=1))
    prior = BetaBinomial.fit(*counts)
    attraction, strength = prior(*counts)[:, None], strength or prior.concentration
    for _ in range(EM_STEPS):
        unexplained = misses / (1 - attraction * look)
        attracted = (clicks + unexplained * attraction * (1 - look)).sum(axis=1)
        look = (clicks + unexplained * look * (1 - attraction)).sum(axis=0) / impressions.sum(axis=0)
        attraction = ((attracted + strength * attraction.mean()) / (impressions.sum(axis=1) + strength))[
            :, None
        ]
    return Found(attraction[:, 0] * (look @ _shares(impressions)), attraction * look)


METHODS: dict[str, Callable[[np.ndarray, np.ndarray], Found]] = {
    "adjusted": adjusted,
    "--fixed-trials": partial(adjusted, fixed_trials=True),
    "unadjusted": unadjusted,
    "COEC": coec,
    "EM": partial(position_based, strength=2.0),  # the usual smoothing
    "EM with a fitted prior": position_based,
}


def judge(scenario: Scenario, units: int, seed: int) -> dict[str, float]:
    """Each method's mean squared error, and the coverage of all ads and of the largest quarter."""
    clicks, impressions, truth = (
        simulate(scenario, units, seed) if scenario.ranking is not None else ranked_by_clicks(units, seed)
    )
    found = {name: method(clicks, impressions) for name, method in METHODS.items()}
    lower, upper = found["adjusted"].interval
    covered, sizes = (lower <= truth) & (truth <= upper), impressions.sum(axis=1)
    errors = {name: np.mean((each.adjusted - truth) ** 2) for name, each in found.items()}
    lower, upper = found["--fixed-trials"].interval
    return errors | {
        "coverage": covered.mean(),
        "largest": covered[sizes > np.quantile(sizes, 0.75)].mean(),
        "promised": np.mean((lower <= truth) & (truth <= upper)),
    }


def held_out_deviances(file: Path, splits: int, methods: tuple[str, ...] = tuple(METHODS)) -> pd.DataFrame:
    """Half of the units that were seen in several contexts lose one, which is then predicted.

    There is a row for each split. All are divided by the mean deviance of the unadjusted estimate.
    """
    unit, context, *counts = REAL[file.name]
    table = pd.read_parquet(file).groupby([*unit, context])[counts].sum().unstack(fill_value=0)
    clicks, impressions = (table[name].to_numpy() for name in counts)
    deviances = pd.DataFrame(0.0, range(splits), list(methods))
    for seed in range(splits):
        random, is_seen = np.random.default_rng(seed), impressions > 0
        losers = np.flatnonzero((is_seen.sum(axis=1) > 1) & (random.random(len(clicks)) < 0.5))
        held = losers, (random.random(is_seen.shape) * is_seen)[losers].argmax(axis=1)
        is_seen[held] = False
        rate, weight = clicks[held] / impressions[held], np.minimum(impressions[held], HELD_OUT_TRIALS)
        for name in methods:
            guess = (
                METHODS[name](clicks * is_seen, impressions * is_seen).by_position[held].clip(1e-3, 1 - 1e-3)
            )
            deviances.loc[seed, name] = (
                2 * weight @ (xlogy(rate, rate / guess) + xlogy(1 - rate, (1 - rate) / (1 - guess)))
            )
    return deviances / deviances["unadjusted"].mean()


def _shares(impressions: np.ndarray) -> np.ndarray:
    return impressions.sum(axis=0) / impressions.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--splits", type=int, default=100, help="of the real data")
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    given = parser.parse_args()
    rivals = list(METHODS)[1:]
    _header(
        "Case",
        *(f"Over {name}" for name in rivals),
        "Coverage",
        "In the largest quarter",
        "With --fixed-trials",
    )
    for scenario in SCENARIOS if given.seeds else ():
        mean = pd.DataFrame(judge(scenario, given.units, seed) for seed in range(given.seeds)).mean()
        ratios = (f"{mean['adjusted'] / mean[name]:.2f}" for name in rivals)
        _row(scenario.name, *ratios, *(f"{mean[name]:.1%}" for name in ("coverage", "largest", "promised")))
    if given.data:
        _header("Data", *METHODS)
        for name in REAL:
            found = held_out_deviances(given.data / name, given.splits)
            _row(f"`{name}`", *(f"{ratio:.3f}" for ratio in found.mean()))
            gaps = found.sub(found["adjusted"], axis=0)
            _row("its gap to `adjusted`", *(f"{gap.mean():.3f} ± {gap.sem():.3f}" for _, gap in gaps.items()))


def _header(*cells: str) -> None:
    print()
    _row(*cells)
    print("|" + "---|" * len(cells))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
