"""`binshrink score`: a saved model applied on Spark."""

import os
from dataclasses import replace
from typing import Any

from binshrink_spark.api.job import Job, Outcome, Result, run_job
from binshrink_spark.api.model.model import Model, load_model
from binshrink_spark.core.errors import counted
from binshrink_spark.core.rates.summary import ScoreSummary, output_columns
from binshrink_spark.options.estimate import ScoreOptions
from binshrink_spark.report.review import Review


def score(model: Model | str | os.PathLike[str], data: Any, /, **options: Any) -> Result:
    parsed = ScoreOptions.parse(options)
    opened = model if isinstance(model, Model) else load_model(model, allow_code=parsed.allow_code)
    inputs = [data] if isinstance(model, Model) else [data, model]
    return run_job("score", parsed, inputs, lambda job: _score(job, opened, data, parsed))


def _score(job: Job, model: Model, data: Any, options: ScoreOptions) -> Outcome:
    from binshrink_spark.spark.io import read
    from binshrink_spark.spark.rates.scoring import median_size, scored
    from binshrink_spark.spark.rates.units import prepare_units

    job.progress("Checking the input")
    source = read(data, options, job.spark)
    units = prepare_units(source, model._columns_for(options), options.invalid, job.cache)
    table, learner, cautions = units.table, model._learner, list(units.warnings)
    if learner is None:
        table = table.by_unit()
    else:
        if learner.features.uses_size:
            cautions += model._size_warnings(median_size(table.by_unit()), units.count)
        levels = {index: levels.on_spark(job.spark) for index, levels in model._levels.items()}
        table = replace(table, levels=levels).predicting(learner.predict)
    names = output_columns(model._rule, predicted=bool(learner or units.options.prediction))
    estimates, renamed = scored(table, model._rule, units, names)
    summary = ScoreSummary(
        method=model.method,
        units=units.count,
        rows_skipped=sum(units.skipped.values()),
        skipped_by_reason=units.skipped,
        warnings=(*cautions, *renamed),
    )
    return Outcome(estimates, summary, _review, [source], units.count, units.overall_rate)


def _review(summary: ScoreSummary) -> Review:
    verdict = [
        f"Scored {counted(summary.units, 'unit')} with the saved {summary.method} model.",
        "Totals add up only on the data that was fitted.",
    ]
    return Review("Scored units", verdict, {})
