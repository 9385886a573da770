"""`forecast` on steady panels with known rates, before and after something goes wrong in them.

python -m benchmarks.forecast_disturbances [--seeds 8] [WORD ...]

"Level" is the sum of the forecasts over that of the true rates, with its range over the seeds. "Width" is
the mean width of the 95% intervals over that on the same panel without the disturbance.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.forecasting.model.forecaster import Forecasts

DAYS = 56
STEADY = Scenario(units=600, periods=DAYS, size=100, size_spread=1)


def redrawn(cells: pd.DataFrame, rows, odds=1.0, traffic=1.0, is_real=False) -> pd.DataFrame:
    """Some rows with other odds and traffic. Unless the change is real, their true rate stays."""
    cells, random = cells.copy(), np.random.default_rng(int(cells.trials.sum()))
    rate = expit(logit(cells.truth[rows]) + np.log(odds + 1e-300))
    cells.loc[rows, "trials"] = np.ceil(cells.trials[rows] * traffic).astype(int)
    cells.loc[rows, "successes"] = random.binomial(cells.trials[rows], rate)
    if is_real:
        cells.loc[rows, "truth"] = rate
    return cells


def last(cells: pd.DataFrame, days: int) -> pd.Series:
    return cells.period >= DAYS - days


def one_click_ahead(cells: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([cells, cells.tail(1).assign(period=DAYS + 11, successes=1, trials=1)])


def with_giant(cells: pd.DataFrame) -> pd.DataFrame:
    is_giant = cells.unit == 0
    return redrawn(cells, is_giant, traffic=19 * cells.trials[~is_giant].sum() / cells.trials[is_giant].sum())


def giant_triples(cells: pd.DataFrame) -> pd.DataFrame:
    return redrawn(cells, (cells.unit == 0) & last(cells, 7), odds=3, is_real=True)


def is_tenth(cells: pd.DataFrame) -> pd.Series:
    return cells.unit % 10 == 0


def with_better_tenth(cells: pd.DataFrame) -> pd.DataFrame:
    return redrawn(cells, is_tenth(cells), odds=4, is_real=True)


def paused(cells: pd.DataFrame, until: int = DAYS) -> pd.DataFrame:
    return cells[is_tenth(cells) | ~cells.period.between(until - 28, until - 1)]


def only_the_luckiest(cells: pd.DataFrame) -> pd.DataFrame:
    """For the last three days, the eighth of the ads with the best raw rates has all the traffic."""
    sums = cells[~last(cells, 3)].groupby("unit")[["successes", "trials"]].sum()
    is_lucky = cells.unit.map((sums.successes / sums.trials).rank(pct=True)) > 7 / 8
    return redrawn(cells, is_lucky & last(cells, 3), traffic=8)[is_lucky | ~last(cells, 3)]


@dataclass(frozen=True)
class Disturbance:
    disturb: Callable[[pd.DataFrame], pd.DataFrame]
    units: int = STEADY.units
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = lambda cells: cells
    judged: str = "unit >= 0"
    covariates: tuple[str, ...] = ()

    def measure(self, seed: int) -> dict[str, float]:
        cells, clean = undisturbed(self.units, self.prepare, self.covariates, seed)
        found = judge(self.disturb(cells), self.covariates)
        clean, found = clean.query(self.judged), found.query(self.judged)
        return {
            "level": found.estimate.sum() / found.truth.sum(),
            "coverage": found.truth.between(found.lower, found.upper).mean(),
            "width": ((found.upper - found.lower) / found.truth).mean()
            / ((clean.upper - clean.lower) / clean.truth).mean(),
        }


@cache
def undisturbed(
    units: int, prepare: Callable[[pd.DataFrame], pd.DataFrame], covariates: tuple[str, ...], seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    cells = prepare(replace(STEADY, units=units).draw(seed))
    return cells, judge(cells, covariates)


def judge(cells: pd.DataFrame, covariates: tuple[str, ...] = ()) -> pd.DataFrame:
    """Each unit's forecast and interval, beside its latest true rate."""
    found = LocalPanel(cells, "day", covariates).forecast()
    columns = Forecasts(**found).columns(0.95).rename_axis("unit")
    return columns.join(cells.groupby("unit").truth.last()).reset_index()


