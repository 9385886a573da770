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
from binshrink_spark.learning.table import Table, Totals
from binshrink_spark.rates.job import settings_of
from binshrink_spark.rates.spark.units import prepare_units
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.validation.compare import ValidationSettings, compare, ranking_columns
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.report import review
from binshrink_spark.validation.spark.parts import whole_and_parts
from binshrink_spark.validation.thinning import Thinning


def compute(data: Any, options: ValidateOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = read(data, options, job.spark)
    units = prepare_units(source, options, options.invalid, job.cache, keep_visitors=bool(options.cluster))
    splits = [Thinning(options.holdout, repeat) for repeat in range(options.repeats)]
    table, parts = whole_and_parts(units, splits, options.seed, job.cache)
    settings = ValidationSettings(settings_of(options, units), options.holdout, options.status_quo)
    found = compare((table, units.totals), _announced(parts, options.repeats, job), settings, job.progress)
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


def _announced(
    parts: Iterator[tuple[Table, Totals]], repeats: int, job: Job
) -> Iterator[tuple[Table, Totals]]:
    for repeat, part in enumerate(parts, 1):
        job.progress(f"Fitting and scoring every method, on split {repeat} of {repeats}")
        yield part
