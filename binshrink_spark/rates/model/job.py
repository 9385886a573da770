"""`score`, from a saved model and an input to the outcome."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from binshrink_spark.base.errors import counted
from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.columns.similar_levels import similar_levels
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.times.scoring import refuse_times, require_times
from binshrink_spark.learning.table import UnitSample, total
from binshrink_spark.rates.model.fitted import UNTIMED, Fitted
from binshrink_spark.rates.model.level_tables import LEVEL
from binshrink_spark.rates.options import ScoreOptions, UnitOptions
from binshrink_spark.rates.review.opening import opening_of
from binshrink_spark.rates.review.report import calls_sentence
from binshrink_spark.rates.review.summary import ScoreSummary, output_columns
from binshrink_spark.rates.units.cases import categories_of
from binshrink_spark.rates.units.scoring import scored
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units, form_units
from binshrink_spark.rates.values import with_values
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.runs.review import Review

CASES_SAMPLED = 10_000


def compute(model: Fitted, data: Data, options: ScoreOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    columns = model.columns_for(options)
    # A file's summary rows are recognised by its counts.
    reading = model.reading(options).model_copy(
        update=columns.model_dump(include={"successes", "trials", "unit", "value"})
    )
    source = job.read(_with_durations_as_fitted(model, data), reading)
    source.model_zone, source.keeps_point_zero = model.time_zone, model.keeps_point_zero
    columns = _with_present_times(columns, options, source)
    _check_times(model, columns, source)
    units = form_units(source, columns, options.invalid, model.context_effects, delays=model.delays)
    units.check_history(job)
    cautions = [*units.warnings, *_unseen_levels(model, units)]
    if model.delays and not columns.success_time:
        cautions.append(
            "The model allows for late successes, but these rows do not give their times. Their counts are "
            "taken as complete, which puts recent units too low. Name them with --time and --success-time."
        )
    if model.learner and model.learner.features.uses_size:
        cautions += model.size_warnings(_median_size(units), units.count)
    table = _predicted(model, units)
    rule = model.rule.deciding(units.options, table, units.totals)
    names = output_columns(rule, predicted=bool(model.learner or columns.prediction))
    valued = partial(with_values, units=units, level=rule.level, rule=model.values) if model.values else None
    estimates, renamed, winners, _, values = scored(units, table, rule, names, valued)
    summary = ScoreSummary(
        method=model.method,
        units=units.count,
        threshold=units.options.threshold,
        calls=rule.calls,
        winners=winners,
        value=values.summary if values else None,
        adjusted_for=units.options.adjust_for,
        delay=units.lateness.summary if units.lateness else None,
        rows_skipped=sum(units.skipped.values()),
        skipped_by_reason=units.skipped,
        warnings=(*cautions, *renamed),
    )
    return Outcome(
        estimates,
        summary,
        _review,
        [source],
        units.count,
        units.overall_rate,
        totals=units.column_totals,
        column_options=columns,
        opening=opening_of(estimates, units, summary, rule.level),
    )


def _with_present_times(columns: UnitOptions, options: ScoreOptions, source: Source) -> UnitOptions:
    """Totals have no times, nor has a request to a served model. A column that is named must be there."""
    if options.success_time:
        return columns
    if not (options.time or all(map(source.header.candidates, columns.time))):
        return columns.model_copy(update=UNTIMED)
    if columns.success_time and not source.header.candidates(columns.success_time):
        return columns.model_copy(update={"success_time": None})
    return columns


def _with_durations_as_fitted(model: Fitted, data: Data) -> Data:
    """A duration is read as its days, which would be unseen levels to a model that knows it as text."""
    if not isinstance(data, pd.DataFrame):
        return data
    durations = (name for name, kind in data.dtypes.items() if kind.kind == "m")
    return data.assign(**{x: data[x].map(cell_text) for x in durations if model.types.get(x) == "text"})


def _check_times(model: Fitted, columns: UnitOptions, source: Source) -> None:
    for name in (*columns.covariates, *columns.by, *columns.adjust_for):
        kind = model.types.get(name)
        for spelt in source.header.candidates(name)[:1]:
            if kind in ("time", "date text"):
                require_times(source, spelt)
            elif kind == "integer" and name in columns.covariates and name not in columns.categorical:
                refuse_times(source, spelt)  # a "number" may have been a date


def _unseen_levels(model: Fitted, units: Units) -> list[str]:
    """Judged by the first cases. New rivals are expected to have new levels."""
    if model.learner is None:
        return []
    known = {index: set(levels) for index, levels in model.learner.named_levels.items()}
    learned = {*known, *model.levels} - {*model.learner.whole_levels, units.options.rivals}
    texts = {index: name for index, name in categories_of(units.table.frame).items() if index in learned}
    if not texts:
        return []
    cases, cautions = units.table.frame.select(*texts.values()).first(CASES_SAMPLED).collect(), []
    for index, column in texts.items():
        name, cells = units.options.covariates[index], cases[column].drop_null()
        seen = known.get(index, set())
        if index in model.levels:
            seen = seen | set(model.levels[index].only(pc.unique(cells))[LEVEL].to_pylist())
        unseen = [level for level in cells.to_pylist() if level not in seen]
        if 2 * len(unseen) > len(cells):
            cautions.append(
                f"Most levels of covariate {name!r}, such as {min(unseen)!r}, were not seen in the fit, "
                "and so predict nothing. Check that they are spelt as they were then, or fit the model again."
            )
        elif unseen:
            cautions += similar_levels(name, [*seen, *unseen])
    return cautions


def _predicted(model: Fitted, units: Units) -> CaseTable:
    if model.learner is None:
        return units.table.with_prediction(None)
    table = units.table.with_stored_levels(model.levels)
    if of_new_rows := sorted(model.learner.whole_levels):  # new rivals learn from each other
        correlations = model.learner.features.levels.correlations
        assert correlations is not None
        table = table.with_level_sums(of_new_rows, correlations, None)[0]
    if units.options.rate_false_discovery:  # calls take a scan of their own, before that of the output
        return table.with_prediction(model.learner)
    return table.predicting(model.learner)


def _median_size(units: Units) -> float | None:
    """Of a sample of the units that have trials, with each size rounded up to a whole number."""
    sample = total(units.table.by_unit(), partial(UnitSample.of, CASES_SAMPLED, totals=units.totals))
    sizes = sample.rows(units.totals).size
    return float(np.median(np.ceil(sizes[sizes > 0]))) if sizes.any() else None


def _review(summary: ScoreSummary) -> Review:
    verdict = [
        *calls_sentence(summary),
        f"Scored {counted(summary.units, 'unit')} with the saved {summary.method} model. "
        "Totals add up only on the data that was fitted.",
    ]
    found = Review("Scored units", verdict, summary.calls.metrics if summary.calls else {})
    return summary.value.reviewed(found, summary.units) if summary.value else found
