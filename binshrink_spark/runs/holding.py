"""One version of the input: summary, output, history and the caller's frame show the same rows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import WriteError
from binshrink_spark.engine.spark.cache import Cache, Defer, job_cache
from binshrink_spark.engine.spark.scratch import scratch_at, scratch_beside
from binshrink_spark.io.columns import rules
from binshrink_spark.io.options import is_csv, is_table
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.reading.numbering import FILE_CHANGED, POSITION
from binshrink_spark.io.writing.spark_output import Expected, SparkOutput, input_changed, on_spark
from binshrink_spark.io.writing.staged import read_back
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome

_REPLACED_FILES = ("FILE_NOT_EXIST", "underlying files have been updated", FILE_CHANGED)

_EXPIRED_VERSION = "TIME_TRAVEL_BEYOND_DELETED_FILE_RETENTION"
_OVERFLOWED_SUM = re.compile(r"\[ARITHMETIC_OVERFLOW\] (long )?overflow(?!.*try_(multiply|subtract))")


@contextmanager
def cache_for(options: JobOptions, spark: SparkSession, after_caller: Defer) -> Iterator[Cache]:
    beside = _readable_result(options) or options.output
    scratch = scratch_beside(beside, spark) if beside else None
    if options.scratch:
        scratch = scratch_at(options.scratch, spark)
    try:
        with job_cache(scratch, bool(options.scratch), after_caller) as cache:
            yield cache
    except Exception as error:
        if isinstance(error, WriteError) and error.replaced:
            raise
        said = f"{error} {error.__cause__ or ''}"
        if any(sign in said for sign in _REPLACED_FILES):
            raise input_changed("some of its files were replaced") from error
        if _OVERFLOWED_SUM.search(said) and not isinstance(error, InputError):
            raise rules.total_too_large() from error
        if _EXPIRED_VERSION in said:
            raise InputError(
                "The input table got a new version while the job ran, and Delta no longer serves the one "
                "that the job began with, since that is older than the table's deletedFileRetentionDuration. "
                "Nothing was published. Run the job again, and it reads the new version."
            ) from error
        raise


def settled(outcome: Outcome, options: JobOptions, spark: SparkSession, cache: Cache) -> Outcome:
    """The outcome with estimates that are checked against the summary, or will be as they are written."""
    estimates = on_spark(outcome.estimates, spark)
    can_change, held = any(POSITION not in source.frame.columns for source in outcome.sources), None
    if outcome.totals is not None:
        estimates = replace(estimates, expected=Expected(outcome.row_count, outcome.totals))
        # A table cannot be checked between writing and publishing, so its rows are computed and held first.
        to_table = can_change and any(map(is_table, filter(None, [options.output, options.history])))
        if not (
            _can_be_recomputed(outcome, cache)
            or _readable_result(options)
            or outcome.sources[0].pandas_frame is not None
        ):
            held = cache.freeze(estimates.frame, for_caller=True)
        elif to_table:
            hold = cache.keep if _is_fixed(outcome) else cache.freeze
            held = hold(estimates.frame) or estimates.frame
        if held:
            estimates.check(held)
            estimates = replace(estimates, frame=held)
    cautions = [
        f"This Spark session cannot keep a copy of the rows, and {obstacle}. The input is read again each "
        "time, which is slow, and wrong if it changes meanwhile. Give --scratch a folder or table:SCHEMA."
        for obstacle in cache.obstacles[:can_change]
    ]
    is_staged = options.output and not (is_csv(options.output) or is_table(options.output))
    if outcome.opening and not (held or is_staged or outcome.sources[0].pandas_frame is not None):
        # The rows are searched for the report as well as written, and must be scored only once.
        estimates = replace(estimates, frame=cache.keep(estimates.frame, not _readable_result(options)))
    for table in outcome.large_tables.values():
        rows = replace(on_spark(table.output, spark), expected=Expected(table.rows, table.totals))
        rows.check(rows.frame)
    return replace(outcome, estimates=estimates).warned(cautions)


def for_caller(outcome: Outcome, options: JobOptions, cache: Cache) -> DataFrame:
    """The published estimates, in a form that needs nothing that the job is about to release."""
    assert isinstance(outcome.estimates, SparkOutput)
    frame, written = outcome.estimates.to_spark(), _readable_result(options)
    if written is None or _can_be_recomputed(outcome, cache):
        return frame
    rows = read_back(written, frame.sparkSession)
    if written == options.history:
        rows = rows.where(F.col("run_date") == F.lit(options.run_date))
        rows = rows.select(*map(quoted, outcome.estimates.history_names))  # other runs may have had more
    return rows


def large_tables_for_caller(outcome: Outcome) -> dict[str, DataFrame]:
    return {name: cast(SparkOutput, table.output).to_spark() for name, table in outcome.large_tables.items()}


def _is_fixed(outcome: Outcome) -> bool:
    return all(source.cheap_to_rescan or POSITION in source.frame.columns for source in outcome.sources)


def _can_be_recomputed(outcome: Outcome, cache: Cache) -> bool:
    return outcome.totals is None or (_is_fixed(outcome) and not cache.copies)


def _readable_result(options: JobOptions) -> str | None:
    """Where the estimates are written with their types."""
    return options.history if options.output is None or is_csv(options.output) else options.output
