"""`backfill` as the rate feature of a LightGBM model, beside a true forecast of each day, and its speed.

python -m benchmarks.backfill accuracy FOLDER [--origins 10]
python -m benchmarks.backfill speed [--units 500] [--engine memory]

FOLDER holds the public data sets. `accuracy` needs lightgbm.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import binshrink_spark as bs
from benchmarks.harness import peak_memory
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.validation.baselines.binomial import BetaBinomial

COUNTS = ["successes", "trials"]
ROLES = {"unit": "unit", "successes": "successes", "trials": "trials"}
WINDOWS = (1, 7, 28)
TRAINING_SHARE = 0.6


def real_panels(folder: Path) -> dict[str, pd.DataFrame]:
    """Each has the columns unit, period (whole numbers from 0), successes and trials."""
    files = {
        "display ads": ("display_ad_day", ["unit", "period", "y", "n"]),
        "news articles": ("news_article_period", ["unit", "period", "y", "n"]),
        "campaigns": ("criteo_campaign_day", ["campaign", "day", "clicks", "impressions"]),
        "keywords": ("adwords_keyword_day", ["keyword", "date", "clicks", "impressions"]),
    }
    panels = {}
    for name, (file, columns) in files.items():
        cells = pd.read_parquet(folder / f"{file}.parquet", columns=columns)
        cells = cells.set_axis(["unit", "period", *COUNTS], axis=1).query("trials > 0")
        times = cells.period if cells.period.dtype.kind == "i" else pd.to_datetime(cells.period)
        periods = times - times.min()
        cells = cells.assign(period=periods if periods.dtype.kind == "i" else periods.dt.days)
        panels[name] = cells.sort_values(["unit", "period"], ignore_index=True)
    return panels


def lagged_sums(cells: pd.DataFrame, window: float) -> pd.DataFrame:
    """For each cell, its unit's counts in the `window` periods before it."""
    where = cells.period.to_numpy(), cells.unit.factorize()[0]
    begins = (cells.period - window).clip(0).to_numpy(int)
    sums = {}
    for name in COUNTS:
        running = np.zeros((where[0].max() + 2, where[1].max() + 1))
        running[where[0] + 1, where[1]] = cells[name]
        running = running.cumsum(axis=0)
        sums[name] = running[where] - running[begins, where[1]]
    return pd.DataFrame(sums)


def lagged_beta(cells: pd.DataFrame) -> np.ndarray:
    """A beta prior on the longest window, fitted afresh before each period."""
    window, rates = lagged_sums(cells, WINDOWS[-1]), np.full(len(cells), np.nan)
    for period in np.unique(cells.period)[1:]:
        past = cells[cells.period.between(period - WINDOWS[-1], period - 1)].groupby("unit")[COUNTS].sum()
        rows = (cells.period == period).to_numpy()
        rates[rows] = BetaBinomial.fit(*past.to_numpy(float).T)(*window[rows].to_numpy().T)
    return rates


def backfilled(cells: pd.DataFrame) -> pd.Series:
    rows = bs.backfill(cells, time="period", **ROLES).estimates.set_index(["unit", "forecast_for"])
    return cells.join(rows.estimate, on=["unit", "period"]).estimate


def rate_features(cells: pd.DataFrame, is_training: pd.Series) -> dict[str, pd.DataFrame]:
    windows = pd.concat([lagged_sums(cells, window).add_suffix(f" {window}") for window in WINDOWS], axis=1)
    ratios = {f"rate {w}": windows[f"successes {w}"] / windows[f"trials {w}"] for w in WINDOWS}
    # The training rows are joined to the estimate that was current when the model was trained. The later rows
    # get what a nightly `estimate` could serve: the same prior, on all the counts before their period.
    fitted = bs.estimate(cells[is_training], **ROLES, replicates=10, size_feature=False)
    known = lagged_sums(cells, np.inf).assign(unit=np.arange(len(cells)))
    served = fitted.model.score(known).set_index("unit").estimate.sort_index()
    leaky = cells.unit.map(fitted.estimates.set_index("unit").estimate).where(is_training, served)
    return {
        "window sums": windows.assign(**ratios),
        "beta prior": pd.DataFrame({"rate": cells.beta}),
        "leaky estimate": pd.DataFrame({"rate": leaky}),
        "backfill": pd.DataFrame({"rate": cells.filled}),
    }


