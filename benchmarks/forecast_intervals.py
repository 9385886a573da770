"""The 95% intervals of `forecast` where the data leave much open, on panels with known rates.

python -m benchmarks.forecast_intervals [--seeds 8] [WORD ...]
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.forecast_disturbances import judge, redrawn
from benchmarks.forecast_panels import Scenario

DAYS = 28
PANEL = Scenario(units=300, periods=DAYS, size=100, size_spread=0.7)


def _covered(found: pd.DataFrame, rates: pd.Series) -> float:
    return rates.between(found.lower, found.upper).mean()


def varying(seed: int, **scenario) -> dict[str, float]:
    """The next day's rates, of units that vary from day to day."""
    cells = replace(PANEL, periods=DAYS + 1, **scenario).draw(seed)
    found = judge(cells[cells.period < DAYS]).set_index("unit")
    truth = cells[cells.period == DAYS].set_index("unit").truth
    return {"coverage": _covered(found.loc[truth.index], truth)}


def changed(seed: int, days: int, odds: float, hit: str = "unit >= 0", **scenario) -> dict[str, float]:
    """The rates before a change of the last days, and since. A stop counts as a fiftieth of the odds."""
    cells = replace(PANEL, **scenario).draw(seed)
    found = judge(redrawn(cells, cells.eval(hit) & (cells.period >= DAYS - days), odds=odds)).query(hit)
    since = expit(logit(found.truth) + np.log(max(odds, 0.02)))
    return {"old rates covered": _covered(found, found.truth), "new rates covered": _covered(found, since)}


def new_ad(seed: int, **scenario) -> dict[str, float]:
    """An ad that has had no trials yet, beside the rates that such ads have at their start."""
    panel = replace(PANEL, size=2000, **scenario)
    first = {"unit": -1, "period": DAYS - 1, "trials": 0, "successes": 0}
    found = judge(pd.concat([panel.draw(seed), pd.DataFrame([first])])).set_index("unit").loc[-1]
    rates = pd.Series(expit(logit(panel.rate) + np.random.default_rng(seed).normal(0, panel.spread, 10_000)))
    return {"level": found.estimate / rates.mean(), "coverage": _covered(found, rates)}


WEARING = {"life": 15, "wear": 0.5}
CASES = {
    "300 ads of 30 trials vary by 15%": partial(varying, size=30, jitter=0.15),
    "300 ads of 100 trials vary by 10%": partial(varying, jitter=0.1),
    "40 ads of 50 trials vary by 20%": partial(varying, units=40, size=50, jitter=0.2),
    "300 ads of 30 trials do not vary": partial(varying, size=30),
    "all odds fell by 40% three days ago": partial(changed, days=3, odds=0.6),
    "all odds fell by 40% six days ago": partial(changed, days=6, odds=0.6),
    "all odds fell by 25% three days ago": partial(changed, days=3, odds=0.75),
    "all odds fell by half three days ago": partial(changed, days=3, odds=0.5),
    "all odds rose by 50% three days ago": partial(changed, days=3, odds=1.5),
    "a twentieth of the ads stopped three days ago": partial(
        changed, days=3, odds=0, hit="unit % 20 == 0", size=500
    ),
    "a new ad among 8 that wear out": partial(new_ad, units=8, **WEARING),
    "a new ad among 20 that wear out": partial(new_ad, units=20, **WEARING),
    "a new ad among 130 that wear out": partial(new_ad, units=130, **WEARING),
    "a new ad among 8 that are steady": partial(new_ad, units=8),
    "a new ad among 130 that drift": partial(new_ad, units=130, drift=0.1, jitter=0.1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose name holds one of these")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    for name, measure in CASES.items():
        if not given.words or any(word in name for word in given.words):
            found = pd.DataFrame(map(measure, range(given.seeds)))
            figures = (f"{key} {v.mean():.2f} ({v.min():.2f} to {v.max():.2f})" for key, v in found.items())
            print(f"{name}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
