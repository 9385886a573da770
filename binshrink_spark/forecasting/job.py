"""`forecast`, from its input to its outcome."""

from dataclasses import replace

import numpy as np

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import array, col
from binshrink_spark.corrections.delay_review import undated_warning
from binshrink_spark.forecasting.corrected.panel import corrected
from binshrink_spark.forecasting.horizon.later_steps import fit_later_steps
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.model.fit import Sample, take_sample
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.forecasting.output import forecast_output
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import COUNT_LISTS, UnitScorer
from binshrink_spark.forecasting.panel.units import form_panel
from binshrink_spark.forecasting.review import alerts
from binshrink_spark.forecasting.review.backtest import Backtest
from binshrink_spark.forecasting.review.latest import LastPeriod
from binshrink_spark.forecasting.review.opening import opening_of
from binshrink_spark.forecasting.review.realised import score_published
from binshrink_spark.forecasting.review.report import Example, Findings, review
from binshrink_spark.forecasting.review.steps import backtest_later_steps, steps_of, with_steps
from binshrink_spark.forecasting.review.summary import ForecastSummary
from binshrink_spark.forecasting.review.values import value_summary, with_values
from binshrink_spark.forecasting.value.fit import value_scorer
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.outcome import Job, Outcome

EXAMPLE_SIZES = (1, 0.97, 0.8, 0.4)  # quantiles of the units' recent trials


def compute(data: Data, options: ForecastOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    uncorrected = read_panel(data, options, job)
    correction = corrected(uncorrected)
    panel = correction.panel
    options, calendar, size = panel.rows.options, panel.calendar, panel.size
    job.progress("Finding what all units share")
    sample = sample_of(panel)
    job.progress("Backtesting")
    backtest = Backtest.run(sample)
    job.progress("Fitting")
    scorer = correction.scorer(sample.fit_before(len(calendar)))
    later_scores = {}
    if calendar.horizon > 1:
        job.progress("Looking further ahead")
        forecasters = {backtest.origin: backtest.forecaster, len(calendar): scorer.forecaster}
        (tested, later), of_units = fit_later_steps(panel, forecasters)
        later_scores = backtest_later_steps(backtest, tested, sample, of_units)
        scorer = replace(scorer, later=later)
    if options.value:
        job.progress("Finding what a success is worth")
        scorer = replace(scorer, value=value_scorer(panel, scorer.forecaster))
    estimates, renamed, calls, value_calls, winners = forecast_output(panel, sample, scorer)

    findings = Findings.of(sample, scorer.forecaster, backtest, _examples(panel, sample, scorer))
    realised = score_published(job.history(), estimates.history_names, uncorrected, sample)
    summary = ForecastSummary(
        **findings.figures(),
        **correction.figures,
        units=size.units,
        periods=len(panel.census.calendar),
        time_zone=calendar.period and calendar.scale.zone,
        successes=size.successes,
        trials=size.trials,
        pooled_rate=size.successes / size.trials,
        last_period=LastPeriod.of(uncorrected.calendar, options.run_date),
        threshold=options.threshold,
        calls=calls.get(1),
        winners=winners,
        value=value_summary(options, scorer.value, value_calls.get(1)),
        realised=realised.get(1),
        rows_skipped=sum(size.skipped.values()),
        skipped_by_reason=size.skipped,
    )
    if options.horizon:
        steps = steps_of(calendar, {1: summary.backtest, **later_scores}, calls, value_calls, realised)
        summary = replace(summary, horizon=steps)
    totals = (total * calendar.horizon for total in (size.successes, size.trials))  # each step repeats them
    return Outcome(
        estimates,
        summary,
        lambda final: with_steps(
            with_values(correction.reviewed(review(findings, final)), final), final.horizon, calendar.noun
        ),
        [panel.rows.source],
        size.units,
        summary.pooled_rate,
        tables=correction.tables,
        totals=dict(zip(panel.rows.counts, totals, strict=True)),
        rows=size.units * calendar.horizon,
        objections=objections(sample, options),
        incident=alerts.latest_incident(sample),
        opening=opening_of(estimates, panel, winners),
    ).warned([*warnings(panel, sample), *correction.warnings, *renamed])


def read_panel(data: Data, options: ForecastOptions, job: Job, whole_history: bool = False) -> Panel:
    panel = form_panel(PanelRows.of(job.read(data, options), options), whole_history)
    job.check_columns(panel.units, panel.rows.shown, panel.output_types)
    return panel


def sample_of(panel: Panel) -> Sample:
    sample = take_sample(panel, panel.calendar, delayed=panel.rows.arrivals is not None)
    lost_units = panel.size.skipped != panel.census.skipped
    if lost_units and len(np.unique(sample.cases.period_index)) < len(panel.calendar):
        raise InputError(
            "Some periods hold only units that were skipped. Leave those units out with --where."
        )
    return sample


def objections(sample: Sample, options: ForecastOptions) -> list[str]:
    """Without a guard or a run date of the user's, an old input is no sign of a fault."""
    return alerts.stop_reasons(sample, options.run_date if options.guard or options.has_run_date else None)


def warnings(panel: Panel, sample: Sample) -> list[str]:
    size, undated = panel.size, panel.census.undated
    cautions = [
        (size.successes == 0, "There are no successes."),
        (size.successes == size.trials, "There are no failures."),
        (
            size.with_excess,
            f"{counted(size.with_excess, 'unit has', 'units have')} a period with more successes than "
            "trials. The fit adds the missing trials, so it runs a little low. "
            "Date each success by its trial, and give its own time with --success-time.",
        ),
        (
            undated,
            undated_warning(undated, size.successes, panel.rows.options.success_time, panel.calendar.noun),
        ),
    ]
    return [
        *panel.census.warnings,
        *alerts.warnings(sample, panel.census.last_share),
        *(text for applies, text in cautions if applies),
    ]


def _examples(panel: Panel, sample: Sample, scorer: UnitScorer) -> list[Example]:
    """A few units of different sizes, for the report."""
    cases, _ = sample.latest(1)
    by_size = cases.unit_hash[np.argsort(cases.window.sum(axis=1), kind="stable")]
    hashes = [int(by_size[int(share * (len(by_size) - 1))]) for share in EXAMPLE_SIZES]
    chosen, needed = panel.with_level_sums(panel.units.where(col("unit_hash").is_in(hashes)))
    units = chosen.select(*needed, key=array(*map(panel.rows.source.text, panel.rows.options.unit))).collect()
    names = [
        ", ".join("(null)" if part is None else part for part in key) for key in units["key"].to_pylist()
    ]
    histories = units.select(list(COUNT_LISTS)).to_pandas().to_dict("records")
    intervals = scorer(units)[["estimate", "lower", "upper"]].to_dict("records")
    examples = [
        Example(name, **history, **interval)
        for name, history, interval in zip(names, histories, intervals, strict=True)
    ]
    return sorted(examples, key=lambda example: (-example.trials.sum(), example.key))
