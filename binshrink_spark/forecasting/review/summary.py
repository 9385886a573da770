"""The summary of `forecast`: its backtest, and what it learned, in figures and in words."""

from dataclasses import dataclass, field, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.summary import NAMES_UNITS, Summary
from binshrink_spark.corrections.delay_review import Delay
from binshrink_spark.corrections.visitors import VisitorSummary
from binshrink_spark.decisions.best import Winners
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.forecasting.input.periods import WEEKDAYS, Calendar
from binshrink_spark.forecasting.model.chain import Chain
from binshrink_spark.forecasting.model.features import CaseFeatures
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import HALF_LIVES, RECENT, SPAN_ENDS, Cases
from binshrink_spark.forecasting.review.backtest import Score
from binshrink_spark.forecasting.review.latest import LastPeriod
from binshrink_spark.forecasting.review.level_alerts import IncidentOfLevel
from binshrink_spark.forecasting.review.realised import Realised
from binshrink_spark.forecasting.review.steps import Step
from binshrink_spark.values.summary import ValueSummary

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
class ForecastValues(ValueSummary):
    half_life: float | None  # at which a unit's amounts decay; None where they do not
    common_factor: float  # by which all values allow for a recent move of all amounts
    moves: float  # the standard deviation of the next period's log value per success about the model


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
    last_period: LastPeriod
    backtest_periods: int
    backtest: dict[str, Score]
    error_removed: float | None
    memory: dict[str, Memory]
    common: Common
    learned: tuple[str, ...]
    incidents: tuple[str | int, ...] = ()  # the periods with one, of all units or of some
    incidents_by_level: tuple[IncidentOfLevel, ...] = field(default=(), metadata=NAMES_UNITS)
    realised: Realised | None = None
    delay: Delay | None = None
    dispersion: float = 1.0  # the variance of fractional successes over that of whole ones
    threshold: float | str | None = None
    calls: Calls | None = None
    winners: Winners | None = None  # in the next period
    visitors: VisitorSummary | None = None
    adjusted_for: tuple[str, ...] = ()  # if there are any, the calls and the winners are by `adjusted`
    value: ForecastValues | None = None
    horizon: tuple[Step, ...] = ()  # under --horizon; the fields above are for its first step


def weights_by_age(sample: Sample, forecaster: Forecaster) -> dict[str, tuple[float, Array]]:
    """For each band, its trials per period, and the weight on each past period under even traffic."""
    calendar = sample.calendar
    cases, level_sums = sample.latest(7)
    traffic = cases.traffic[:, RECENT]
    order = np.argsort(traffic, kind="stable")
    order = order[cases.idle[order] > 0] if cases.idle.any() else order
    share = np.cumsum(cases.weight[order]) / cases.weight[order].sum()
    found = {}
    for name, ends in BANDS.items():
        low, high = np.searchsorted(share, ends).clip(max=len(order) - 1)
        rows = order[low : high + 1]
        band = cases[rows]
        lived = int(np.clip(round(np.average(band.age, weights=band.weight)), 1, len(calendar)))
        weights = np.zeros(lived)
        if forecaster.learned:
            features = forecaster.features(band, [sums.iloc[rows] for sums in level_sums])
            weights += forecaster.learned_share * _chain_weights(
                forecaster.learned.chain, features, band.weight, lived
            )
        if forecaster.learned_share < 1:
            weights += (1 - forecaster.learned_share) * _span_weights(
                forecaster, band[:: 1 + len(band) // 8], lived
            )
        found[name] = float(np.average(band.trials, weights=band.weight)), weights
    return found


def _chain_weights(chain: Chain, features: CaseFeatures, case_weights: Array, lived: int) -> Array:
    weights = chain.caps[:, None] * chain.trace(features).shrinkage_weights
    kept_by_later = np.cumprod(np.vstack([1 - weights[1:], np.ones(len(case_weights))])[::-1], axis=0)[::-1]
    decay = 0.5 ** (np.arange(lived) / HALF_LIVES[:, None])
    return np.average(weights * kept_by_later, axis=1, weights=case_weights) @ (
        decay / decay.sum(axis=1, keepdims=True)
    )


def _span_weights(forecaster: Forecaster, cases: Cases, lived: int) -> Array:
    """The simple model's weights: how far its forecast moves with the rate of each span."""
    spans, count = cases.scaled(forecaster.dispersion.value).spans.astype(float), len(SPAN_ENDS)
    common = forecaster.common.forecast[cases.period_index]
    rate, _ = forecaster.simple(spans, common)
    odds = np.stack([1 - common, common], 1)[:, None]
    trials = (spans[:, :, :2] / odds).sum(axis=2)
    step = 0.01 * rate * (1 - rate)
    moved = np.repeat(spans[None], count + 1, axis=0)
    rates = rate[:, None] + np.eye(count + 1, count)[:, None] * step[:, None]
    moved[..., :2] = np.stack([trials * rates, trials * (1 - rates)], -1) * odds
    found = forecaster.simple(moved.reshape(-1, count, 3), np.tile(common, count + 1))[0].reshape(
        count + 1, -1
    )
    by_span = ((found[:-1] - found[-1]) / step).mean(axis=1).clip(0)
    span = np.searchsorted(SPAN_ENDS, np.arange(lived), "right") - 1
    return by_span[span] / np.bincount(span)[span]


def delay_of(sample: Sample) -> Delay | None:
    calendar, delay = sample.calendar, sample.common.delay
    if delay is None:
        return Delay(calendar.label(len(calendar) - 1), (1.0,), 0.0) if sample.delayed else None
    found = Delay.of(delay, calendar.scale)
    discount = max(calendar.successes.sum() / delay.triangle.sum(), 1)  # that of repeat visitors
    return replace(found, still_expected=float(found.still_expected * discount))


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
    simple = (
        "Each rate is followed by a simple model, which uses no covariates. The panel is too small for the "
        "learned model to do better."
    )
    return (
        *[simple] * (forecaster.learned is None),
        own,
        shares,
        " ".join([*shared, *_pattern(forecaster.calendar, forecaster.common.pattern)]),
    )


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