def lightgbm_rates(cells: pd.DataFrame, inputs: pd.DataFrame, training: pd.Series) -> np.ndarray:
    """Log loss by trials. The last fifth of the training periods chooses the number of trees."""
    import lightgbm

    def dataset(rows: pd.Series) -> lightgbm.Dataset:
        return lightgbm.Dataset(
            inputs[rows], (cells.successes / cells.trials)[rows], weight=cells.trials[rows]
        )

    settings = {"objective": "cross_entropy", "num_leaves": 15, "min_data_in_leaf": 50, "verbose": -1}
    is_early = cells.period < 0.8 * cells.period[training].max()
    stop = lightgbm.early_stopping(20, verbose=False)
    trial = lightgbm.train(
        settings, dataset(training & is_early), 500, [dataset(training & ~is_early)], callbacks=[stop]
    )
    return np.asarray(lightgbm.train(settings, dataset(training), trial.best_iteration).predict(inputs))


def loss(cells: pd.DataFrame, rates: np.ndarray | pd.Series) -> float:
    return float(deviance(*cells[COUNTS].to_numpy(float).T, np.asarray(rates)).sum())


def ranking(cells: pd.DataFrame) -> dict[str, float]:
    """Held-out deviance, over that of the lagged beta prior by itself."""
    is_training = cells.period < TRAINING_SHARE * cells.period.max()
    features, later = rate_features(cells, is_training), ~is_training.to_numpy()
    by_unit = cells.groupby("unit").period
    shared = pd.DataFrame({"age": cells.period - by_unit.transform("min"), "idle": by_unit.diff()})
    training = is_training & (cells.period > 0)
    rates = {name: lightgbm_rates(cells, shared.join(own), training) for name, own in features.items()}
    rates["backfill by itself"] = features["backfill"].rate.to_numpy()
    reference = loss(cells[later], features["beta prior"].rate[later])
    return {name: round(loss(cells[later], rate[later]) / reference, 3) for name, rate in rates.items()}


def skew(cells: pd.DataFrame, origins: int) -> dict[str, float]:
    """Beside a forecast from all the periods before each origin, over the units that it had seen."""
    chosen = np.unique(cells.period)[4:]
    found = []
    for origin in np.unique(chosen[np.linspace(0, len(chosen) - 1, origins).round().astype(int)]):
        served = bs.forecast(cells[cells.period < origin], time="period", **ROLES).estimates
        found.append(cells[cells.period == origin].merge(served[["unit", "estimate"]], on="unit"))
    both = pd.concat(found)
    gaps = (both.filled / both.estimate - 1).abs()
    figures = {
        "deviance over forecast's": loss(both, both.filled) / loss(both, both.estimate),
        "forecast's over beta prior's": loss(both, both.estimate) / loss(both, both.beta),
        "median gap": gaps.median(),
        "95th percentile": gaps.quantile(0.95),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}


def speed(units: int, engine: str) -> None:
    """A year of days. The first, small call takes the imports and the start of Spark."""
    options = {
        "time": "date",
        "unit": "ad_id",
        "successes": "clicks",
        "trials": "impressions",
        "engine": engine,
    }
    bs.forecast(bs.datasets.daily(300, 20), **options)
    for size in (units, 10 * units):
        days, taken = bs.datasets.daily(size, 365)[["date", "ad_id", "clicks", "impressions"]], {}
        for command in (bs.forecast, bs.backfill):
            with peak_memory() as memory:
                start, processor = time.perf_counter(), time.process_time()
                command(days, **options)
                taken[command] = time.perf_counter() - start
            print(
                f"{size:,} units, {len(days):,} rows, {command.__name__}: {taken[command]:.1f} s, "
                f"{time.process_time() - processor:.1f} s of this process, {memory.driver:.0f} MB",
                flush=True,
            )
        print(f"ratio {taken[bs.backfill] / taken[bs.forecast]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["accuracy", "speed"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--origins", type=int, default=10)
    parser.add_argument("--units", type=int, default=500)
    parser.add_argument("--engine", choices=["memory", "spark"], default="memory")
    given = parser.parse_args()
    if given.which == "speed":
        speed(given.units, given.engine)
        return
    for name, cells in real_panels(given.folder).items():
        described = cells.assign(filled=backfilled(cells), beta=lagged_beta(cells))
        print(name, ranking(described), skew(described, given.origins), sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
