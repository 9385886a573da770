"""`forecast`, from its input to its outcome."""

from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.decisions.calls import CALLS, Calls, histogram
from binshrink_spark.engine import batches
from binshrink_spark.engine.passes import reduce_to_sums
from binshrink_spark.forecasting.backtest import Backtest
from binshrink_spark.forecasting.fit import Sample, take_sample
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.forecasting.report import Example, Findings, review
from binshrink_spark.forecasting.rule import Rule
from binshrink_spark.forecasting.spark.panel import SparkPanel
from binshrink_spark.forecasting.spark.units import Units, prepare_units
from binshrink_spark.forecasting.summary import (
    ForecastSummary,
    common_of,
    in_words,
    memory_of,
    weights_by_age,
)
from binshrink_spark.io.output import Output
from binshrink_spark.io.reading import read
from binshrink_spark.io.source import Source
from binshrink_spark.runs.outcome import Job, Outcome

EXAMPLE_SIZES = (1, 0.97, 0.8, 0.4)  # shares of the sample's last cases, by recent trials


def compute(data: Any, options: ForecastOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = read(data, options, job.spark)
    units = prepare_units(source, options, job.cache)
    options, calendar, panel = units.options, units.calendar, SparkPanel(units, job.cache)
    job.progress("Finding what all units share")
    sample = take_sample(panel, calendar)
    if len(np.unique(sample.cases.slot)) < len(calendar):
        raise InputError(
            "Some periods hold only units that were skipped. Leave those units out with --where."
        )
    job.progress("Backtesting")
    backtest = Backtest.run(sample)
    job.progress("Fitting")
    rule = sample.rule_before(len(calendar))

    frame = units.frame
    if isinstance(options.threshold, float):
        frame = frame.withColumn("threshold", F.lit(options.threshold))
    frame = panel.scored(frame, rule, options.level, options.threshold is not None)
    frame, calls = frame.drop(*panel.arrays), None
    if options.false_discovery:
        frame, calls = _with_calls(job.cache.keep(frame), options.false_discovery)
    counts = {options.successes: "y", options.trials or "trials": "n"}
    shown = [(name, source.column(name)) for name in options.unit]
    shown += [(name, F.col(count)) for name, count in counts.items()]
    names = ["estimate", "lower", "upper", "prediction", "chance_above", "call"]
    own = {"raw_rate": F.try_divide("y", "n")} | {
        name: F.col(name) for name in names if name in frame.columns
    }
    estimates, renamed = Output.of(frame, shown, counts, own)

    weights = weights_by_age(sample, rule)
    memory, common = {band: memory_of(*found) for band, found in weights.items()}, common_of(rule)
    summary = ForecastSummary(
        units=units.count,
        periods=units.periods,
        period=calendar.period,
        time_zone=calendar.period and "UTC",
        forecast_for=calendar.label(len(calendar)),
        successes=units.successes,
        trials=units.trials,
        pooled_rate=units.successes / units.trials,
        backtest_periods=backtest.periods,
        backtest={method: backtest.score(method) for method in backtest.forecasts},
        error_removed=backtest.error_removed(),
        memory=memory,
        common=common,
        learned=in_words(memory, common, rule),
        threshold=options.threshold,
        calls=calls,
        rows_skipped=sum(units.skipped.values()),
        skipped_by_reason=units.skipped,
    )
    findings = Findings(rule, backtest, weights, _examples(panel, sample, rule, source))
    return Outcome(
        estimates,
        summary,
        partial(review, findings),
        [source],
        units.count,
        summary.pooled_rate,
        totals=dict(zip(counts, (units.successes, units.trials), strict=True)),
    ).warned([*calendar.warnings(units.last_share), *_warnings(units), *renamed])


def _warnings(units: Units) -> list[str]:
    cautions = [
        (units.successes == 0, "There are no successes."),
        (units.successes == units.trials, "There are no failures."),
        (
            units.late,
            f"{counted(units.late, 'unit has', 'units have')} a period with more successes than trials. "
            "The fit adds the missing trials, so it runs a little low. Date each success by its trial.",
        ),
    ]
    return [text for applies, text in cautions if applies]


def _with_calls(frame: DataFrame, false_discovery: float) -> tuple[DataFrame, Calls]:
    chance = F.col("chance_above")
    sums = reduce_to_sums(frame.select(chance), lambda table: {"all": histogram(batches.numbers(table[0]))})
    calls = Calls.of(sums["all"], false_discovery)
    side = F.when(chance > 0.5, CALLS[1]).otherwise(CALLS[-1])
    return frame.withColumn("call", F.when(F.least(chance, 1 - chance) < calls.cut, side)), calls


def _examples(panel: SparkPanel, sample: Sample, rule: Rule, source: Source) -> list[Example]:
    cases, _ = sample.part(len(sample.calendar) - 1, len(sample.calendar))
    by_size = cases.draw[np.argsort(cases.window.sum(axis=1), kind="stable")]
    draws = [int(by_size[int(share * (len(by_size) - 1))]) for share in EXAMPLE_SIZES]
    options = panel.units.options
    chosen = panel.scored(panel.units.frame.where(F.col("draw").isin(draws)), rule, options.level, False)
    key = F.concat_ws(", ", *(F.coalesce(source.text(name), F.lit("(null)")) for name in options.unit))
    rows = chosen.select(key, "periods", "successes", "trials", "estimate", "lower", "upper").collect()
    examples = [
        Example(
            row[0],
            np.array(row.periods),
            np.array(row.successes),
            np.array(row.trials),
            row.estimate,
            row.lower,
            row.upper,
        )
        for row in rows
    ]
    return sorted(examples, key=lambda example: (-example.trials.sum(), example.key))
