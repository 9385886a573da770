"""What in the counts needs a person's attention."""

from datetime import date

import numpy as np
from scipy.special import expit, logit, stdtrit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import counted
from binshrink_spark.corrections.delay_review import curve_warnings
from binshrink_spark.forecasting.common.incidents import FALSE_ALARM
from binshrink_spark.forecasting.input.periods import EDGE, MIN_PERIODS, Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.stops import COLLAPSE
from binshrink_spark.forecasting.panel.cases import MONTH
from binshrink_spark.forecasting.review import level_alerts
from binshrink_spark.forecasting.review.level_alerts import NAMED_RUNS, described

LEAST_SAG = 0.05  # in log odds
SAG_PERIODS, BASELINE_PERIODS = 7, 28
LEAST_EXPECTED = 10  # successes, for a unit to have lost them
LOST_SHARE = 0.03  # of all the successes that were expected
# The periods that may be missing before the run date. Hours are counted up to its midnight.
MAX_MISSING = {"hour": 48, "day": 2, "week": 1, "month": 1, "year": 1}
LATE_ADVICE = "If successes arrive some time after their trials, name that time with --success-time."


def warnings(sample: Sample, last_share: float) -> list[str]:
    """`last_share` is how much of the last period the times span."""
    return [
        *_incidents(sample),
        *_new_level(sample),
        *level_alerts.warnings(sample),
        *(_sag(sample) or _shortfall(sample)),
        *_collapses(sample),
        *(curve_warnings(sample.common.delay, sample.calendar.scale) if sample.common.delay else ()),
        *sample.calendar.warnings(last_share),
    ]


def stop_reasons(sample: Sample, run_date: date | None) -> list[str]:
    """The reasons for which the guard stops a night. Without the guard, they are warnings."""
    stale = _staleness(sample.calendar, run_date) if run_date else []
    return [*_ongoing_incident(sample), *level_alerts.stop_reasons(sample), *stale]


def incident_periods(sample: Sample) -> tuple[str | int, ...]:
    """Those with an incident of all units, or of some."""
    return tuple(map(sample.calendar.label, sorted({index for run in _all_runs(sample) for index in run})))


def latest_incident(sample: Sample) -> list[str | int]:
    """Its first and its last period, if there is one."""
    return [sample.calendar.label(index) for run in _all_runs(sample)[-1:] for index in run[[0, -1]]]


def _all_runs(sample: Sample) -> list[Array]:
    of_levels = (np.array(fault.periods) for fault in sample.common.level_incidents.faults)
    return sorted([*_runs(sample), *of_levels], key=lambda run: run[-1])


def _runs(sample: Sample) -> list[Array]:
    """The incidents' period indexes, with adjacent ones together."""
    indexes = np.flatnonzero(sample.common.incidents)
    return np.split(indexes, np.flatnonzero(np.diff(indexes) > 1) + 1) if len(indexes) else []


def _ratio(sample: Sample, run: Array) -> float:
    """The common rate in these incidents, over the one that was expected."""
    trials = sample.calendar.trials[run]
    return float(trials @ sample.common.observed[run] / (trials @ sample.common.realised[run]))


def _described(sample: Sample, run: Array) -> str:
    return described(tuple(map(sample.calendar.label, run)), _ratio(sample, run))


def _incidents(sample: Sample) -> list[str]:
    runs = _runs(sample)
    if not runs:
        return []
    noun, count = sample.calendar.noun, sum(map(len, runs))
    earlier = f", and {counted(sum(map(len, runs[:-NAMED_RUNS])), f'earlier {noun}')}" * (
        len(runs) > NAMED_RUNS
    )
    return [
        f"{counted(count, f'{noun} is an incident', f'{noun}s are incidents')}, far from any usual rate, "
        "and left out of the fit: "
        f"{'; '.join(_described(sample, run) for run in runs[-NAMED_RUNS:])}{earlier}."
    ]


def _ongoing_incident(sample: Sample) -> list[str]:
    calendar = sample.calendar
    if not sample.common.incidents[calendar.last_full]:
        return []
    [run] = (run for run in _runs(sample) if calendar.last_full in run)
    late = f" {LATE_ADVICE}" * (_ratio(sample, run) < 1 and not sample.delayed)
    return [
        f"The input ends in an incident: {_described(sample, run)}. The forecast takes it for a fault in the "
        f"data, and keeps the earlier level. If the change is real, it becomes the new level after "
        f"{counted(calendar.lasting, calendar.noun)}; to follow it sooner, leave out the earlier "
        f"{calendar.noun}s with --where.{late}"
    ]


def _new_level(sample: Sample) -> list[str]:
    calendar, forecast = sample.calendar, sample.common.forecast
    return [
        f"The common rate moved from {forecast[start]:.3g} to about {forecast[-1]:.3g} in {calendar.noun} "
        f"{calendar.label(start)}. The change has lasted, so the forecast takes it for the new level."
        for start in sample.common.changes[-1:]
        if len(calendar) - start < 2 * calendar.lasting
    ]


