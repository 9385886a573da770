"""`binshrink validate` and `bs.validate`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from binshrink_spark.api.estimate import recipe_of
from binshrink_spark.api.job import Job, Outcome, Result, documented_by, run_job
from binshrink_spark.core.memory import MemoryTable
from binshrink_spark.core.rows import Table, Totals
from binshrink_spark.core.validation.compare import Plan, compare
from binshrink_spark.core.validation.thinning import Thinning
from binshrink_spark.options.validate import ValidateOptions
from binshrink_spark.report.validation import review
from binshrink_spark.spark.io import read
from binshrink_spark.spark.rates.sampling import SAMPLE_CASES
from binshrink_spark.spark.rates.table import SparkTable
from binshrink_spark.spark.rates.units import prepare_units
from binshrink_spark.spark.session import job_cache
from binshrink_spark.spark.validation import ranking, training_part


@documented_by(ValidateOptions)
def validate(data: Any, /, **options: Any) -> Result:
    """Hold out some of each unit's trials, fit twelve methods on the rest, and rank them by their error.

    `data` is a Spark or pandas DataFrame, a path, or "table:NAME". The result's `estimates` has a row a
    method, best first, and `tables["surface"]` has SURE and the holdout error over a grid of λ.
    """
    parsed = ValidateOptions.parse(options)
    return run_job("validate", parsed, [data], partial(_validate, data, parsed))


def _validate(data: Any, options: ValidateOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = read(data, options, job.spark)
    units = prepare_units(source, options, options.invalid, job.cache)
    table = _nearest(units.table)
    plan = Plan(recipe_of(options, units), options.holdout, options.status_quo)
    found = compare((table, units.totals), _training_parts(table, options, job), plan, job.progress)
    skipped = units.skipped
    return Outcome(
        ranking(found.summary, job.spark),
        replace(found.summary, rows_skipped=sum(skipped.values()), skipped_by_reason=skipped),
        partial(review, found),
        [source],
        units.count,
        units.overall_rate,
        tables={"surface": pd.DataFrame({name: at.ravel() for name, at in found.surfaces.grid().items()})},
    ).warned(units.warnings)


def _nearest(table: SparkTable) -> SparkTable | MemoryTable:
    """A table that fits in the learner's sample comes to the driver anyway, where a repeat costs no job."""
    if table.split or table.census.cases > SAMPLE_CASES:
        return table
    return MemoryTable(table.sample()[0], table.folds)


def _training_parts(
    table: SparkTable | MemoryTable, options: ValidateOptions, job: Job
) -> Iterator[tuple[Table, Totals]]:
    for repeat in range(options.repeats):
        job.progress(f"Fitting and scoring every method, on split {repeat + 1} of {options.repeats}")
        thinning = Thinning(options.holdout, repeat)
        if isinstance(table, MemoryTable):
            part = replace(table, rows=thinning.training(table.rows))
            yield part, part.totals()
        else:
            with job_cache() as cache:
                yield training_part(table, thinning, cache)
