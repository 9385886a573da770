"""Roll-ups against known truth, and on held-out trials: python -m benchmarks.roll_ups [--data FOLDER]"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import binshrink_spark as bs

COLUMNS = ["campaign", "account", "region"]
BANDS = {"under 3": 3, "3 to 30": 30, "30 to 300": 300, "over 300": np.inf}  # a level's expected successes
LEAST_LEVELS = 100  # in a band whose figures are shown


@dataclass(frozen=True)
class Ads:
    """Campaigns are nested in accounts, and regions cut across both."""

    units: int = 10_000
    levels: tuple[int, int, int] = (750, 125, 12)
    effect: float = 0.4  # the standard deviation of each column's effects on the log odds
    trials: float = 60  # of the median unit
    unevenness: float = 1.2  # the standard deviation of log sizes
    log_odds: float = -3.5
    broken: float = 0.0  # the share of campaigns whose odds are a fifth of what they would be
    overlap: float = 0.0  # the share of ads whose region follows from their account
    arms: int = 1
    visitors: int = 0  # of each account, who see any of its ads
    order_spread: float = 0.0  # of log amounts within an ad. With one, the values are judged
    options: dict[str, object] = field(default_factory=lambda: {"covariates": "quality"})


CASES = {
    "Level effects": Ads(),
    "No level effects": Ads(effect=0),
    "None, but 2% of campaigns broken": Ads(effect=0, broken=0.02),
    "4 trials a unit": Ads(trials=4),
    "A rate of 60%": Ads(trials=4, log_odds=0.5),
    "Levels of one size": Ads(unevenness=0),
    "Levels of one size, no effects": Ads(unevenness=0, effect=0),
    "20 campaigns, 5 accounts, 3 regions": Ads(units=1000, levels=(20, 5, 3)),
    "The same, no effects": Ads(units=1000, levels=(20, 5, 3), effect=0),
    "--prediction": Ads(options={"prediction": "predicted"}),
    "--prediction, overlapping columns": Ads(overlap=0.7, options={"prediction": "predicted"}),
    "--group campaign": Ads(options={"covariates": "quality", "group": "campaign"}),
    "--by account": Ads(options={"covariates": "quality", "by": "account"}),
    "--by region": Ads(options={"covariates": "quality", "by": "region"}),
    "--cluster": Ads(units=5000, trials=20, visitors=300),
    "--cluster, no effects": Ads(units=5000, trials=20, visitors=300, effect=0),
    "Two arms": Ads(arms=2, trials=200, effect=0.15),
    "Two arms, no effects": Ads(arms=2, trials=200, effect=0),
    "Two arms, the columns as covariates": Ads(
        arms=2, trials=200, effect=0.15, options={"covariates": "quality", "categorical": COLUMNS}
    ),
    "--value": Ads(order_spread=0.8),
    "--value, no effects": Ads(order_spread=0.8, effect=0),
    "--value, heavy tails": Ads(order_spread=1.5),
}


def simulate(case: Ads, seed: int) -> pd.DataFrame:
    """`truth` is the rate, or the first arm's less the second's."""
    random, units = np.random.default_rng(seed), case.units

    def dealt(count: int, levels: int) -> np.ndarray:
        if not case.unevenness:
            return random.permutation(count) % levels
        shares = random.lognormal(0, case.unevenness, levels)
        return random.choice(levels, count, p=shares / shares.sum())

    campaigns, accounts, regions = case.levels
    campaign = dealt(units, campaigns)
    account = dealt(campaigns, accounts)[campaign]
    follows = np.arange(units) < case.overlap * units
    levels = campaign, account, np.where(follows, account % regions, dealt(units, regions))
    quality = (random.normal(size=units) + random.normal(size=campaigns)[campaign]) / 2**0.5
    effects = sum(random.normal(0, case.effect, k)[at] for k, at in zip(case.levels, levels, strict=True))
    effects += np.log(0.2) * (random.random(campaigns) < case.broken)[campaign]
    predicted = case.log_odds + 0.4 * quality
    log_odds = predicted + random.normal(0, 0.4, units)
    sizes = (
        random.lognormal(0, case.unevenness, units)
        * random.lognormal(0, case.unevenness / 2, campaigns)[campaign]
    )
    trials = np.ceil(case.trials * sizes).astype(int)
    ads = pd.DataFrame(dict(zip(COLUMNS, levels, strict=True)))
    ads = ads.assign(ad=ads.index, quality=quality, predicted=expit(predicted), n=trials)
    if case.arms == 1:
        truth = expit(log_odds + effects)
        ads = ads.assign(truth=truth, y=random.binomial(trials, truth))
        return with_revenue(ads, case, random) if case.order_spread else ads
    first, second = expit(log_odds + effects + random.normal(0.1, 0.15, units)), expit(log_odds)
    counts = {"y": random.binomial(trials, first), "vs_y": random.binomial(trials, second)}
    return ads.assign(truth=first - second, **counts)


def with_revenue(ads: pd.DataFrame, case: Ads, random: np.random.Generator) -> pd.DataFrame:
    """`truth` becomes the value per trial. Prices have level effects of their own."""
    effects = sum(
        random.normal(0, case.effect, k)[ads[at]] for k, at in zip(case.levels, COLUMNS, strict=True)
    )
    price = 50 * np.exp(effects + random.normal(0, 0.4, len(ads)))
    sold = ads.index.repeat(ads["y"])
    orders = price[sold] * random.lognormal(-(case.order_spread**2) / 2, case.order_spread, len(sold))
    return ads.assign(truth=ads["truth"] * price, revenue=np.bincount(sold, orders, len(ads)))


def as_values(table: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    """A table of roll-ups with the values in the place of the rates."""
    raw = level_means(table, units.assign(raw=units["revenue"] / units["n"]), "raw")
    ends = {end: table[f"value_{end}"] for end in ("lower", "upper")}
    return table.assign(estimate=table["value"], raw_rate=raw, **ends)


def as_visits(ads: pd.DataFrame, visitors: int, seed: int) -> pd.DataFrame:
    """One row for each trial. A visitor's keenness multiplies the rate of every ad."""
    random = np.random.default_rng([seed, 1])
    visits = ads.loc[ads.index.repeat(ads["n"])].reset_index(drop=True)
    visitor = visits["account"] * visitors + random.integers(visitors, size=len(visits))
    keenness = random.gamma(2, 1 / 2, visitor.max() + 1)[visitor]
    clicked = random.random(len(visits)) < visits["truth"] * keenness
    return visits.assign(visitor=visitor, y=clicked.astype(int), n=1)


