"""The value per trial: python -m benchmarks.value simulations|bidding|criteo [--data FOLDER]

`criteo` needs lightgbm. No part needs Spark.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit, xlogy

import binshrink_spark as bs

SALES = {"successes": "sales", "trials": "clicks", "replicates": 20, "engine": "memory"}
TOP = 0.02
ORDERS = {  # each has the mean 1
    "lognormal": lambda random, size: random.lognormal(-0.5, 1, size),
    "wide lognormal": lambda random, size: random.lognormal(-1.125, 1.5, size),
    "Pareto": lambda random, size: (1 + random.pareto(2.2, size)) * 1.2 / 2.2,
    "exponential": lambda random, size: random.exponential(1, size),
}


@dataclass(frozen=True)
class Shop:
    units: int = 6000
    clicks: float = 100  # of the median unit
    orders: str = "lognormal"
    spread: float = 0.6  # of the log value per sale
    correlation: float = -0.5  # of that with the log odds of a sale

    def simulate(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        appeal, own = random.normal(size=(2, self.units))
        clicks = np.ceil(self.clicks * random.lognormal(0, 1.1, self.units)).astype(int)
        worth = 50 * np.exp(
            self.spread * (self.correlation * appeal + (1 - self.correlation**2) ** 0.5 * own)
        )
        return with_sales(random, clicks, expit(-3.2 + 0.6 * appeal), worth, self.orders)


SHOPS = {
    "lognormal orders": Shop(),
    "wide lognormal orders": Shop(orders="wide lognormal"),
    "Pareto orders": Shop(orders="Pareto"),
    "exponential orders": Shop(orders="exponential"),
    "no correlation": Shop(correlation=0),
    "correlation +0.5": Shop(correlation=0.5),
    "25 clicks": Shop(clicks=25),
    "25 clicks, Pareto orders": Shop(clicks=25, orders="Pareto"),
    "500 units": Shop(units=500),
    "60 units of 20,000 clicks": Shop(units=60, clicks=20_000),
    "30 units": Shop(units=30),
    "values nearly equal": Shop(spread=0.05, correlation=0),
    "nearly equal, wide orders": Shop(spread=0.05, correlation=0, orders="wide lognormal"),
    "nearly equal, 500 units": Shop(units=500, spread=0.05, correlation=0),
}
SIMULATED_UNITS = 30_000  # in all the repeats of a case


def with_sales(
    random: np.random.Generator, clicks: np.ndarray, rate: np.ndarray, worth: np.ndarray, orders: str
) -> pd.DataFrame:
    sales = random.binomial(clicks, rate)
    unit = np.repeat(np.arange(len(sales)), sales)
    revenue = np.bincount(unit, worth[unit] * ORDERS[orders](random, len(unit)), len(sales))
    return pd.DataFrame({"clicks": clicks, "sales": sales, "revenue": revenue, "truth": rate * worth})


def top_claim(values: pd.Series, truth: pd.Series) -> tuple[float, float]:
    top = values.nlargest(round(TOP * len(values))).index
    return values[top].sum(), truth[top].sum()


def simulations() -> pd.DataFrame:
    figures = {}
    for name, shop in SHOPS.items():
        sums = np.zeros(7)
        for seed in range(min(SIMULATED_UNITS // shop.units, 20)):
            found = bs.estimate(shop.simulate(seed), **SALES, value="revenue").estimates
            truth, common = found["truth"], found["revenue"].sum() / found["sales"].sum()
            own = found["estimate"] * (found["revenue"] / found["sales"]).fillna(common)
            errors = [((x - truth) ** 2).sum() for x in (found["value"], found["estimate"] * common)]
            covered = truth.between(found["value_lower"], found["value_upper"]).mean()
            sums += [covered, *top_claim(found["value"], truth), *top_claim(own, truth), *errors]
        ratios = sums[1::2] / sums[2::2]
        figures[name] = sums[0] / (seed + 1), *ratios
    names = ["coverage", "top 2% claim", "with own means", "squared error over one value's"]
    return pd.DataFrame(figures, names).T


def value_per_impression(keywords: pd.DataFrame, linked: bool = True) -> pd.Series:
    """The recipe of docs/bidding.md."""
    clicking = bs.estimate(keywords, **SALES | {"successes": "clicks", "trials": "impressions"})
    click_rate = clicking.estimates["estimate"]
    keywords = keywords.assign(click_log_odds=logit(click_rate))
    buying = bs.estimate(keywords, **SALES, value="revenue", covariates=["click_log_odds"] * linked)
    return click_rate * buying.estimates["value"]


def bidding(units: int = 10_000, repeats: int = 3) -> pd.DataFrame:
    rows = []
    for correlation in (-0.6, 0, 0.6):
        for seed in range(repeats):
            random = np.random.default_rng(seed)
            appeal, own = random.normal(size=(2, units))
            click_rate = expit(-3.2 + 0.7 * appeal)
            rate = expit(-3 + 0.7 * (correlation * appeal + (1 - correlation**2) ** 0.5 * own))
            impressions = np.ceil(random.lognormal(6.5, 1.2, units)).astype(int)
            clicks, worth = random.binomial(impressions, click_rate), random.lognormal(4, 0.5, units)
            keywords = with_sales(random, clicks, rate, worth, "lognormal").assign(impressions=impressions)
            truth = keywords["truth"] * click_rate
            direct = bs.estimate(keywords, **SALES | {"trials": "impressions"}, value="revenue")
            methods = {
                "two linked fits": value_per_impression(keywords),
                "two separate fits": value_per_impression(keywords, linked=False),
                "one fit of sales on impressions": direct.estimates["value"],
            }
            fifth = pd.qcut((clicks + 2) / (impressions + 50), 5, labels=False)
            for name, values in methods.items():
                claims = values.groupby(fifth).sum() / truth.groupby(fifth).sum()
                error = ((values - truth) ** 2).sum() / ((methods["two linked fits"] - truth) ** 2).sum()
                rows.append(
                    (correlation, name, claims[0], claims[4], np.divide(*top_claim(values, truth)), error)
                )
    names = ["correlation", "method", "least clicked fifth", "most clicked fifth", "top 2%", "squared error"]
    return pd.DataFrame(rows, columns=names).groupby(names[:2], sort=False).mean()


CATEGORIES = ["category1", "category2", "category3"]
TRAITS = [*CATEGORIES, "brand"]
KEY, COUNTS = ["partner", "product"], ["clicks", "sales", "revenue"]
FOLDS = 5


def credibility(events: pd.DataFrame, outcome: str, levels: list[str], products: pd.DataFrame) -> pd.Series:
    """Jewell's hierarchical form of Bühlmann and Straub's model, with variances for each advertiser."""
    parts = (own.reset_index() for _, own in products.groupby("partner"))
    return pd.concat(
        _credible(events, outcome, levels, own).set_axis(own["index"]) for own in parts
    ).sort_index()


def _credible(events: pd.DataFrame, outcome: str, levels: list[str], products: pd.DataFrame) -> pd.Series:
    path = ["partner", *levels, "product"]
    groups = events[[*KEY, outcome]].merge(products).groupby(path)[outcome]
    within = (groups.var(ddof=0) * groups.size()).sum() / (groups.size() - 1).sum()
    mean, precision, steps = groups.mean(), groups.size() / within, []
    for depth in range(len(path) - 1, 0, -1):
        parents = path[:depth]
        total = precision.groupby(parents).transform("sum")
        centre = (mean * precision).groupby(parents).transform("sum") / total
        excess = (precision * (mean - centre) ** 2).sum() - len(mean) + mean.groupby(parents).ngroups
        between = max(excess, 0.0) / max((precision - precision**2 / total).sum(), 1e-9)
        weight = 1 / (between + 1 / precision)
        steps.append(pd.DataFrame({"mean": mean, "share": between * weight}).reset_index())
        precision = weight.groupby(parents).sum()
        mean = (mean * weight).groupby(parents).sum() / precision
    found = products["partner"].map(mean)
    for step in reversed(steps):
        own = products.merge(step, how="left")[["mean", "share"]].fillna(0.0)
        found += own["share"] * (own["mean"] - found)
    return found


def tweedie(clicks: pd.DataFrame, products: pd.DataFrame, power: float) -> np.ndarray:
    """Each fifth of the clicks is predicted from the product's traits, and from sums of the other fifths."""
    import lightgbm

    def features(cells: pd.DataFrame, history: pd.DataFrame) -> pd.DataFrame:
        found = cells[["partner", *TRAITS]].copy()
        for name in ("product", "brand", "category3"):
            key = ["partner", name]
            sums = cells[key].join(history.groupby(key)[COUNTS].sum(), on=key)
            found[f"{name} clicks"], found[f"{name} rate"] = sums["clicks"], sums["sales"] / sums["clicks"]
            found[f"{name} value"] = sums["revenue"] / sums["clicks"]
            found[f"{name} order"] = sums["revenue"] / sums["sales"]
        return found

    fold = np.random.default_rng(0).integers(FOLDS, size=len(clicks))
    cells = clicks.groupby([*KEY, fold])[COUNTS].sum().rename_axis([*KEY, "fold"]).reset_index()
    cells = cells.merge(products[[*KEY, *TRAITS]])
    inputs = pd.concat(
        features(part, cells[cells["fold"] != k]) for k, part in cells.groupby("fold")
    ).sort_index()

    def dataset(rows: pd.Series, **settings: object) -> lightgbm.Dataset:
        outcome, weight = (cells["revenue"] / cells["clicks"])[rows], cells["clicks"][rows]
        return lightgbm.Dataset(
            inputs[rows], outcome, weight=weight, categorical_feature=["partner", *TRAITS], **settings
        )

    settings = {"objective": "tweedie", "tweedie_variance_power": power, "learning_rate": 0.05, "verbose": -1}
    settings |= {"min_data_in_leaf": 100, "num_threads": 1}
    held_out, stop = cells["product"] % FOLDS == 0, lightgbm.early_stopping(20, verbose=False)
    training = dataset(~held_out)
    trial = lightgbm.train(settings, training, 500, [dataset(held_out, reference=training)], callbacks=[stop])
    model = lightgbm.train(settings, dataset(held_out | ~held_out), trial.best_iteration)
    return model.predict(features(products, cells))