def with_platforms(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.assign(platform=cells.unit % 5)


def of_platforms(days: int, odds: float, ago: int = 0, count: int = 1, is_real: bool = False) -> Disturbance:
    """A fault in `count` of five platforms, which ended `ago` days before the end. Their ads are judged."""

    def disturb(cells: pd.DataFrame) -> pd.DataFrame:
        rows = (cells.platform < count) & last(cells, days + ago) & ~last(cells, ago)
        return redrawn(cells, rows, odds=odds, is_real=is_real)

    return Disturbance(disturb, 400, with_platforms, f"unit % 5 < {count}", ("platform",))


DISTURBANCES = {
    "a platform has had no clicks for three days": of_platforms(3, 0),
    "a platform had no clicks for three days, until a day ago": of_platforms(3, 0, ago=1),
    "a platform had no clicks for ten days, until a day ago": of_platforms(10, 0, ago=1),
    "a platform has lost 70% of its clicks for three days": of_platforms(3, 0.3),
    "a platform has lost 40% of its clicks for three days": of_platforms(3, 0.6),
    "a platform has had four times its odds for three days": of_platforms(3, 4),
    "a platform's odds were cut to a third for good, ten days ago": of_platforms(10, 1 / 3, is_real=True),
    "two platforms have had no clicks for three days": of_platforms(3, 0, count=2),
    "four platforms have had no clicks for three days": of_platforms(3, 0, count=4),
    "97% of clicks lost for the last two days": Disturbance(lambda c: redrawn(c, last(c, 2), odds=0.03)),
    "the same, with 8 ads": Disturbance(lambda c: redrawn(c, last(c, 2), odds=0.03), units=8),
    "half of the ads lose all clicks for the last two days": Disturbance(
        lambda c: redrawn(c, last(c, 2) & (c.unit % 2 == 0), odds=0)
    ),
    "40% of clicks lost on the last day": Disturbance(lambda c: redrawn(c, last(c, 1), odds=0.6)),
    "clicks tripled on the last day": Disturbance(lambda c: redrawn(c, last(c, 1), odds=3)),
    "no clicks ten days ago": Disturbance(lambda c: redrawn(c, c.period == DAYS - 10, odds=0)),
    "no clicks for ten days, until five days ago": Disturbance(
        lambda c: redrawn(c, last(c, 15) & ~last(c, 5), odds=0)
    ),
    "no clicks on the first two days": Disturbance(lambda c: redrawn(c, c.period < 2, odds=0)),
    "40% of clicks lost ten days ago": Disturbance(lambda c: redrawn(c, c.period == DAYS - 10, odds=0.6)),
    "odds cut to a third for good, ten days ago": Disturbance(
        lambda c: redrawn(c, last(c, 10), odds=1 / 3, is_real=True)
    ),
    "one click dated 12 days ahead": Disturbance(one_click_ahead),
    "4 ads, five times the traffic on the last day": Disturbance(
        lambda c: redrawn(c, last(c, 1), traffic=5), units=4
    ),
    "600 ads, five times the traffic on the last day": Disturbance(
        lambda c: redrawn(c, last(c, 1), traffic=5)
    ),
    "10 ads": Disturbance(lambda c: c, units=10),
    "90% paused for 28 days: the paused": Disturbance(paused, judged="unit % 10 > 0"),
    "90% paused for 28 days: the active, better tenth": Disturbance(
        paused, prepare=with_better_tenth, judged="unit % 10 == 0"
    ),
    "90% paused one after another, over 28 days: the better tenth": Disturbance(
        lambda c: c[is_tenth(c) | (c.period < DAYS - 1 - c.unit // 10 % 28)],
        prepare=with_better_tenth,
        judged="unit % 10 == 0",
    ),
    "90% paused for 28 days, and resumed two days ago: the better tenth": Disturbance(
        lambda c: paused(c, DAYS - 2), prepare=with_better_tenth, judged="unit % 10 == 0"
    ),
    "only the luckiest eighth runs, for three days": Disturbance(only_the_luckiest),
    "a giant's odds triple: 30 others": Disturbance(giant_triples, 31, with_giant, "unit > 0"),
    "a giant's odds triple: 500 others": Disturbance(giant_triples, 501, with_giant, "unit > 0"),
    "a giant's odds triple: the giant": Disturbance(giant_triples, 501, with_giant, "unit == 0"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose name holds one of these")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    for name, case in DISTURBANCES.items():
        if given.words and not any(word in name for word in given.words):
            continue
        found = pd.DataFrame(map(case.measure, range(given.seeds)))
        level, coverage, width = found.mean()
        print(
            f"{name}: level {level:.2f} ({found.level.min():.2f} to {found.level.max():.2f}), "
            f"coverage {coverage:.2f} (least {found.coverage.min():.2f}), "
            f"width {width:.2f} (most {found.width.max():.2f})",
            flush=True,
        )


if __name__ == "__main__":
    main()
