"""Publishing in two steps: a result is staged beside its target, and a commit then puts it in place."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from binshrink_spark.base import leftovers
from binshrink_spark.base.staging import Commit, TargetTakenError, WriteError, move_into_place, staging_folder
from binshrink_spark.io.options import is_csv
from binshrink_spark.io.places import locations
from binshrink_spark.io.writing.cells import csv_line
from binshrink_spark.io.writing.output import Output
from binshrink_spark.io.writing.targets import driver_path, file_path, spark_uri

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from binshrink_spark.io.writing.spark_output import SparkOutput

# Entering it does all the work that can be done without touching the target. Leaving it tidies up.
Staging = AbstractContextManager[Commit]


def stage(output: Output, target: str, spark: SparkSession | None, overwrite: bool) -> Staging:
    """One CSV file, a table or a Parquet folder, as the target's name says.

    Files are checked against the summary as they are staged. Delta has no such moment.
    """
    if is_csv(target):
        return stage_text(target, chain([csv_line(output.names) + "\n"], output.csv_rows()), overwrite)
    name = locations.table_name(target)
    if name is None and (path := driver_path(target, spark)):
        return _stage_folder(output, path, spark, overwrite)

    from binshrink_spark.io.writing.spark_output import on_spark
    from binshrink_spark.io.writing.tables import stage_table

    assert spark, "a job with such a target runs on Spark"
    rows = on_spark(output, spark)
    if name is not None:
        return stage_table(rows.to_spark(), name, overwrite)
    return _stage_in_store(rows, spark_uri(target, spark), overwrite)


@contextmanager
def stage_text(target: str, pieces: Iterable[str], overwrite: bool) -> Iterator[Commit]:
    path = file_path(target)
    with staging_folder(path) as folder:
        with (folder / "new").open("w", encoding="utf-8", newline="") as stream:
            stream.writelines(pieces)
            stream.flush()
            if not locations.is_mounted(path):
                os.fsync(stream.fileno())
        yield partial(move_into_place, folder / "new", path, overwrite)


def read_back(target: str, spark: SparkSession) -> DataFrame:
    """A table or a Parquet folder that was just written."""
    from binshrink_spark.io.places.versions import pinned_table

    if (name := locations.table_name(target)) is not None:
        return pinned_table(name, spark)[0]
    return spark.read.parquet(locations.literal(spark_uri(target, spark)))


@contextmanager
def _stage_folder(
    output: Output, path: Path, spark: SparkSession | None, overwrite: bool
) -> Iterator[Commit]:
    def commit() -> None:
        move_into_place(folder / "new", path, overwrite)
        # Frames cached from the old files must be read again. Serverless has no cache, and refuses this.
        if spark:
            with suppress(Exception):
                spark.catalog.refreshByPath(locations.spark_path(path))

    with staging_folder(path) as folder:
        output.write_parquet(folder / "new")
        yield commit


@contextmanager
def _stage_in_store(output: SparkOutput, target: str, overwrite: bool) -> Iterator[Commit]:
    """A store cannot swap folders, so the old rows go only once the new ones are stored beside them."""
    spark, staging, is_needed = output.frame.sparkSession, f"{target}.binshrink-staging", False
    # Spark cannot delete a folder, so only a target's first write, which may have a rival, names a new one.
    if not overwrite:
        names = {uri.split("/")[-2] for uri in _stored_files(f"{locations.literal(staging)}-*", spark) or ()}
        for name in leftovers.abandoned(names, rf".*-{leftovers.TAG}"):
            locations.remove_folder(f"{staging}-{name.rpartition('-')[2]}", spark)
        staging += f"-{leftovers.new_tag()}"

    def commit() -> None:
        nonlocal is_needed
        found = None if overwrite else _stored_files(locations.literal(target), spark)
        if found:
            raise TargetTakenError
        is_needed = True  # if the copy fails, these are the only whole rows
        mode = "overwrite" if overwrite else "error" if found is None else "append"
        rows.write.parquet(target, mode=mode)
        # Nor can a store claim a name in one step. Counting Parquet rows reads only the footers.
        if spark.read.schema(rows.schema).parquet(locations.literal(target)).count() != rows.count():
            raise WriteError(f"another job wrote there at the same time. This job's rows are in {staging}")
        is_needed = False

    try:
        output.check(rows := output.stored_at(staging))
        yield commit
    finally:
        if not is_needed:
            locations.remove_folder(staging, spark)


def _stored_files(pattern: str, spark: SparkSession) -> list[str] | None:
    listing = locations.store_listing(pattern, spark)
    return None if listing is None else listing.inputFiles()