def criteo_methods(clicks: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, pd.Series | np.ndarray]]:
    options = SALES | {"trials": None, "unit": KEY, "by": "partner", "value": "revenue"}
    products = bs.estimate(clicks.drop(columns="clicks"), **options).estimates.reset_index(drop=True)
    products = products.rename(columns={"trials": "clicks"}).join(clicks.groupby(KEY)[TRAITS].first(), on=KEY)
    with_traits = bs.estimate(clicks.drop(columns="clicks"), **options, categorical=TRAITS).estimates
    of_partner, sold = products.groupby("partner")[COUNTS].transform("sum"), clicks[clicks["sales"] > 0]
    order, products, found = of_partner["revenue"] / of_partner["sales"], products[[*KEY, *TRAITS]], products
    methods = {
        "the advertiser's mean": of_partner["revenue"] / of_partner["clicks"],
        "estimate × own mean sale": found["estimate"]
        * (found["revenue"] / found["sales"]).where(found["revenue"] > 0, order),
        "estimate × advertiser's mean sale": found["estimate"] * order,
        "credibility by advertiser": credibility(clicks, "revenue", [], products),
        "--value": found["value"],
    }
    for name, levels in {"categories, brand": TRAITS, "brand, categories": ["brand", *CATEGORIES]}.items():
        methods[f"credibility by {name}"] = credibility(clicks, "revenue", levels, products)
        rate, sale = (
            credibility(clicks, "sales", levels, products),
            credibility(sold, "revenue", levels, products),
        )
        methods[f"rate × sale, each by {name}"] = rate * sale
    methods |= {f"LightGBM, power {power}": tweedie(clicks, products, power) for power in (1.1, 1.5)}
    return products, methods | {
        "--value with brand and categories": products.merge(with_traits, on=KEY)["value"]
    }


