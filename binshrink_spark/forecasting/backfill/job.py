"""`backfill`, from its input to its outcome."""

from dataclasses import replace

import pandas as pd

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import coalesce, col, row_count
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import output_names
from binshrink_spark.engine.output import output_of
from binshrink_spark.forecasting.backfill.options import BackfillOptions
from binshrink_spark.forecasting.backfill.refits import refit, stages
from binshrink_spark.forecasting.backfill.report import BackfillSummary, review
from binshrink_spark.forecasting.backfill.scoring import PointInTimeScorer, backfill_rows
from binshrink_spark.forecasting.corrected.panel import Corrected, corrected
from binshrink_spark.forecasting.horizon.later_steps import fit_later_steps
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.job import objections, read_panel, sample_of, warnings
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import STEP, UnitScorer
from binshrink_spark.forecasting.panel.units import beginning
from binshrink_spark.forecasting.review.alerts import latest_incident
from binshrink_spark.forecasting.review.level_alerts import incidents_of_levels
from binshrink_spark.forecasting.value.fit import past_value_scorers, value_scorer
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.outcome import Job, Outcome

MAX_PERIODS = 2000  # the common rate, as it stood before each period, takes their square in memory


def compute(data: Data, options: BackfillOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    uncorrected = read_panel(data, options.for_forecast(), job, whole_history=True)
    correction = corrected(uncorrected)
    panel = correction.panel
    calendar, size = replace(panel.census.every_period, horizon=panel.calendar.horizon), panel.size
    following = int(panel.calendar.times[-1])
    start = _start(options.start, calendar, following)

    job.progress("Fitting the forecast for the next period")
    sample = sample_of(panel)
    [present] = _scorers(correction, {len(panel.calendar): sample.fit_before(len(panel.calendar))}).values()
    present = replace(present, value=value_scorer(panel, present.forecaster) if options.value else None)
    cautions, reasons = warnings(panel, sample), objections(sample, panel.rows.options)
    incident, by_level = latest_incident(sample), incidents_of_levels(sample)
    del sample  # the next samples take as much memory again

    job.progress("Fitting the forecasts for earlier periods")
    scorer = PointInTimeScorer(calendar, start, following, range(0), {}, present)
    all_rows, refits = _rows(panel, replace(uncorrected, calendar=calendar), scorer)

    job.progress("Forecasting every period")
    rows, (names, values) = all_rows.keep(), zip(*panel.rows.shown, strict=True)
    own = [*scorer.names, *[STEP] * bool(options.horizon)]
    given, renamed = output_names(names, ["forecast_for", *own])
    shown, counts = list(zip(given, values, strict=True)), given[-2:]
    shown.insert(-2, ("forecast_for", col("forecast_for")))
    estimates, _ = output_of(rows, shown, counts, {name: col(name) for name in own})
    by_period = _sums_by_period(rows)
    label = calendar.scale.label
    summary = BackfillSummary(
        units=size.units,
        periods=by_period.index.nunique(),
        rows=int(by_period.rows.sum()),
        period=calendar.period,
        time_zone=calendar.period and calendar.scale.zone,
        start=label(by_period.index[0]),
        forecast_for=label(following),
        horizon=options.horizon,
        successes=by_period.y.sum().item(),
        trials=int(by_period.n.sum()),
        rows_without_estimate=int((by_period.rows - by_period.estimates).sum()),
        refits=tuple(calendar.label(origin) for origin in refits),
        incidents_by_level=by_level,
        **correction.figures,
        rows_skipped=sum(size.skipped.values()),
        skipped_by_reason=size.skipped,
    )
    return Outcome(
        estimates,
        summary,
        lambda final: correction.reviewed(review(final, by_period[by_period[STEP] == 1], calendar)),
        [panel.rows.source],
        size.units,
        size.successes / size.trials,
        tables=correction.tables,
        totals=dict(zip(counts, (summary.successes, summary.trials), strict=True)),
        rows=summary.rows,
        objections=reasons,
        incident=incident,
    ).warned([*present.forecaster.dispersion.warnings, *cautions, *correction.warnings, *renamed])


def _rows(panel: Panel, past: Panel, scorer: PointInTimeScorer) -> tuple[Frame, list[int]]:
    """All rows, and the origins of the refits. `past` is not corrected, and `scorer` has only the present."""
    calendar = past.calendar
    first = int(calendar.periods.searchsorted(scorer.start - calendar.horizon + 1))
    if not panel.corrections:
        scorers = _refitted(Corrected(past), range(first, len(calendar)))
        scorer = replace(scorer, served=range(len(calendar)), past=scorers)
        return backfill_rows(panel, past, scorer), list(scorers)
    # A new fit of the corrections changes every earlier count, so each stage has a panel of its own.
    rows, refits = backfill_rows(panel, past, scorer), list[int]()
    for served in stages(first, len(calendar)):
        try:
            stage, scorers = _stage(
                beginning(past, calendar.periods[served[-1]] + calendar.horizon), served, first
            )
        except InputError:  # so short a history cannot show the delays
            stage, scorers = _stage(past, served, first)
        own = replace(scorer, calendar=stage.calendar, served=served, past=scorers, present=None)
        rows, refits = rows.union(backfill_rows(stage, stage, own)), [*refits, *scorers]
    return rows, refits


def _stage(panel: Panel, served: range, first: int) -> tuple[Panel, dict[int, UnitScorer]]:
    """The panel with the corrections that were known when the stage began, and its scorers."""
    correction = corrected(panel, int(panel.calendar.periods[served.start]))
    return correction.panel, _refitted(correction, range(max(first, served.start), served.stop))


def _refitted(correction: Corrected, served: range) -> dict[int, UnitScorer]:
    """The scorer of each origin in the schedule."""
    forecasters = refit(correction.panel, served)
    scorers = _scorers(correction, forecasters)
    if not correction.panel.rows.amounts:
        return scorers
    values = past_value_scorers(correction.panel, forecasters)
    return {
        origin: replace(scorers[origin], value=value) for origin, value in zip(scorers, values, strict=True)
    }


def _scorers(correction: Corrected, forecasters: dict[int, Forecaster]) -> dict[int, UnitScorer]:
    """By origin, each from the periods before it alone."""
    panel = correction.panel
    later = (
        fit_later_steps(panel, forecasters)[0] if panel.calendar.horizon > 1 else [None] * len(forecasters)
    )
    return {
        origin: replace(correction.scorer(forecaster), later=steps)
        for (origin, forecaster), steps in zip(forecasters.items(), later, strict=True)
    }


def _start(given: str | None, calendar: Calendar, following: int) -> int:
    """The first period to write."""
    if len(calendar) > MAX_PERIODS:
        raise InputError(
            f"The input has {counted(len(calendar), calendar.noun)}, and a backfill takes at most "
            f"{MAX_PERIODS:,}. Choose a longer --period, or leave the oldest rows out with --where."
        )
    try:
        start = int(calendar.periods[0]) if given is None else calendar.scale.number_of(given)
    except InputError as error:
        raise InputError(f"--start cannot be read. {error}") from None
    if not calendar.periods[0] <= start <= following:
        raise InputError(
            f"--start {given} lies outside the data. Give a {calendar.noun} from {calendar.label(0)} to "
            f"{calendar.scale.label(following)}, or leave it out to fill them all."
        )
    return start


def _sums_by_period(rows: Frame) -> pd.DataFrame:
    sums = {
        "rows": row_count(),
        "estimates": col("estimate").count(),
        **{name: col(name).sum() for name in ("y", "n")},
        "expected": coalesce((col("n") * col("estimate")).sum(), 0.0),
    }
    return rows.aggregate(["period", STEP], sums).collect().to_pandas().set_index("period").sort_index()
