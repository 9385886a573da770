"""`forecast` with `--adjust-for`, `--cluster` and `--best-within`, against known rates and on real logs.

python -m benchmarks.forecast_corrections positions|visitors|rivals|backfill [--seeds N] [--case NAME ...]
python -m benchmarks.forecast_corrections real --data FOLDER
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import binshrink_spark as bs
from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import deviance

COLUMNS = {"time": "day", "unit": "ad", "successes": "clicks", "trials": "views"}
EFFECTS = np.array([0.9, 0.45, 0.1, -0.25, -0.55, -0.8])  # of the positions, in log odds
Figures = dict[str, float]


@dataclass(frozen=True)
class Positions:
    """Ads in six positions, the better ones somewhat higher. Effects are in log odds."""

    ads: int = 400
    days: int = 28
    views: float = 300  # of the median ad in a day
    rate: float = 0.03
    moving: float = 0.1  # the share of the ads that are placed afresh each day
    scattered: float = 0.0  # the share of an ad's views that go to random positions
    wear: float = 0.0  # for each unit of log age. Ads are then launched over time, and sink as they age.
    follows_clicks: bool = False  # or else the ranker has a noisy knowledge of quality
    delay: float = 0.0  # the mean, in days

    def draw(self, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The log, and each ad's true rates on the next day: `adjusted`, and as `shown`."""
        random, ads = np.random.default_rng(seed), np.arange(self.ads)
        quality = logit(self.rate) + 0.5 * random.normal(size=self.ads)
        views = self.views * np.exp(0.7 * random.normal(size=self.ads))
        launch = random.integers(0, self.days - 3, self.ads) * bool(self.wear)
        position, so_far, days = np.zeros(self.ads, int), np.zeros((2, self.ads)), []
        for day in range(self.days + 1):
            now = quality - self.wear * np.log1p(np.maximum(day - launch, 0))
            score = now + 2 * random.normal(size=self.ads)
            if self.follows_clicks:
                score = np.log((so_far[0] + 1) / (so_far[1] + 1 / self.rate)) + 0.05 * (score - now)
            moves = (random.random(self.ads) < self.moving) | (day <= launch)
            position = np.where(moves, np.argsort(np.argsort(-score)) * 6 // self.ads, position)
            shares = (1 - self.scattered) * np.eye(6)[position] + self.scattered / 6
            rates = expit(now[:, None] + EFFECTS)
            n = random.poisson((views * (day >= launch))[:, None] * shares)
            y = random.binomial(n, rates)
            so_far += y.sum(axis=1), n.sum(axis=1)
            cells = {"ad": ads.repeat(6), "day": day, "position": np.tile(np.arange(1, 7), self.ads)}
            days.append(pd.DataFrame(cells | {"clicks": y.ravel(), "views": n.ravel()}).query("views > 0"))
        log = pd.concat(days[:-1], ignore_index=True)
        mix = log.groupby("position").views.sum().to_numpy() / log.views.sum()
        truth = pd.DataFrame({"adjusted": rates @ mix, "shown": (rates * shares).sum(axis=1)})
        return with_delays(log, self.delay, random) if self.delay else log, truth


def with_delays(log: pd.DataFrame, mean: float, random: np.random.Generator) -> pd.DataFrame:
    """Each click gets a row of its own, with its day of `arrival`. Those yet to arrive are left out."""
    late = log.loc[log.index.repeat(log.clicks)].assign(clicks=1, views=0)
    late["arrival"] = late.day + random.geometric(1 / (1 + mean), len(late)) - 1
    return pd.concat([log.assign(clicks=0), late[late.arrival <= log.day.max()]], ignore_index=True)


@dataclass(frozen=True)
class Audience:
    """Each visitor of an ad has a rate of their own, from a beta distribution about the ad's."""

    ads: int = 200
    days: int = 21
    visitors: int = 30  # of an ad in a day
    views: float = 4  # of a visitor in a day, on average
    returning: float = 0.0  # the share of an ad's visitors who come again on the next day
    correlation: float = 0.15
    bots: float = 0.0  # the share of the ads that have one. It comes for a week, and clicks most views.
    delay: float = 0.0  # the mean, in days

    def draw(self, seed: int = 0) -> tuple[pd.DataFrame, Array]:
        """The log, and each ad's true rate."""
        random, shape = np.random.default_rng(seed), (self.ads, self.visitors)
        truth = expit(logit(0.08) + 0.5 * random.normal(size=self.ads))
        shapes = np.array([truth, 1 - truth])[..., None] * (1 / self.correlation - 1)
        ad, names, rates, days = np.indices(shape)[0], np.zeros(shape, int), np.zeros(shape), []
        has_bot, arrives = random.random(self.ads) < self.bots, random.integers(0, self.days, self.ads)
        for day in range(self.days):
            stays = (random.random(shape) < self.returning) & (day > 0)
            names = np.where(stays, names, np.arange(ad.size).reshape(shape) + day * ad.size)
            rates = np.where(stays, rates, random.beta(*shapes, shape))
            n = random.geometric(1 / self.views, shape)
            people = {"ad": ad, "visitor": names, "views": n, "clicks": random.binomial(n, rates)}
            days.append(
                pd.DataFrame({name: values.ravel() for name, values in people.items()}).assign(day=day)
            )
            visited = np.flatnonzero(has_bot & (arrives <= day) & (day < arrives + 7))
            bots = {"ad": visited, "visitor": -1 - visited, "clicks": random.binomial(100, 0.8, len(visited))}
            days.append(pd.DataFrame(bots).assign(day=day, views=100))
        log = pd.concat(days, ignore_index=True)
        return with_delays(log, self.delay, random) if self.delay else log, truth


@dataclass(frozen=True)
class Rivals:
    """Groups of four ads. Spreads are standard deviations of the log odds."""

    groups: int = 250
    days: int = 21
    views: float = 100
    between: float = 0.6  # the groups' levels
    within: float = 0.2
    shocks: float = 0.0  # of a group in a day
    group_drift: float = 0.0
    own_drift: float = 0.0

    def draw(self, seed: int = 0, steps: int = 1) -> tuple[pd.DataFrame, Array]:
        """The log, and the true rates by step ahead and ad."""
        random, group = np.random.default_rng(seed), np.arange(4 * self.groups) // 4
        days = self.days + steps
        shared = self.between * random.normal(size=self.groups) + self.shocks * random.normal(
            size=(days, self.groups)
        )
        shared += self.group_drift * random.normal(size=shared.shape).cumsum(axis=0)
        own = self.own_drift * random.normal(size=(days, len(group))).cumsum(axis=0)
        rates = expit(logit(0.04) + shared[:, group] + own + self.within * random.normal(size=len(group)))
        n = random.poisson(
            self.views * np.exp(0.7 * random.normal(size=self.groups))[group], (self.days, len(group))
        )
        day, ad = (index.ravel() for index in np.indices(n.shape))
        counts = {"clicks": random.binomial(n, rates[: self.days]).ravel(), "views": n.ravel()}
        return pd.DataFrame({"day": day, "ad": ad, "group": group[ad], **counts}), rates[self.days :]


def forecast(log: pd.DataFrame, **options: object) -> pd.DataFrame:
    late = {"success_time": "arrival"} if "arrival" in log else {}
    return bs.forecast(log, **COLUMNS, **late, **options).estimates.set_index("ad").sort_index()


def coverage(found: pd.DataFrame, truth: pd.Series | Array, prefix: str = "") -> float:
    return float(((found[f"{prefix}lower"] <= truth) & (truth <= found[f"{prefix}upper"])).mean())


def error(rates: pd.Series, truth: pd.Series | Array) -> float:
    return float(np.mean((rates - truth) ** 2))


def of_positions(case: Positions, seed: int) -> Figures:
    log, truth = case.draw(seed)
    plain, found = forecast(log), forecast(log, adjust_for="position")
    return {
        "ranks without": plain.estimate.corr(truth.adjusted, "spearman"),
        "ranks": found.adjusted.corr(truth.adjusted, "spearman"),
        "level": found.adjusted.mean() / truth.adjusted.mean(),
        "adjusted covers": coverage(found, truth.adjusted, "adjusted_"),
        "estimate's error": error(found.estimate, truth.shown) / error(plain.estimate, truth.shown),
        "estimate covers": coverage(found, truth.shown),
    }


def of_backfill(case: Positions | Audience, seed: int) -> Figures:
    """Its rows from the eighth day on, where the true rates are steady."""
    log, truth = case.draw(seed)
    prefix, options = "", {"cluster": "visitor"}
    if isinstance(truth, pd.DataFrame):
        prefix, options, truth = "adjusted_", {"adjust_for": "position"}, truth.adjusted.to_numpy()
    forecast(log[log.ad < 5])  # so that no import is timed
    start = time.process_time()
    bs.backfill(log, **COLUMNS)
    middle = time.process_time()
    rows = bs.backfill(log, **COLUMNS, **options).estimates.query("forecast_for >= 7")
    cost = (time.process_time() - middle) / (middle - start)
    return {"covers": coverage(rows, truth[rows.ad], prefix), "time over that without": cost}


def of_visitors(case: Audience, seed: int) -> Figures:
    log, truth = case.draw(seed)
    plain, found = forecast(log), forecast(log, cluster="visitor")
    return {
        "covers without": coverage(plain, truth),
        "covers": coverage(found, truth),
        "width": (found.upper - found.lower).mean() / (plain.upper - plain.lower).mean(),
        "error": error(found.estimate, truth) / error(plain.estimate, truth),
    }


def calibration(chances: Array, losses: Array, truth: Array) -> Figures:
    """Of each group's leader. The arrays have a row for each group."""
    leader = np.arange(len(truth)), chances.argmax(axis=1)
    lost = truth.max(axis=1) - truth[leader]
    return {
        "leader's chance": chances[leader].mean(),
        "leader was best": np.mean(lost == 0),
        "expected loss": 1000 * losses[leader].mean(),
        "true loss": 1000 * lost.mean(),
    }


def of_rivals(case: Rivals, seed: int) -> Figures:
    log, [truth] = case.draw(seed)
    found = forecast(log, best_within="group", posterior=True)
    # As if the rivals' published intervals were independent.
    draws = np.random.default_rng(0).beta(found.alpha, found.beta, (500, len(found))).reshape(500, -1, 4)
    independent = (draws == draws.max(axis=2, keepdims=True)).mean(axis=0).max(axis=1).mean()
    columns = (
        values.reshape(-1, 4) for values in (*found[["chance_best", "expected_loss"]].to_numpy().T, truth)
    )
    return calibration(*columns) | {"chance if independent": independent}


def on_real_logs(data: Path) -> Iterator[tuple[str, Figures]]:
    """Deviances on later days, over those of the forecast without the option."""
    criteo = pd.read_parquet(data / "criteo_partner_cells.parquet")
    criteo = criteo.groupby(["partner", "date", "device"], as_index=False, dropna=False)[
        ["sales", "clicks"]
    ].sum()
    criteo.columns = ["ad", "day", "context", "clicks", "views"]
    bandit = pd.read_csv(data / "obd_events.csv.gz").assign(views=1)
    bandit = bandit.assign(ad=bandit.groupby(["campaign", "item_id"]).ngroup(), day=bandit.timestamp.str[:10])
    bandit = bandit.rename(columns={"position": "context", "click": "clicks"})
    bandit = bandit.groupby(["ad", "day", "context"], as_index=False)[["clicks", "views"]].sum()
    logs = {
        "Criteo's advertisers, by device": (criteo, [30, 40, 50, 60, 70]),
        "ZOZO's items, by position": (bandit, [4, 5, 6]),
    }
    for name, (log, origins) in logs.items():
        log = log.assign(day=pd.factorize(log.day, sort=True)[0], context=log.context.astype(str))
        losses = pd.DataFrame([_losses(log, origin) for origin in origins]).sum()
        yield (
            name,
            {"estimate": losses.own / losses.plain, "in each context": losses.own_cells / losses.plain_cells},
        )


def _losses(log: pd.DataFrame, origin: int) -> Figures:
    past = log[log.day < origin]
    result = bs.forecast(past, **COLUMNS, adjust_for="context")
    rates = result.estimates.set_index("ad")[["estimate", "adjusted"]].assign(plain=forecast(past).estimate)
    cells = log[log.day == origin].join(rates, on="ad", how="inner")
    effects = cells.context.map(result.tables["contexts"].set_index("level").log_odds).fillna(0)
    ads = cells.groupby("ad")[["clicks", "views"]].sum().join(rates)
    compared = {
        "own": (ads, ads.estimate),
        "plain": (ads, ads.plain),
        "own_cells": (cells, expit(logit(cells.adjusted) + effects)),
        "plain_cells": (cells, cells.plain),
    }
    return {name: deviance(rows.clicks, rows.views, rate).sum() for name, (rows, rate) in compared.items()}


STUDIES: dict[str, tuple[Callable[..., Figures], dict[str, object]]] = {
    "positions": (
        of_positions,
        {
            "moving": Positions(),
            "scattered": Positions(scattered=0.3),
            "quiet": Positions(ads=1000, views=20),
            "high": Positions(rate=0.25),
            "wearing": Positions(wear=0.3),
            "late": Positions(delay=3),
            "ranked": Positions(views=50, moving=1, follows_clicks=True),
        },
    ),
    "visitors": (
        of_visitors,
        {
            "daily": Audience(),
            "returning": Audience(returning=0.7),
            "loyal": Audience(returning=0.97, views=1.5),
            "bots": Audience(returning=0.5, bots=0.1),
            "late": Audience(bots=0.1, delay=2),
        },
    ),
    "backfill": (of_backfill, {"moving": Positions(), "returning": Audience(returning=0.7)}),
    "rivals": (
        of_rivals,
        {
            "steady": Rivals(),
            "quiet": Rivals(views=10),
            "close": Rivals(within=0.05),
            "shocks": Rivals(shocks=0.3),
            "group_drift": Rivals(group_drift=0.1),
            "own_drift": Rivals(own_drift=0.05),
        },
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*STUDIES, "real"])
    parser.add_argument("--case", nargs="+")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    if given.study == "real":
        rows = on_real_logs(given.data)
    else:
        measure, cases = STUDIES[given.study]
        rows = (
            (name, pd.DataFrame([measure(cases[name], seed) for seed in range(given.seeds)]).mean().to_dict())
            for name in given.case or cases
        )
    for name, figures in rows:
        print(f"{name}:", ", ".join(f"{figure} {value:.3f}" for figure, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
