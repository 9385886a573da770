"""Simulated panels with known rates, and `forecast`'s mathematics on a pandas frame, without Spark.

A panel has the columns unit, period (whole numbers), successes and trials, and perhaps covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, logit

from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.forecasting.common.level_incidents import LevelName
from binshrink_spark.forecasting.common.level_totals import level_totals, of_large_levels
from binshrink_spark.forecasting.input.periods import Calendar, dated_ahead
from binshrink_spark.forecasting.model.fit import Sample, take_sample
from binshrink_spark.forecasting.panel import levels
from binshrink_spark.forecasting.panel.cases import Cases, next_cases
from binshrink_spark.forecasting.panel.histories import Histories, in_parts
from binshrink_spark.forecasting.panel.level_history import accumulated, keys_of, sums_before
from binshrink_spark.io.times.scale import TimeScale


class LocalPanel:
    """With a column `arrival`, a unit's period may have a row for each period in which successes arrived."""

    def __init__(self, cells: pd.DataFrame, period=None, covariates: Sequence[str] = (), horizon: int = 1):
        sums = cells.groupby("period")[["successes", "trials"]].sum().query("trials > 0")
        rows = cells.period.value_counts()[sums.index].to_numpy()
        sums = sums.iloc[: len(sums) - dated_ahead(sums.index.to_numpy(), rows, sums.trials.to_numpy())]
        self.calendar = Calendar(
            TimeScale(period), sums.index.to_numpy(), *sums.to_numpy(float).T, horizon=horizon
        )
        cells = cells.sort_values(["unit", "period"])
        lengths = cells.groupby("unit").size()
        self.units, self.delayed = lengths.index, "arrival" in cells
        arrays = [cells.period.to_numpy(), cells.successes.to_numpy(float), cells.trials.to_numpy(float)]
        arrays += [
            cells[name].to_numpy(float) if cells[name].dtype.kind == "f" else _hashed(cells[name])
            for name in covariates
        ]
        self.categories = cells[[name for name in covariates if cells[name].dtype.kind != "f"]]
        late = None
        if self.delayed:
            rows = cells.query("arrival > period and successes > 0")
            counts = rows.groupby("unit").size().reindex(self.units, fill_value=0)
            late = [values.to_numpy() for values in (counts, rows.period, rows.arrival, rows.successes)]
        self.parts = list(
            in_parts(self.calendar.periods, _hashed(self.units), lengths.to_numpy(), arrays, late)
        )

    @property
    def histories(self) -> Histories:
        [whole] = self.parts
        return whole

    def totals(self, *measures):
        return [reduce(add, map(measure, self.parts)) for measure in measures]

    def large_levels(self, rough):
        if not self.parts[0].categories:
            return None
        totals = pd.concat([level_totals(part, rough) for part in self.parts])
        return of_large_levels(ArrowFrame(pa.table(dict(totals)))).collect().to_pandas()

    def level_names(self, levels):
        names = {}
        for category, level in levels:
            values = self.categories.iloc[:, category].drop_duplicates()
            names[category, level] = LevelName(values.name, str(values[_hashed(values) == level].item()))
        return names

    def level_sums(self, cases, common):
        if not self.parts[0].categories:
            return []
        history = accumulated(pd.concat([levels.level_changes(part, common) for part in self.parts]))
        return [sums_before(history, keys) for keys in keys_of(cases.levels, cases.period_index)]

    def sample(self) -> Sample:
        return take_sample(self, self.calendar, self.delayed)

    def forecast(self) -> pd.DataFrame:
        """One row per unit."""
        self.fitted = self.sample()
        self.forecaster = forecaster = self.fitted.fit_before(len(self.calendar))
        cases = Cases.joined([next_cases(part, self.calendar, forecaster.common) for part in self.parts])
        return pd.DataFrame(vars(forecaster(cases, self.level_sums(cases, forecaster.common))), self.units)


