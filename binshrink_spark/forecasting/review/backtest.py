"""The last periods, each forecast from earlier ones by a rule that saw none of them, and by simple rules."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import Cases

MAX_TESTED = 28
REFERENCE = "beta_window"
PRIOR_CASES = 2000
RAW_FLOOR = 0.01  # of the common rate: a raw rate of 0 or 1 would have infinite deviance
UNIT_GROUPS = 200
MEASURABLE = 0.1  # the largest standard error at which a share is stated


@dataclass(frozen=True)
class Score:
    """A method's losses over the reference's."""

    deviance_ratio: float
    deviance_ratio_se: float
    risk_ratio: float
    risk_ratio_se: float


@dataclass(frozen=True, eq=False)
class Backtest:
    cases: Cases
    forecasts: dict[str, Array]
    origin: int  # the first that is tested
    forecaster: Forecaster  # as it was fitted before that

    @classmethod
    def run(cls, sample: Sample) -> "Backtest":
        count = len(sample.calendar)
        usual = sample.usual_periods(count)
        first = usual[-tested_periods(sample)]
        cases, level_sums = sample.part(first, count, with_incidents=False)
        forecaster = sample.fit_before(first)
        forecasts = simple_forecasts(sample, cases) | {"forecast": forecaster(cases, level_sums).estimate}
        return cls(cases, forecasts, first, forecaster)

    @property
    def periods(self) -> int:
        return len(np.unique(self.cases.period_index))

    def score(self, method: str, reference: str = REFERENCE) -> Score:
        y, n, weight = self.cases.successes, self.cases.trials, self.cases.weight
        rates = self.forecasts[method], self.forecasts[reference]
        by_deviance = self._ratio(*(weight * deviance(y, n, rate) for rate in rates))
        return Score(*by_deviance, *self._ratio(*(weight * (y - n * rate) ** 2 / n for rate in rates)))

    def error_removed(self) -> float | None:
        """The share of the window's squared error about the true rates that the forecast removes.

        None where that error is too small beside the binomial noise to be measured.
        """
        y, n, weight = self.cases.successes, self.cases.trials, self.cases.weight * (self.cases.trials >= 2)
        noise = divide(y * (n - y), n * (n - 1))
        own, raw = (weight * ((y - n * self.forecasts[m]) ** 2 / n - noise) for m in ("forecast", "window"))
        ratio, error = self._ratio(own, raw)
        return 1 - ratio if ratio > 0 and error < MEASURABLE else None

    def _ratio(self, losses: Array, reference: Array) -> tuple[float, float]:
        """With a standard error that allows for cases alike by unit and by period."""
        if not reference.sum() > 0:
            return np.nan, np.nan
        ratio = losses.sum() / reference.sum()
        departures = (losses - ratio * reference) / reference.sum()
        by_unit, by_period = (
            np.sum(np.bincount(groups, departures) ** 2) * len(set(groups)) / max(len(set(groups)) - 1, 1)
            for groups in (self.cases.unit_hash % UNIT_GROUPS, self.cases.period_index)
        )
        variance = max(by_unit + by_period - departures @ departures, by_unit, by_period)
        return float(ratio), float(np.sqrt(variance))


def simple_forecasts(sample: Sample, cases: Cases) -> dict[str, Array]:
    """The rivals' rates for these cases, with the reference's prior fitted on the sample."""
    pooled, prior = sample.common.forecast[cases.period_index], np.zeros((len(cases), 2))
    for origin in np.unique(cases.period_index):
        prior[cases.period_index == origin] = beta_window_prior(sample, origin)

    def raw(counts: Array) -> Array:
        rate = divide(counts[:, 0], counts.sum(axis=1), pooled)
        return rate.clip(RAW_FLOOR * pooled, 1 - RAW_FLOOR * (1 - pooled))

    posterior = cases.window + prior
    return {
        "last_period": raw(cases.last),
        "window": raw(cases.window),
        "history": raw(cases.history),
        REFERENCE: (posterior[:, 0] / posterior.sum(axis=1)).clip(EDGE, 1 - EDGE),
    }


def tested_periods(sample: Sample) -> int:
    return int(np.clip(len(sample.usual_periods(len(sample.calendar))) // 3, 1, MAX_TESTED))


def beta_window_prior(sample: Sample, origin: int) -> Array:
    """α and β by maximum likelihood, from the windows of the latest cases before the origin."""
    cases, common, pooled = sample.cases, sample.common, sample.common.forecast[origin]
    rows = np.flatnonzero(
        (cases.period_index < origin) & common.counted[common.version[origin], cases.period_index]
    )
    if not len(rows):
        return np.array([0.5, 0.5])
    latest = int(np.sum(cases.period_index[rows] == cases.period_index[rows[-1]]))
    cases = cases[rows[-max(latest, PRIOR_CASES) :: 1 + latest // (2 * PRIOR_CASES)]].known_at(origin, common)
    counts, weights = (cases.window + cases.outcome).T, cases.weight

    def shapes(point: Array) -> Array:
        return np.exp(point[1]) * expit([point[0], -point[0]])

    def loss(point: Array) -> float:
        prior = shapes(point)
        return float(betaln(*prior) - np.average(betaln(*(counts + prior[:, None])), weights=weights))

    start = np.array([logit(pooled), np.log(4 / (pooled * (1 - pooled)))]).clip(-19, 19)
    settings = {"initial_simplex": start + 0.5 * np.eye(3, 2), "xatol": 0.01, "fatol": 1e-5}
    return shapes(minimize(loss, start, method="Nelder-Mead", bounds=[(-20, 20)] * 2, options=settings).x)