def judged(case: Ads, seed: int) -> pd.DataFrame:
    """Each level's roll-up beside its `truth`."""
    ads = data = simulate(case, seed)
    options = {"successes": "y", "trials": "n", "unit": "ad", **case.options}
    if case.arms == 2:
        options |= {"vs_successes": "vs_y", "vs_trials": "n"}
    if case.visitors:
        data, options = as_visits(ads, case.visitors, seed), options | {"cluster": "visitor"}
    if case.order_spread:
        options |= {"value": "revenue"}
    table = bs.estimate(data, roll_up=COLUMNS, replicates=10, **options).tables["roll_ups"]
    table = as_values(table, ads) if case.order_spread else table
    table = table.assign(truth=level_means(table, ads, "truth"))
    return table.assign(expected=table["trials"] * expit(case.log_odds))


def level_means(table: pd.DataFrame, units: pd.DataFrame, name: str) -> np.ndarray:
    """The trial-weighted mean of the units' column for each row of a table of roll-ups."""
    sums = pd.DataFrame({"n": units["n"], "total": units["n"] * units[name]})
    levels = pd.concat({at: sums.groupby(units[at].astype(str)).sum() for at in table["column"].unique()})
    return (
        (levels["total"] / levels["n"])
        .loc[list(zip(table["column"], table["level"], strict=True))]
        .to_numpy()
    )


def real_units(folder: Path) -> Iterator[tuple[str, pd.DataFrame, list[str]]]:
    clicks = pd.read_parquet(folder / "criteo_product_clicks.parquet")
    columns = ["partner", "brand", "category3"]
    by_product = clicks.astype(dict.fromkeys(columns, str)).groupby(["product", *columns], observed=True)
    yield "Criteo products", by_product["sale"].agg(y="sum", n="size").reset_index(), columns
    arms = pd.read_csv(folder / "upworthy_exploratory.csv")
    yield "Upworthy headlines", arms.assign(y=arms["clicks"], n=arms["impressions"]), ["test_id"]
    skills = pd.read_parquet(folder / "assistments_skill_student.parquet")
    yield "ASSISTments", skills.assign(y=skills["correct"], n=skills["answers"]), ["skill", "student"]
    seasons = pd.read_parquet(folder / "lahman_player_season.parquet")
    yield "Home runs", seasons.assign(y=seasons["home_runs"], n=seasons["at_bats"]), ["player", "year"]


def held_out(units: pd.DataFrame, columns: list[str], seed: int) -> pd.DataFrame:
    """Each unit's trials are split into equal halves. `noise` is the variance of the second half's rate."""
    random, units = np.random.default_rng(seed), units[units["n"] >= 2]
    y, n = units["y"].to_numpy(int), units["n"].to_numpy(int)
    half = n // 2
    first = random.hypergeometric(y, n - y, half)
    second = random.hypergeometric(y - first, n - half - y + first, half)
    units = units[columns].assign(y=first, n=half, truth=second / half)
    result = bs.estimate(units, successes="y", trials="n", roll_up=columns, posterior=True, replicates=10)
    alpha, beta, table = result.estimates["alpha"], result.estimates["beta"], result.tables["roll_ups"]
    units["bernoulli"] = alpha * beta / (alpha + beta) / (alpha + beta + 1)
    return table.assign(
        truth=level_means(table, units, "truth"),
        noise=level_means(table, units, "bernoulli") / table["trials"],
        expected=table["trials"] * first.sum() / half.sum(),
    )


def figures(levels: pd.DataFrame) -> tuple[float, float]:
    """The coverage, and the squared error over the raw rate's, in which a level counts by its trials."""
    estimate, truth, noise = levels["estimate"], levels["truth"], levels.get("noise", 0.0)
    below, above = (
        np.sqrt((levels[end] - estimate) ** 2 + ndtri(0.975) ** 2 * noise) for end in ("lower", "upper")
    )
    own, raw = (levels["trials"] @ (levels[name] - truth) ** 2 for name in ("estimate", "raw_rate"))
    return truth.between(estimate - below, estimate + above).mean(), own / raw


def show(name: str, levels: pd.DataFrame) -> None:
    band = np.searchsorted(list(BANDS.values()), levels["expected"])
    cells = [
        "{:.0%}, {:.2f}".format(*figures(levels[band == place]))
        if (band == place).sum() >= LEAST_LEVELS
        else ""
        for place in range(len(BANDS))
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--units", type=int, default=40_000, help="to simulate in all, for each case")
    arguments = parser.parse_args()
    print(f"| Expected successes of a level | {' | '.join(BANDS)} |")
    for name, case in CASES.items():
        show(name, pd.concat(judged(case, seed) for seed in range(arguments.units // case.units)))
    for name, units, columns in real_units(arguments.data) if arguments.data else ():
        show(name, pd.concat(held_out(units, columns, seed) for seed in range(2)))


if __name__ == "__main__":
    main()
