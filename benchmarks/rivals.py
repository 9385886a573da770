"""Choosing the best of a few rivals: python -m benchmarks.rivals [--data FOLDER]"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, logit

from benchmarks.prior import PROMISES, show
from benchmarks.simulation import as_batch, fit_rows
from binshrink_spark.base.expressions import col
from binshrink_spark.base.labels import Labels
from binshrink_spark.decisions.best import Winners
from binshrink_spark.decisions.rivals import with_best
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.engine.batches import numbers
from binshrink_spark.learning.table import Batch


@dataclass(frozen=True)
class Experiments:
    tests: int = 3000
    arms: int = 4
    trials: float = 1000  # of an arm in the median test
    rate: float = 0.015
    between: float = 0.6  # the spread of the tests' logits
    within: float = 0.3  # and of their arms'
    size_spread: float = 0.5  # of the tests' log sizes
    uneven: float = 0.0  # and of the arms' within a test
    heavy_tails: bool = False


CASES = {
    "4 arms": Experiments(),
    "4 arms, few clicks": Experiments(trials=150),
    "4 arms, many clicks": Experiments(trials=10_000),
    "2 arms": Experiments(arms=2),
    "40 arms": Experiments(tests=300, arms=40),
    "arms nearly alike": Experiments(within=0.08),
    "arms of unequal size": Experiments(uneven=1.2),
    "alike and unequal": Experiments(within=0.1, uneven=1.5),
    "heavy tails": Experiments(heavy_tails=True),
    "rates near 40%": Experiments(rate=0.4, trials=60),
    "30 tests": Experiments(tests=30),
    "3 tests": Experiments(tests=3),
}
UPWORTHY_SPLITS = 5


def simulate(case: Experiments, seed: int) -> tuple[Batch, np.ndarray]:
    random = np.random.default_rng(seed)
    test = np.repeat(np.arange(case.tests), case.arms)
    own = random.standard_t(3, len(test)) / np.sqrt(3) if case.heavy_tails else random.normal(size=len(test))
    truth = expit(logit(case.rate) + random.normal(0, case.between, case.tests)[test] + case.within * own)
    trials = np.ceil(case.trials * random.lognormal(0, case.size_spread, case.tests)[test])
    trials = np.ceil(trials * random.lognormal(0, case.uneven, len(test)))
    labels = Labels(test, [f"test {number}" for number in range(case.tests)])
    return as_batch(random.binomial(trials.astype(int), truth), trials, random, [labels]), truth


def with_rivals(columns: dict[str, np.ndarray], groups: Labels) -> tuple[dict[str, np.ndarray], Winners]:
    """A rule's columns, with the chance of being best in place of what it is computed from."""
    rows = {"row": np.arange(len(groups)), "group": pa.array(groups.levels, pa.string()).take(groups.codes)}

    def looked_up(batch: pa.Table) -> dict[str, np.ndarray]:
        return {name: values[batch["row"].to_numpy()] for name, values in columns.items()}

    frame, winners, _ = with_best(ArrowFrame(pa.table(rows)), ["row"], looked_up, list(columns), col("group"))
    found = frame.collect().sort_by("row").drop_columns(list(rows))
    return {name: numbers(found[name]) for name in found.column_names}, winners


def scored(rows: Batch, truth: np.ndarray | float = np.nan, **settings) -> pd.DataFrame:
    """The output of a fit whose first covariate is the test."""
    fitted, columns = fit_rows(rows, replicates=10, **settings)
    if "rivals" in settings:
        columns = with_rivals(columns, rows.covariates[0])[0]
    counts = {"test": rows.covariates[0].codes, "clicks": rows.successes[0], "trials": rows.trials[0]}
    return pd.DataFrame({**counts, **columns, "truth": truth, "risk": fitted.risk})


def beaten(arms: pd.DataFrame, by: str = "estimate") -> pd.Series:
    """For each test, whether a rival of the first-ranked arm has more clicks from no more trials."""
    pick = arms.loc[arms.groupby("test")[by].transform("idxmax")].set_index(arms.index)
    return (
        ((arms["clicks"] > pick["clicks"]) & (arms["trials"] <= pick["trials"])).groupby(arms["test"]).any()
    )


def judge(case: Experiments, repeats: int) -> dict[str, float]:
    """Over the arms of all the repeats. A repeat has as many small tables as make 300 tests."""
    seeds = range(repeats * max(300 // case.tests, 1))
    parts = [scored(*simulate(case, seed), rivals=0) for seed in seeds]
    arms = pd.concat([part.assign(test=part["test"] + case.tests * k) for k, part in enumerate(parts)])
    arms = arms.reset_index(drop=True)
    best = arms.groupby("test")["truth"].transform("max")
    errors = (arms["chance_best"] - (arms["truth"] == best)).groupby(
        np.minimum(arms["chance_best"] // 0.2, 4)
    )
    picks = arms.groupby("test")["estimate"].idxmax()
    raw, loss = (np.mean((arms[name] - arms["truth"]) ** 2) for name in ("raw_rate", "estimate"))
    return {
        "beaten": beaten(arms).mean(),
        "error over raw": loss / raw,
        "risk error": (arms["risk"].mean() - loss) / raw,
        "coverage": arms["truth"].between(arms["lower"], arms["upper"]).mean(),
        "loss over true": arms["expected_loss"][picks].mean() / (best - arms["truth"])[picks].mean(),
        **{f"fifth {fifth + 1:.0f}": error.mean() for fifth, error in errors if len(error) >= 100},
    }


def upworthy(folder: Path, traffic: float, seed: int, **settings) -> dict[str, float]:
    """Pick each test's headline on a share of its impressions, and judge the pick on the rest."""
    frame, random = pd.read_csv(folder / "upworthy_exploratory.csv"), np.random.default_rng(seed)
    clicks, impressions = frame["clicks"].to_numpy(), frame["impressions"].to_numpy()
    seen = np.maximum((traffic * impressions).astype(int), 2)
    early = random.hypergeometric(clicks, impressions - clicks, seen)
    arms = scored(
        as_batch(early, seen, random, [Labels.of(frame["test_id"])]),
        (clicks - early) / (impressions - seen),
        **settings,
    )
    tests = arms.groupby("test")

    def lift(by: str, rate: str = "truth") -> float:
        """Tied arms share the pick."""
        picked = arms[rate][arms[by] == tests[by].transform("max")].groupby(arms["test"]).mean()
        return picked.mean() / tests[rate].mean().mean() - 1

    rate = clicks / impressions
    gain = (arms["estimate"] - arms["truth"]) ** 2 - (arms["raw_rate"] - arms["truth"]) ** 2
    return {
        "risk over raw": 1 + gain.sum() / (rate * (1 - rate) * impressions / (impressions - 1) / seen).sum(),
        "lift": lift("estimate"),
        "lift claimed": lift("estimate", "estimate"),
        "lift of raw": lift("raw_rate"),
        "picks beaten": beaten(arms).sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=20, help="of each simulation")
    given = parser.parse_args()
    seeds = range(UPWORTHY_SPLITS)
    show({name: [judge(case, given.repeats)] for name, case in CASES.items()})
    if given.data:
        cases = [(traffic, name) for traffic in (0.1, 0.7) for name in PROMISES]
        show(
            {
                (t, name): [upworthy(given.data, t, seed, **PROMISES[name]) for seed in seeds]
                for t, name in cases
            }
        )


if __name__ == "__main__":
    main()
