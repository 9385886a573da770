"""What a table needs before it can be written, and recovery from a job that was killed while it wrote."""

from __future__ import annotations

import glob
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from binshrink_spark.base import leftovers
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import staging_folder
from binshrink_spark.io.places import catalog, locations

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# All that Spark's own folder holds until a write is committed.
_UNCOMMITTED = ("_temporary", ".spark-staging-")
_KEPT_OF_NAME = 60  # Hive allows 128 characters in all


def temporary_name(beside: str, purpose: Literal["staging", "previous"]) -> str:
    return catalog.full_name(catalog.schema_of(beside), f"{_stem(beside)}{purpose}_{leftovers.new_tag()}")


@contextmanager
def temporary_table(beside: str, spark: SparkSession) -> Iterator[str]:
    """A free name in the same schema, whose table is dropped afterwards."""
    name = temporary_name(beside, "staging")
    try:
        yield name
    finally:
        with suppress(Exception):  # a later run drops it
            spark.sql(f"DROP TABLE IF EXISTS {name}")


@contextmanager
def creating(name: str, spark: SparkSession) -> Iterator[None]:
    """Spark fills a new table's folder before it lists the table. A marker says whose the folder is."""
    folder, short = catalog.schema_folder(catalog.schema_of(name), spark), catalog.short_name(name)
    if folder is None or (folder / short).exists():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    (marker := folder / f".{short}.{leftovers.new_tag()}.creating").touch()
    try:
        yield
    except Exception as error:
        if "ALREADY_EXISTS" not in str(error):  # or else another job has made it meanwhile
            _remove_unlisted(name, folder / short, spark)
        marker.unlink()
        raise
    marker.unlink()  # an interrupt keeps it, since Spark may still be writing


def recover(name: str, spark: SparkSession) -> None:
    """Undo what killed jobs left of their writes to this table."""
    schema, stem = catalog.schema_of(name), _stem(name)
    if folder := catalog.schema_folder(schema, spark):
        markers = (path.name for path in folder.glob(".*.creating"))
        for marker in leftovers.abandoned(markers, rf"\..*\.{leftovers.TAG}\.creating"):
            short = marker[1:].rsplit(".", 2)[0]
            _remove_unlisted(catalog.full_name(schema, short), folder / short, spark)
            (folder / marker).unlink(missing_ok=True)
    pattern = rf"{re.escape(stem)}(staging|previous)_{leftovers.TAG}"
    for short in leftovers.abandoned(catalog.table_names(schema, stem, spark), pattern):
        left = catalog.full_name(schema, short)
        if short.startswith(f"{stem}previous") and not spark.catalog.tableExists(name):
            spark.sql(f"ALTER TABLE {left} RENAME TO {name}")  # its job was killed between two renames
        else:
            with suppress(Exception):  # it may be another user's
                spark.sql(f"DROP TABLE IF EXISTS {left}")


def check_can_create(name: str, spark: SparkSession) -> None:
    """Refuse a schema that takes no new table."""
    if folder := catalog.schema_folder(catalog.schema_of(name), spark):
        check_writable(folder, name)
        return
    refusal = locations.refusing(f"Table {name!r} cannot be written, since its schema takes no new table")
    with refusal, temporary_table(name, spark) as trial:
        spark.range(1).write.saveAsTable(trial)


def check_writable(folder: Path, name: str) -> None:
    try:
        with staging_folder(folder / catalog.short_name(name)):
            pass
    except OSError as error:
        raise InputError(
            f"Table {name!r} cannot be written, since {folder} is not a writable folder "
            f"({error.strerror}). Get permission to write there, or name a table in another schema."
        ) from None


def clear_folder_of_new(name: str, spark: SparkSession) -> None:
    """Spark creates no table whose folder exists. One with only a write that was never committed can go."""
    schema = catalog.schema_folder(catalog.schema_of(name), spark)
    if schema is None or not (folder := schema / catalog.short_name(name)).exists():
        return
    is_unfinished = folder.is_dir() and all(path.name.startswith(_UNCOMMITTED) for path in folder.iterdir())
    if any(schema.glob(f".{glob.escape(folder.name)}.*.creating")):
        raise InputError(f"Another job is creating table {name!r}. Run this one again when it has ended.")
    if spark.catalog.tableExists(name):  # since a moment ago
        return
    if not is_unfinished:
        raise InputError(
            f"Table {name!r} cannot be created, since {folder} exists and holds files that no table lists. "
            "Move that folder away, or name another table."
        )
    shutil.rmtree(folder)


def _remove_unlisted(name: str, folder: Path, spark: SparkSession) -> None:
    if not spark.catalog.tableExists(name):
        shutil.rmtree(folder, ignore_errors=True)


def _stem(name: str) -> str:
    """How the names of a table's temporary tables begin. No two tables share it."""
    short = catalog.short_name(name)
    if len(short) > _KEPT_OF_NAME:
        short = short[: _KEPT_OF_NAME - 8] + sha256(short.encode()).hexdigest()[:8]
    return f"{short}_"