def _shortfall(sample: Sample) -> list[str]:
    text = (
        f"The last {sample.calendar.noun}s fall short of the earlier ones, the latest by about "
        f"{-np.expm1(-sample.common.shortfall):.0%}, as if some of their successes were still to come. The "
        f"forecast follows the fall, and its intervals reach the earlier level. {LATE_ADVICE}"
    )
    return [text] if sample.common.shortfall else []


def _sag(sample: Sample) -> list[str]:
    """A drop in the last periods that is too small for an incident, but well beyond the usual surprises.

    The pooled rate must show it too, since units that won traffic by luck fall short of their past as well.
    """
    calendar, common = sample.calendar, sample.common
    usual = sample.usual_periods(len(calendar))
    usual = usual[(usual >= max(common.changes, default=0)) & (common.information[usual] > 1)]
    recent = min(SAG_PERIODS, len(usual) // 3)
    if len(usual) - recent < MIN_PERIODS:
        return []
    log_odds = logit(common.observed.clip(EDGE, 1 - EDGE)).clip(logit(common.realised) - 2)
    pattern = np.log(common.pattern[calendar.periods % len(common.pattern)])
    log_odds, pooled = log_odds - pattern, logit(calendar.pooled) - pattern
    baseline = usual[:-recent][-BASELINE_PERIODS:]
    level, spread = log_odds[baseline].mean(), log_odds[baseline].var(ddof=1)
    shocks = max(spread - np.mean(1 / common.information[baseline]), 0)
    for last in (usual[-min(3, recent) :], usual[-1:]):
        drop = level - np.average(log_odds[last], weights=common.information[last])
        error = np.sqrt(shocks + spread / len(baseline) + 1 / common.information[last].sum())
        if (
            drop > max(LEAST_SAG, error * stdtrit(len(baseline) + 1, 1 - FALSE_ALARM))
            and level - log_odds[last[-1]] > drop / 2
            and pooled[baseline[-recent:]].mean() - pooled[last].mean() > drop / 2
        ):
            span = calendar.noun if len(last) == 1 else f"{len(last)} {calendar.noun}s"
            return [
                f"The common rate of the last {span}, up to {calendar.label(last[-1])}, is "
                f"{-np.expm1(-drop):.0%} below its earlier level, which is well beyond its usual moves. The "
                "forecast may follow it, so check that the counts are "
                f"complete.{f' {LATE_ADVICE}' * (not sample.delayed)}"
            ]
    return []


def _collapses(sample: Sample) -> list[str]:
    """Tracking may fail for some units only, which moves the common rate too little to tell."""
    cases, _ = sample.latest(BASELINE_PERIODS)
    successes, failures = cases.decayed_counts[:, MONTH].T + 2
    rate = expit(logit(sample.common.forecast[cases.period_index]) + np.log(successes / failures))
    expected, index = cases.trials * rate * (cases.idle > 0), cases.period_index - cases.period_index[0]
    is_lost = (cases.successes < COLLAPSE * expected) & (expected > LEAST_EXPECTED)
    shares = divide(*(np.bincount(index, cases.weight * expected * rows) for rows in (is_lost, 1)))
    if len(shares) <= MIN_PERIODS or shares[-1] < max(
        LOST_SHARE, 2 * shares[: -min(SAG_PERIODS, len(shares) // 2)].max()
    ):
        return []
    units = round(cases.weight[is_lost & (index == index[-1])].sum())
    return [
        f"In {sample.calendar.noun} {sample.calendar.label(cases.period_index[-1])}, at least "
        f"{counted(units, 'unit')} that should have brought {shares[-1]:.0%} of the successes brought next "
        "to none. Their forecasts may follow that, so check that their successes are still being recorded. "
        "If they share a platform or a tag, name its column with --covariate."
    ]


def _staleness(calendar: Calendar, run_date: date) -> list[str]:
    """Whole numbers have no dates, and so cannot be stale. A few rows dated ahead do not freshen the rest."""
    if calendar.period is None:
        return []
    missing = np.arange(calendar.periods[calendar.last_full] + 1, calendar.scale.number_of(run_date))
    step = np.median(np.diff(calendar.periods))
    due = np.sum(~calendar.is_never_active(missing)) if step < 2 else len(missing) - step + 1
    if due <= MAX_MISSING[calendar.period]:
        return []
    return [
        f"The input is stale: its counts end with {calendar.label(calendar.last_full)}, and "
        f"{counted(len(missing), calendar.noun)} are missing before the run date, {run_date}. Check the job "
        "that fills the input. To forecast a past period on purpose, give its date as --run-date."
    ]
