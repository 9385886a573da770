"""Simulated panels with known rates, and `forecast`'s mathematics on a pandas frame, without Spark.

A panel has the columns unit, period (whole numbers), successes and trials, and perhaps covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from binshrink_spark.forecasting import levels
from binshrink_spark.forecasting.cases import next_cases
from binshrink_spark.forecasting.fit import take_sample
from binshrink_spark.forecasting.histories import Histories
from binshrink_spark.forecasting.periods import Calendar
from binshrink_spark.io.times.scale import TimeScale


class LocalPanel:
    def __init__(self, cells: pd.DataFrame, period=None, covariates: Sequence[str] = ()):
        sums = cells[cells.trials > 0].groupby("period")[["successes", "trials"]].sum()
        self.calendar = Calendar(TimeScale(period), sums.index.to_numpy(), *sums.to_numpy(float).T)
        cells = cells.sort_values(["unit", "period"])
        lengths = cells.groupby("unit").size()
        self.units = lengths.index
        self.histories = Histories(
            lengths.to_numpy(),
            _hashed(self.units),
            (np.searchsorted(self.calendar.periods, cells.period, "right") - 1).clip(0),
            cells.successes.to_numpy(float),
            cells.trials.to_numpy(float),
            tuple(
                cells[name].to_numpy(float) if cells[name].dtype.kind == "f" else _hashed(cells[name])
                for name in covariates
            ),
        )

    def totals(self, *measures):
        return [measure(self.histories) for measure in measures]

    def level_sums(self, cases, common):
        if not self.histories.categories:
            return []
        found = []
        for category, changes in levels.level_changes(self.histories, common).groupby("category"):
            changes = changes.sort_values("slot")
            running = changes.groupby("level")[levels.CHANGES].cumsum().join(changes[["level", "slot"]])

            def before(wanted, slots, running=running):
                asked = pd.DataFrame({"level": wanted, "slot": slots - 1}).sort_values("slot")
                rows = pd.merge_asof(asked, running.assign(last=running.slot), on="slot", by="level")
                return rows.set_axis(asked.index).sort_index().fillna(0)

            wanted = cases.levels[:, category]
            now = before(wanted, cases.period_index)
            last = now["last"].to_numpy(np.int64)
            sums = {
                name: now[change] - (before(wanted, last - span + 1)[change] if span else 0)
                for name, (change, span) in levels.SUMS.items()
            }
            found.append(pd.DataFrame(sums))
        return found

    def forecast(self) -> pd.DataFrame:
        """A row a unit."""
        self.forecaster = forecaster = take_sample(self, self.calendar).fit_before(len(self.calendar))
        cases = next_cases(self.histories, self.calendar, forecaster.common)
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
