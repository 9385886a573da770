"""`validate`, from its input to its outcome."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd
import pyarrow as pa

from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.rates.job import settings_of
from binshrink_spark.rates.units.units import form_units
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.validation.compare import ValidationSettings, compare, ranking_columns
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.parts import Part, training_parts, without_keys
from binshrink_spark.validation.report import review


def compute(data: object, options: ValidateOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = job.read(data, options)
    units = form_units(source, options, options.invalid, keep_rows=True)
    table = without_keys(units.table)
    parts = training_parts(units, table, options)
    settings = ValidationSettings(settings_of(units), options.holdout, options.status_quo, bool(options.time))
    found = compare((table.for_many_passes(), units.totals), _announced(parts, job), settings, job.progress)
    skipped, ranking = units.skipped, ranking_columns(found.summary)
    return Outcome(
        MemoryOutput(pa.table(ranking)),
        replace(found.summary, rows_skipped=sum(skipped.values()), skipped_by_reason=skipped),
        partial(review, found),
        [source],
        units.count,
        units.overall_rate,
        tables={"surface": pd.DataFrame({name: at.ravel() for name, at in found.surfaces.grid().items()})},
    ).warned(units.warnings)


def _announced(parts: Iterator[Part], job: Job) -> Iterator[Part]:
    for repeat, (table, totals) in enumerate(parts, 1):
        job.progress(f"Fitting and scoring every method, on split {repeat}")
        yield table.for_many_passes(), totals
