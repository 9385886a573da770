"""`forecast` by rolling origin, beside LightGBM and decayed beta priors; and its intervals on known rates.

python -m benchmarks.forecast_accuracy real FOLDER
python -m benchmarks.forecast_accuracy simulated
python -m benchmarks.forecast_accuracy steady

Every method is fitted afresh at each origin, on the rows before it. Needs lightgbm, and no Spark.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import betainc, expit

from benchmarks.forecast_panels import SCENARIOS, LocalPanel, Scenario
from benchmarks.simulation import as_batch, fit_rows
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.validation.baselines.binomial import BetaBinomial

HALF_LIVES = (1, 2, 4, 8, 16, 32, 64, np.inf)
WINDOW = 28


def real_panels(folder: Path) -> dict[str, tuple[pd.DataFrame, str | None, list[str]]]:
    ads = pd.read_parquet(folder / "adwords_keyword_day.parquet")
    ads = ads.set_axis(["unit", "period", "successes", "trials"], axis=1)
    ads["period"] = pd.to_datetime(ads.period).to_numpy("datetime64[D]").astype(int)
    seasons = pd.read_parquet(folder / "lahman_player_season.parquet")
    seasons = seasons.rename(columns={"player": "unit", "year": "period", "at_bats": "trials"})
    hits, runs = (seasons.assign(successes=seasons[name]) for name in ("hits", "home_runs"))
    counts = {"y": "successes", "n": "trials", "clicks": "successes", "impressions": "trials"}
    display, news, campaigns = (
        pd.read_parquet(folder / f"{name}.parquet").rename(
            columns=counts | {"campaign": "unit", "day": "period"}
        )
        for name in ("display_ad_day", "news_article_period", "criteo_campaign_day")
    )
    return {
        "display ads": (display, "day", []),
        "news articles": (news, None, []),
        "campaigns": (campaigns, "day", []),
        "keywords": (ads, "day", []),
        "hits": (hits, "year", []),
        "home runs": (runs, "year", []),
        "hits, with covariates": (hits, "year", ["age", "bats", "team"]),
    }


def with_memory(cells: pd.DataFrame, covariates: list[str], step: int = 1) -> pd.DataFrame:
    """Each cell, with its unit's decayed counts, age and covariates as they stood so many periods before."""
    cells = cells.sort_values(["unit", "period"], ignore_index=True)
    by_unit, where = cells.groupby("unit"), (cells.period - cells.period.min(), cells.unit.factorize()[0])
    for count in ("successes", "trials"):
        grid = np.zeros([index.max() + 1 for index in where])
        grid[where] = cells[count]
        lag = np.subtract.outer(np.arange(len(grid)) - step + 1, np.arange(len(grid)))
        kernels = {h: 0.5 ** ((lag - 1).clip(0) / h) for h in HALF_LIVES} | {"window": lag <= WINDOW}
        for name, kernel in kernels.items():
            cells[f"{count} {name}"] = ((kernel * (lag > 0)) @ grid)[where]
    # Each cell's latest one that was known, or -1.
    order = where[1] * 2 * (len(grid) + step) + where[0].to_numpy()
    latest = np.searchsorted(order, order - step, "right") - 1
    is_seen = (latest >= 0) & (where[1][latest] == where[1])
    earlier = cells.iloc[latest].set_axis(cells.index).where(pd.Series(is_seen), axis=0)
    for name in covariates:
        known = earlier[name]
        cells[f"known {name}"] = known if known.dtype.kind == "f" else known.astype("category")
    tenure = (cells.period - by_unit.period.transform("min")) * is_seen
    return cells.assign(tenure=tenure, idle=cells.period - earlier.period)


def lightgbm_forecast(past: pd.DataFrame, now: pd.DataFrame) -> np.ndarray:
    """Log loss by trials, stopped early on the last fifth of the rows, and then refitted on them all."""
    import lightgbm

    def inputs(cells: pd.DataFrame) -> pd.DataFrame:
        rates = {f"rate {h}": cells[f"successes {h}"] / cells[f"trials {h}"] for h in HALF_LIVES}
        return cells.filter(regex="^(trials |known |tenure|idle)").assign(**rates)

    def dataset(cells: pd.DataFrame) -> lightgbm.Dataset:
        return lightgbm.Dataset(inputs(cells), cells.successes / cells.trials, weight=cells.trials)

    past = past[past.tenure > 0].sort_values("period", kind="stable").tail(100_000)
    settings = {"objective": "cross_entropy", "num_leaves": 15, "min_data_in_leaf": 50, "verbose": -1}
    cut, stop = len(past) * 4 // 5, lightgbm.early_stopping(20, verbose=False)
    trial = lightgbm.train(settings, dataset(past[:cut]), 500, [dataset(past[cut:])], callbacks=[stop])
    model = lightgbm.train(settings, dataset(past), trial.best_iteration)
    return expit(model.predict(inputs(now), raw_score=True))