def _hashed(values) -> np.ndarray:
    return pd.util.hash_array(np.asarray(values, dtype=object).astype(str).astype(object)).view(np.int64)


@dataclass(frozen=True)
class Scenario:
    """Effects are in log odds."""

    units: int = 2000
    periods: int = 42
    period: str = "day"
    rate: float = 0.04
    size: float = 30  # the median unit's trials in a period
    size_spread: float = 1.5
    spread: float = 0.5
    drift: float = 0.0  # each unit's step in a period
    jitter: float = 0.0  # each cell's own departure
    shocks: float = 0.0
    cycle: float = 0.0  # the amplitude of a weekly pattern, or a daily one in hours
    wear: float = 0.0  # the fall for each e-fold of age
    life: float = 0.0  # if set, units keep arriving, and their traffic fades over so many periods
    wild: float = 0.0  # the share of units that jump up at some time, and the share that die
    campaigns: float = 0.0  # the spread of campaigns, which also drift by a fifth of it

    def draw(self, seed: int = 0) -> pd.DataFrame:
        random, shape = np.random.default_rng(seed), (self.periods, self.units)
        time = np.arange(self.periods)[:, None]
        born = random.integers(-2 * self.life, self.periods, self.units) if self.life else 0
        age = np.broadcast_to(time - born, shape)
        shock = np.zeros((self.periods, 1))
        for step in range(self.periods):
            shock[step] = 0.6 * shock[step - 1] + random.normal(0, 0.8 * self.shocks)
        campaign = random.integers(self.units // 10 + 1, size=self.units)
        moves = random.normal(0, self.campaigns / 5, (self.periods, campaign.max() + 1))
        moves[0] *= 5
        jump = random.choice([2.5, -6, 0], self.units, p=[self.wild, self.wild, 1 - 2 * self.wild])
        log_odds = (
            logit(self.rate)
            + random.normal(0, self.spread, self.units)
            + random.normal(0, self.drift, shape).cumsum(axis=0)
            + random.normal(0, self.jitter, shape)
            + shock
            + self.cycle * np.sin(2 * np.pi * time / (24 if self.period == "hour" else 7))
            - self.wear * np.log1p(age.clip(0))
            + jump * (time >= random.integers(-self.periods, self.periods, self.units))
            + moves.cumsum(axis=0)[:, campaign]
        )
        traffic = (
            self.size * random.lognormal(0, self.size_spread, self.units) * random.gamma(4, 1 / 4, shape)
        )
        trials = random.poisson(traffic * (age >= 0) * (np.exp(-age / self.life) if self.life else 1))
        period, unit = shown = np.nonzero(trials)
        truth = expit(log_odds[shown])
        cells = {"unit": unit, "period": period, "trials": trials[shown], "truth": truth}
        return pd.DataFrame(cells).assign(
            successes=random.binomial(trials[shown], truth), campaign=campaign[unit]
        )


SCENARIOS = {
    "no drift": Scenario(),
    "no drift, rare events": Scenario(rate=0.002, units=4000),
    "no drift, high rates": Scenario(rate=0.9),
    "no drift, few periods": Scenario(periods=6),
    "no drift, few units": Scenario(units=40),
    "slow drift": Scenario(drift=0.05),
    "large display ads": Scenario(
        units=500, rate=0.003, size=20_000, drift=0.1, jitter=0.1, wear=0.2, life=20
    ),
    "hourly wear-out": Scenario(
        period="hour", periods=120, size=500, wear=0.5, life=6, drift=0.08, cycle=0.2
    ),
    "shared shocks": Scenario(rate=0.2, shocks=0.6, drift=0.02, periods=100, units=800),
    "weekday pattern": Scenario(cycle=0.4, drift=0.03),
    "wild and dead ads": Scenario(wild=0.03, drift=0.02),
    "drifting campaigns": Scenario(campaigns=0.5, spread=0.3, size=10),
}
