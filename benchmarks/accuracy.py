"""Holdout risk over the raw rate's, on public data: python -m benchmarks.accuracy [--data FOLDER]"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.simulation import as_table, rows_of
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.fit import FitSettings, fit

HOLDOUT = 0.3
FOLDS = 10
RECIPES = {"default": {}, "--fixed-trials": {"fixed_trials": True}, "linear": {"method": "linear"}}


@dataclass(frozen=True)
class Case:
    name: str
    file: str
    successes: tuple[str, ...]
    trials: tuple[str, ...]
    covariates: tuple[str, ...] = ()


CASES = [
    Case("Upworthy", "upworthy_exploratory.csv", ("clicks",), ("impressions",)),
    Case("Upworthy, test_id", "upworthy_exploratory.csv", ("clicks",), ("impressions",), ("test_id",)),
    Case("Lahman hits", "lahman_career.csv", ("H",), ("AB",), ("pos", "bats", "first_year")),
    Case("AYP disadvantaged", "AYP_05.csv", ("n_sedpass",), ("n_sedtest",), ("type",)),
    Case("AYP gap", "AYP_05.csv", ("n_seapass", "n_sedpass"), ("n_seatest", "n_sedtest"), ("type",)),
    Case("Lahman home runs", "lahman_career.csv", ("HR",), ("AB",), ("pos", "bats", "first_year")),
    Case("Kidney cancer", "kidney_cancer.csv", ("deaths",), ("population",), ("state",)),
    Case("Open Bandit cells", "obd_cells.csv", ("clicks",), ("impressions",), ("campaign", "policy")),
    Case("Keyword by day", "adwords_keyword_day.parquet", ("clicks",), ("impressions",), ("keyword", "date")),
    Case(
        "Player by year, home runs",
        "lahman_player_season.parquet",
        ("home_runs",),
        ("at_bats",),
        ("player", "year"),
    ),
    Case(
        "Student by skill",
        "assistments_skill_student.parquet",
        ("correct",),
        ("answers",),
        ("skill", "student"),
    ),
]
LABELS = ("keyword", "player", "skill", "student")


def load(folder: Path, case: Case) -> pd.DataFrame:
    frame = (pd.read_csv if case.file.endswith(".csv") else pd.read_parquet)(folder / case.file)
    frame = frame.astype({name: str for name in LABELS if name in frame})
    if "date" in case.covariates:
        frame["date"] = (pd.to_datetime(frame["date"]) - pd.Timestamp("1970")).dt.days
    return frame[(frame[list(case.trials)] >= 3).all(axis=1)].reset_index(drop=True)


def as_rows(frame: pd.DataFrame, case: Case) -> Batch:
    covariates = [
        frame[name].to_numpy(float)
        if pd.api.types.is_numeric_dtype(frame[name])
        else Labels.of(None if pd.isna(value) else value for value in frame[name])
        for name in case.covariates
    ]
    counts = [frame[list(names)].to_numpy().T for names in (case.successes, case.trials)]
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, len(frame))
    return Batch(*(x.astype(float) for x in counts), hashes % FOLDS, hashes, hashes, covariates)


def split(rows: Batch, random: np.random.Generator) -> tuple[Batch, np.ndarray]:
    """The training part, in new random folds, and the held-out rates."""
    successes, trials = rows.successes.astype(int), rows.trials.astype(int)
    held_trials = np.maximum(1, (HOLDOUT * trials).astype(int))
    held = random.hypergeometric(successes, trials - successes, held_trials)
    fold = random.integers(FOLDS, size=len(rows))
    training = replace(rows, successes=rows.successes - held, trials=rows.trials - held_trials, fold=fold)
    return training, contrast(held / held_trials)


def estimates(rows: Batch, settings: FitSettings) -> np.ndarray:
    table = as_table(rows, FOLDS)
    fitted = fit(
        table, table.census.totals, replace(settings, covariates=len(rows.covariates), replicates=10)
    )
    return fitted.rule.apply(rows_of(fitted.table))["estimate"]


def risk_ratios(rows: Batch, settings: FitSettings, seed: int) -> list[float]:
    """Plain, and weighted by training trials."""
    training, held_rate = split(rows, np.random.default_rng(seed))
    gain = (estimates(training, settings) - held_rate) ** 2 - (contrast(training.rates) - held_rate) ** 2
    raw_risk = (rows.variances * rows.trials / training.trials).sum(axis=0)
    weight = training.trials.sum(axis=0)
    return [1 + gain.sum() / raw_risk.sum(), 1 + weight @ gain / (weight @ raw_risk)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--learner")
    given = parser.parse_args()
    names = [f"{name}{weighting}" for weighting in ("", ", weighted by trials") for name in RECIPES]
    print(f"| Data | {' | '.join(names)} |\n|{'---|' * (1 + len(names))}")
    recipes = [FitSettings(learner=given.learner, **recipe) for recipe in RECIPES.values()]
    for case in CASES:
        rows = as_rows(load(given.data, case), case)
        by_seed = [[risk_ratios(rows, recipe, seed) for recipe in recipes] for seed in range(given.repeats)]
        ratios = np.swapaxes(by_seed, 1, 2).reshape(given.repeats, -1)
        errors = ratios.std(axis=0, ddof=1) / np.sqrt(given.repeats)
        cells = [f"{mean:.3f} ± {error:.3f}" for mean, error in zip(ratios.mean(axis=0), errors, strict=True)]
        print(f"| {case.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
