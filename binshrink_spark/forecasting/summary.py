"""The summary of `forecast`: its backtest, and what it learned, in figures and in words."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.summary import Summary
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.forecasting.backtest import Score
from binshrink_spark.forecasting.cases import HALF_LIVES, RECENT
from binshrink_spark.forecasting.features import CaseFeatures
from binshrink_spark.forecasting.fit import Sample
from binshrink_spark.forecasting.forecaster import Forecaster
from binshrink_spark.forecasting.periods import WEEKDAYS, Calendar

BANDS = {"quiet": (0, 0.25), "typical": (0.25, 0.75), "busy": (0.95, 1)}  # shares of the units, by traffic
SLIGHT = 0.02
DRIFTING = 0.4  # with no drift, half of the weight lies in half of the periods


@dataclass(frozen=True)
class Memory:
    """How the forecast treats units of one size."""

    trials: float  # in a period, lately
    own_share: float  # the weight of a unit's own counts, against the prediction's
    periods: int  # the latest so many hold half of that weight
    history: int  # the periods that such a unit has behind it


@dataclass(frozen=True)
class Common:
    rate: float  # its forecast
    half_life: float | None  # None where it is steady
    cycle: int | None  # the length of its pattern
    shocks: float  # the standard deviation of its log odds about their forecast


@dataclass(frozen=True, kw_only=True)
class ForecastSummary(Summary):
    units: int
    periods: int
    period: str | None  # None where the times are whole numbers
    time_zone: str | None
    forecast_for: str | int
    successes: float
    trials: int
    pooled_rate: float
    backtest_periods: int
    backtest: dict[str, Score]
    error_removed: float | None
    memory: dict[str, Memory]
    common: Common
    learned: tuple[str, ...]
    threshold: float | str | None = None
    calls: Calls | None = None


def weights_by_age(sample: Sample, forecaster: Forecaster) -> dict[str, tuple[float, Array]]:
    """For each band, its trials a period, and the chain's weight on each past period under even traffic."""
    calendar = sample.calendar
    cases, level_sums = sample.latest(7)
    features = CaseFeatures.of(cases, level_sums, calendar, sample.common)
    shrinkage_weights = forecaster.chain.caps[:, None] * forecaster.chain.trace(features).shrinkage_weights
    kept_by_later = np.cumprod(np.vstack([1 - shrinkage_weights[1:], np.ones(len(cases))])[::-1], axis=0)[
        ::-1
    ]
    fading = 0.5 ** ((calendar.periods[-1] - calendar.periods[::-1]) / HALF_LIVES[:, None])
    order = np.argsort(features.traffic[RECENT], kind="stable")
    order = order[cases.idle[order] > 0] if cases.idle.any() else order
    share = np.cumsum(cases.weight[order]) / cases.weight[order].sum()
    found = {}
    for name, ends in BANDS.items():
        low, high = np.searchsorted(share, ends).clip(max=len(order) - 1)
        rows = order[low : high + 1]
        by_link = np.average((shrinkage_weights * kept_by_later)[:, rows], axis=1, weights=cases.weight[rows])
        trials = np.average(cases.trials[rows], weights=cases.weight[rows])
        lived = fading[:, : max(round(np.average(cases.age[rows], weights=cases.weight[rows])), 1)]
        found[name] = float(trials), by_link @ (lived / lived.sum(axis=1, keepdims=True))
    return found


def memory_of(trials: float, weights: Array) -> Memory:
    half = int(np.searchsorted(weights.cumsum(), weights.sum() / 2)) + 1
    return Memory(trials, float(weights.sum()), half, len(weights))


def common_of(forecaster: Forecaster) -> Common:
    common = forecaster.common
    half_life = None if np.isinf(common.smoother.half_life) else float(common.smoother.half_life)
    return Common(float(common.forecast[-1]), half_life, common.smoother.cycle, float(np.sqrt(common.shocks)))


def in_words(memory: dict[str, Memory], common: Common, forecaster: Forecaster) -> tuple[str, ...]:
    noun, typical, busy = forecaster.calendar.noun, memory["typical"], memory["busy"]
    own = f"Little drift was found in units' own rates, so old {noun}s count nearly as new ones do."
    if busy.periods < DRIFTING * busy.history and busy.own_share > SLIGHT:
        own = (
            f"Rates drift, so recent {noun}s count for more: half of the weight on a unit's own counts lies "
            f"in the last {counted(busy.periods, noun)} if it is busy, and the last {typical.periods:,} if "
            "it is typical."
        )
    shares = (
        f"Its own counts make about {typical.own_share:.0%} of a typical unit's forecast and "
        f"{busy.own_share:.0%} of a busy one's; the rest comes from units like it."
    )
    shared = ["The rate that all units share holds a steady level."]
    if common.half_life is not None:
        span = f"{common.half_life:g} {noun}{'s' * (common.half_life != 1)}"
        shared = [f"The rate that all units share moves, and is followed with a half-life of {span}."]
    if common.shocks > SLIGHT:
        shared.append(f"Shocks move its odds by about {np.expm1(common.shocks):.0%} each {noun}.")
    return own, shares, " ".join([*shared, *_pattern(forecaster.calendar, forecaster.common.pattern)])


def _pattern(calendar: Calendar, pattern: Array) -> list[str]:
    """`pattern` has a factor on the odds for each phase."""
    gap = f"{pattern.max() / pattern.min() - 1:.0%} higher"
    if np.ptp(pattern) == 0:
        kind = {"day": "weekday", "hour": "daily"}.get(calendar.noun)
        return [f"No {kind} pattern was found."] if kind else []
    if calendar.period == "day":
        high, low = WEEKDAYS[np.argmax(pattern)], WEEKDAYS[np.argmin(pattern)]
        return [f"It has a weekday pattern: the odds are {gap} on {high}s than on {low}s."]
    return [f"It repeats every {len(pattern)} {calendar.noun}s, with odds {gap} at the peak than at the low."]
