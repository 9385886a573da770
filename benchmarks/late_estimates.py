"""`estimate --success-time`, on known rates and on Criteo's conversions as they stood on past days.

python -m benchmarks.late_estimates simulated
python -m benchmarks.late_estimates real FOLDER
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import binshrink_spark as bs
from benchmarks.forecast_delays import ORIGINS, as_it_stood, criteo, with_arrivals, with_fixed_delays
from benchmarks.forecast_panels import Scenario
from binshrink_spark.forecasting.common.rate import deviance

COUNTS = {"successes": "successes", "trials": "trials", "unit": "unit", "time": "period", "replicates": 20}
INPUTS = {"without the option": {}, "with --success-time": {"success_time": "arrival"}}
NEW = 3  # a new unit's trials lie in so many last days
USUAL = Scenario(units=1500, periods=42, size=100)
SIMULATED = {
    "units differ in their delays": (USUAL, with_arrivals),
    "rates near 40%": (replace(USUAL, rate=0.4, size=10), with_arrivals),
    "about one trial a day": (replace(USUAL, units=10_000, rate=0.1, size=1), with_arrivals),
    "30% at once, the rest 7 days": (USUAL, partial(with_fixed_delays, shares={0: 0.3, 7: 0.7})),
    "all 7 days": (USUAL, partial(with_fixed_delays, shares={7: 1})),
}


def with_new_units(rows: pd.DataFrame, end: int, seed: int = 0) -> pd.DataFrame:
    """A third of the units, drawn at random, lose all but their last days."""
    units = rows.unit.unique()
    is_new = rows.unit.isin(np.random.default_rng(seed).choice(units, len(units) // 3, replace=False))
    return rows.assign(is_new=is_new)[~is_new | (rows.period >= end - NEW)]


def estimates(rows: pd.DataFrame, **options) -> pd.DataFrame:
    return bs.estimate(rows, **COUNTS, **options).estimates.set_index("unit")


def on_known_rates(scenario: Scenario, delayed: Callable, seed: int) -> pd.DataFrame:
    cells = with_new_units(scenario.draw(seed), scenario.periods, seed)
    rows, found = as_it_stood(delayed(cells, seed), scenario.periods), {}
    for name, options in INPUTS.items():
        units = estimates(rows, **options).join(cells.groupby("unit")[["truth", "is_new"]].first())
        units["covered"] = units.truth.between(units.lower, units.upper)
        means = units.groupby("is_new")[["estimate", "truth", "covered"]].mean()
        found[name] = pd.DataFrame({"level": means.estimate / means.truth, "coverage": means.covered})
    return pd.concat(found)


def real(folder: Path) -> None:
    """The target is the sales that the very same clicks brought in the end."""
    every, found = criteo(folder), []
    for seed, origin in enumerate(every.period.min() + np.array(ORIGINS)):
        rows = with_new_units(every[every.period < origin], origin, seed)
        known = as_it_stood(rows, origin)
        final = rows.groupby(["unit", "is_new"])[["successes", "trials"]].sum().reset_index("is_new")
        rates = {name: estimates(known, **options).estimate for name, options in INPUTS.items()}
        found.append(final.join(pd.DataFrame(rates)))
    for is_new, units in pd.concat(found).groupby("is_new"):
        for name in INPUTS:
            level = units.trials @ units[name] / units.successes.sum()
            loss = deviance(units.successes, units.trials, units[name]).mean()
            print(f"{'new' if is_new else 'old'} units, {name}: level {level:.3f}, deviance {loss:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["real", "simulated"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if given.which == "real":
        real(given.folder)
        return
    for name, (scenario, delayed) in SIMULATED.items():
        found = sum(on_known_rates(scenario, delayed, seed) for seed in range(given.seeds)) / given.seeds
        print(name, found.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()
