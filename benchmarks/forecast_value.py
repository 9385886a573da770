"""`forecast --value`: its intervals on known values with heavy-tailed amounts, and its accuracy on real ones.

python -m benchmarks.forecast_value simulated [SHOP ...]
python -m benchmarks.forecast_value real FOLDER  # needs lightgbm

Neither needs Spark.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

import binshrink_spark as bs

COLUMNS = {"time": "day", "unit": "unit", "successes": "sales", "trials": "clicks", "value": "revenue"}
HORIZON = 7


@dataclass(frozen=True)
class Shop:
    """Dear things sell less often. Spreads and moves are on the log scale."""

    units: int = 1000
    days: int = 35
    clicks: float = 10  # of the median unit in a day
    tail: str = "lognormal"
    drift: float = 0.0  # each unit's step in a day, in what a sale is worth
    rise: float = 0.0  # of all amounts, two weeks before the end

    def draw(self, seed: int = 0) -> pd.DataFrame:
        """A row for each unit and day with clicks, with the true value per click as `truth`."""
        random, shape = np.random.default_rng(seed), (self.days, self.units)
        quality, price = random.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], self.units).T
        log_worth = 4 + 0.6 * price + random.normal(0, self.drift, shape).cumsum(axis=0)
        log_worth[-14:] += self.rise
        clicks = random.poisson(self.clicks * random.lognormal(0, 1.3, self.units), shape)
        day, unit = shown = np.nonzero(clicks)
        rate, worth = expit(-3 + 0.6 * quality[unit]), np.exp(log_worth[shown])
        sales = random.binomial(clicks[shown], rate)
        # Both have the mean 1. The Pareto's variance is barely finite.
        orders = {
            "lognormal": random.lognormal(-(1.2**2) / 2, 1.2, sales.sum()),
            "pareto": (random.pareto(2.1, sales.sum()) + 1) * 1.1 / 2.1,
        }[self.tail]
        revenue = worth * np.bincount(np.repeat(np.arange(len(sales)), sales), orders, len(sales))
        cells = {"unit": unit, "day": day, "clicks": clicks[shown], "sales": sales}
        return pd.DataFrame(cells).assign(revenue=revenue.round(2), truth=rate * worth)


# Each with its number of seeds.
SHOPS = {
    "lognormal amounts": (Shop(), 3),
    "Pareto amounts": (Shop(tail="pareto"), 3),
    "few sales": (Shop(units=2000, clicks=1), 3),
    "drifting amounts": (Shop(drift=0.06, clicks=40), 3),
    "all amounts rose by 30% a week ago": (Shop(rise=np.log(1.3)), 3),
    "8 units": (Shop(units=8, clicks=100), 30),
}


def beside_the_truth(shop: Shop, seed: int, horizon: int = HORIZON) -> pd.DataFrame:
    """The forecasts for the last days. `own mean` is the rate times the unit's own mean sale."""
    cells = shop.draw(seed)
    past = cells[cells.day < shop.days - horizon]
    found = bs.forecast(past, **COLUMNS, horizon=horizon).estimates
    sums = past.groupby("unit")[["revenue", "sales"]].sum()
    means = (sums.revenue / sums.sales).fillna(sums.revenue.sum() / sums.sales.sum())
    found["own mean"] = found.estimate * found.unit.map(means)
    return found.merge(cells[["unit", "day", "truth"]].rename(columns={"day": "forecast_for"}))


def judged(runs: list[pd.DataFrame]) -> dict[str, float]:
    rows = pd.concat(runs)
    covered = rows.truth.between(rows.value_lower, rows.value_upper).groupby(rows.periods_ahead).mean()
    first = [run[run.periods_ahead == 1] for run in runs]

    def claim(method: str, share: float) -> float:
        """What each run's top units claim, over their true value."""
        top = pd.concat(run.nlargest(int(np.ceil(share * len(run))), method) for run in first)
        return top[method].sum() / top.truth.sum()

    return {
        "coverage, first step": covered.iloc[0],
        "coverage, last step": covered.iloc[-1],
        "level": claim("value", 1),
        "top 2%": claim("value", 0.02),
        "top 2% by own mean": claim("own mean", 0.02),
    }