def criteo(folder: Path) -> pd.DataFrame:
    """The Poisson deviance of revenue on days 45 to 74, over that of each advertiser's mean."""
    clicks = pd.read_parquet(folder / "criteo_product_clicks.parquet").rename(columns={"sale": "sales"})
    dates, clicks = pd.to_datetime(clicks["date"]), clicks.drop(columns="date").assign(clicks=1)
    day, figures = (dates - dates.min()).dt.days, {}
    later = clicks[day.between(45, 74)].groupby(KEY)[COUNTS].sum()
    for days in (45, 14):
        products, methods = criteo_methods(clicks[day.between(45 - days, 44)].reset_index(drop=True))
        seen = products.join(later, on=KEY).dropna()
        expected = pd.DataFrame(methods).loc[seen.index].mul(seen["clicks"], axis=0)
        terms = expected.apply(lambda mean, y=seen["revenue"]: xlogy(y, y / mean) - y + mean)
        terms /= terms.iloc[:, 0].sum()
        figures[f"from {days} days"] = terms.sum()
        figures[f"± of gap to last, {days}"] = terms.sub(terms.iloc[:, -1], axis=0).std() * len(terms) ** 0.5
    return pd.DataFrame(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["simulations", "bidding", "criteo"])
    parser.add_argument("--data", type=Path, help="the folder that holds criteo_product_clicks.parquet")
    arguments = parser.parse_args()
    if arguments.part == "criteo" and not arguments.data:
        parser.error("criteo needs --data")
    parts = {"simulations": simulations, "bidding": bidding, "criteo": lambda: criteo(arguments.data)}
    print(parts[arguments.part]().round(3).to_string())


if __name__ == "__main__":
    main()
