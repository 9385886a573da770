"""`validate`, from its input to its outcome."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from binshrink_spark.io.frames import to_spark
from binshrink_spark.io.numbering import POSITION
from binshrink_spark.io.output import Output
from binshrink_spark.io.reading import read
from binshrink_spark.learning.memory import MemoryTable
from binshrink_spark.learning.table import Table, Totals
from binshrink_spark.rates.job import settings_of
from binshrink_spark.rates.spark.sampling import SAMPLE_CASES
from binshrink_spark.rates.spark.table import SparkTable
from binshrink_spark.rates.spark.units import Units, prepare_units
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.validation.compare import ValidationSettings, compare, ranking_columns
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.report import review
from binshrink_spark.validation.spark.packed import PackedTable, packed_if_plain
from binshrink_spark.validation.spark.parts import training_part, training_visitors, without_keys
from binshrink_spark.validation.thinning import Thinning


def compute(data: Any, options: ValidateOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = read(data, options, job.spark)
    units = prepare_units(source, options, options.invalid, job.cache, keep_visitors=bool(options.cluster))
    table = _nearest(without_keys(units.table))
    settings = ValidationSettings(settings_of(options, units), options.holdout, options.status_quo)
    found = compare(
        (table, units.totals), _training_parts(units, table, options, job), settings, job.progress
    )
    skipped, ranking = units.skipped, ranking_columns(found.summary)
    return Outcome(
        Output(to_spark(list(ranking.values()), job.spark).drop(POSITION).coalesce(1), list(ranking)),
        replace(found.summary, rows_skipped=sum(skipped.values()), skipped_by_reason=skipped),
        partial(review, found),
        [source],
        units.count,
        units.overall_rate,
        tables={"surface": pd.DataFrame({name: at.ravel() for name, at in found.surfaces.grid().items()})},
    ).warned(units.warnings)


def _nearest(table: SparkTable) -> SparkTable | PackedTable | MemoryTable:
    """A table that fits in the learner's sample comes to the driver anyway, where a repeat costs no job."""
    if table.split or table.census.cases > SAMPLE_CASES:
        return packed_if_plain(table)
    return MemoryTable(table.sample()[0], table.folds)


def _training_parts(
    units: Units, table: SparkTable | PackedTable | MemoryTable, options: ValidateOptions, job: Job
) -> Iterator[tuple[Table, Totals]]:
    for repeat in range(options.repeats):
        job.progress(f"Fitting and scoring every method, on split {repeat + 1} of {options.repeats}")
        thinning = Thinning(options.holdout, repeat)
        with job.cache.nested() as cache:
            if options.cluster:
                part, totals = training_visitors(units, thinning, options.seed, cache)
                yield _nearest(part), totals
            elif isinstance(table, MemoryTable):
                in_memory = replace(table, rows=thinning.training(table.rows))
                yield in_memory, in_memory.totals()
            else:
                yield training_part(table, thinning, cache)