def rivals(cells: pd.DataFrame, origin: int, step: int = 1) -> pd.DataFrame:
    """The cells at a step from the origin, of units seen before it, with each rival's forecast."""
    past, now = cells[cells.period < origin], cells[(cells.period == origin + step - 1) & (cells.tenure > 0)]
    found = now[["unit", "period", "successes", "trials", *cells.columns.intersection(["truth"])]].copy()
    for name in ("window", *HALF_LIVES):
        ago = origin - 1 - past.period
        weight = ago < WINDOW if name == "window" else 0.5 ** (ago / name)
        sums = past[["successes", "trials"]].mul(weight, axis=0).groupby(past.unit).sum().query("trials >= 1")
        prior = BetaBinomial.fit(*sums.to_numpy(float).T)
        found[f"beta {name}"] = prior(now[f"successes {name}"], now[f"trials {name}"])
    return found.assign(lightgbm=lightgbm_forecast(past, now))


def own(cells: pd.DataFrame, period: str, covariates: list[str], origin: int) -> pd.DataFrame:
    return LocalPanel(cells[cells.period < origin], period, covariates).forecast()


def rolled(cells: pd.DataFrame, period: str, covariates: list[str], origins: int) -> pd.DataFrame:
    periods, described = np.unique(cells.period), with_memory(cells, covariates)
    chosen = np.unique(
        periods[np.linspace(max(0.6 * len(periods), 4), len(periods) - 1, origins).astype(int)]
    )
    return pd.concat(
        rivals(described, at).join(own(cells, period, covariates, at), on="unit") for at in chosen
    )


def compared(found: pd.DataFrame, successes: pd.Series) -> dict[str, float]:
    """Deviance over that of the beta prior on the window."""
    losses = {
        method: deviance(
            successes.to_numpy(float), found.trials.to_numpy(float), found[method].to_numpy()
        ).sum()
        for method in ["beta window", "lightgbm", "estimate", *(f"beta {h}" for h in HALF_LIVES)]
    }
    best = min(losses[f"beta {h}"] for h in HALF_LIVES)
    shown = {"best decayed beta": best, "LightGBM": losses["lightgbm"], "forecast": losses["estimate"]}
    return {name: round(float(loss / losses["beta window"]), 3) for name, loss in shown.items()}


def coverage(found: pd.DataFrame, sizes: pd.Series) -> list[float]:
    """Of 95% intervals, in each quarter of the units by their trials."""
    shapes = found.concentration * found.estimate, found.concentration * (1 - found.estimate)
    is_covered = (betainc(*shapes, found.truth) - 0.5).abs() < 0.475
    bands = pd.qcut(sizes.rank(method="first"), 4, labels=False).to_numpy()
    return is_covered.groupby(bands).mean().round(3).tolist()


def over_estimate(scenario: Scenario, seeds: int) -> float:
    """Where no rate moves: the forecast's squared error over that of `estimate` on all history."""
    errors = np.zeros(2)
    for seed in range(seeds):
        cells = scenario.draw(seed)
        units = cells.groupby("unit").agg({"successes": "sum", "trials": "sum", "truth": "last"})
        _, pooled = fit_rows(
            as_batch(units.successes, units.trials, np.random.default_rng(seed)), replicates=10
        )
        rates = LocalPanel(cells, scenario.period).forecast().estimate, pooled["estimate"]
        errors += [np.sum((rate - units.truth) ** 2) for rate in rates]
    return round(float(errors[0] / errors[1]), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["real", "simulated", "steady"])
    parser.add_argument("folder", type=Path, nargs="?")
    given = parser.parse_args()
    if given.which == "real":
        for name, panel in real_panels(given.folder).items():
            found = rolled(*panel, origins=12)
            print(name, compared(found, found.successes), flush=True)
        return
    for name, scenario in SCENARIOS.items():
        if given.which == "steady":
            if name.startswith("no drift"):
                print(name, over_estimate(scenario, seeds=max(5, 2000 // scenario.units)), flush=True)
            continue
        cells = scenario.draw()
        # Where all units share a shock, one origin is one draw of it.
        origins = 16 if scenario.shocks else 4
        found = rolled(cells, scenario.period, ["campaign"] * bool(scenario.campaigns), origins)
        sizes = found.unit.map(cells.groupby("unit").trials.sum())
        print(name, compared(found, found.truth * found.trials), coverage(found, sizes), flush=True)


if __name__ == "__main__":
    main()