def poisson_deviance(amounts: pd.Series, expected: pd.Series) -> float:
    return 2 * float(np.sum(xlogy(amounts, amounts / expected) - amounts + expected))


def tweedie_forecast(past: pd.DataFrame, covariates: list[str]) -> pd.Series:
    """By product: LightGBM, trained to forecast the last third of the days from the sums of the others."""
    import lightgbm

    def described(rows: pd.DataFrame) -> pd.DataFrame:
        sums = rows.groupby("product").agg(
            clicks=("sale", "size"), sales=("sale", "sum"), revenue=("revenue", "sum")
        )
        known = past.groupby("product")[covariates].last().astype("category")
        ratios = {
            "rate": sums.sales / sums.clicks,
            "mean": sums.revenue / sums.sales,
            "value": sums.revenue / sums.clicks,
        }
        return (sums / rows.day.nunique()).assign(**ratios).join(known)

    cut = past.day.max() - past.day.nunique() // 3
    later = past[past.day > cut].groupby("product").revenue.agg(["mean", "size"])
    inputs = described(past[past.day <= cut]).join(later[[]], how="inner")
    data = lightgbm.Dataset(inputs, later["mean"][inputs.index], weight=later["size"][inputs.index])
    settings = {
        "objective": "tweedie",
        "tweedie_variance_power": 1.2,
        "num_leaves": 15,
        "learning_rate": 0.05,
        "verbose": -1,
    }
    stop = lightgbm.early_stopping(20, verbose=False)
    rounds = len(next(iter(lightgbm.cv(settings, data, 500, stratified=False, callbacks=[stop]).values())))
    now = described(past)
    return pd.Series(lightgbm.train(settings, data, rounds).predict(now), now.index)


def on_criteo(clicks: pd.DataFrame, days: int, covariates: list[str]) -> dict[str, float]:
    """From so many days before day 45: the deviance of each product's revenue in the next 30 days."""
    past, later = clicks[clicks.day.between(45 - days, 44)], clicks[clicks.day.between(45, 74)]
    options = {"time": "date", "unit": "product", "successes": "sale", "value": "revenue", "horizon": 30}
    found = bs.forecast(past, **options, categorical=covariates).estimates
    rows = later.merge(found[["product", "estimate", "value"]].assign(day=44 + found.periods_ahead))
    per_sale = past[past.sale > 0].groupby("partner").revenue.mean()
    own = past[past.revenue > 0].groupby("product").revenue.mean()
    methods = {
        "advertiser's mean": rows.partner.map(past.groupby("partner").revenue.mean()),
        "rate × own mean sale": rows.estimate * rows["product"].map(own).fillna(rows.partner.map(per_sale)),
        "rate × advertiser's mean sale": rows.estimate * rows.partner.map(per_sale),
        "LightGBM": rows["product"].map(tweedie_forecast(past, covariates)),
        "forecast": rows.value,
    }
    sums = pd.DataFrame(methods).assign(actual=rows.revenue).groupby(rows["product"]).sum()
    losses = {name: poisson_deviance(sums.actual, sums[name]) for name in methods}
    ratios = {name: loss / losses["advertiser's mean"] for name, loss in losses.items()}
    levels = sums[["advertiser's mean", "forecast"]].sum() / sums.actual.sum()
    return ratios | levels.add_suffix(" over actual").to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="which", required=True)
    commands.add_parser("real").add_argument("folder", type=Path)
    commands.add_parser("simulated").add_argument("shops", nargs="*")
    given = parser.parse_args()

    def show(name: str, figures: dict[str, float]) -> None:
        print(name, {key: round(float(figure), 3) for key, figure in figures.items()}, flush=True)

    if given.which == "simulated":
        for name in given.shops or SHOPS:
            shop, seeds = SHOPS[name]
            show(name, judged([beside_the_truth(shop, seed) for seed in range(seeds)]))
        return
    clicks = pd.read_parquet(given.folder / "criteo_product_clicks.parquet")
    clicks["day"] = (pd.to_datetime(clicks.date) - pd.Timestamp(clicks.date.min())).dt.days
    for covariates in (["partner"], ["partner", "brand", "category1", "category2", "category3"]):
        for days in (45, 14):
            show(f"{days} days, {', '.join(covariates)}", on_criteo(clicks, days, covariates))


if __name__ == "__main__":
    main()
