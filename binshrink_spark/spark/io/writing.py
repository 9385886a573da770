"""Publishing a result. It is written beside its target, and takes the target's place only when whole."""

import ctypes
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from binshrink_spark.core.errors import InputError
from binshrink_spark.spark.io import locations, tables
from binshrink_spark.spark.io.cells import csv_line, csv_line_sql
from binshrink_spark.spark.io.numbering import POSITION
from binshrink_spark.spark.io.output import Output
from binshrink_spark.spark.io.targets import check_replaceable, driver_path, file_path

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write(output: Output, target: str, overwrite: bool) -> None:
    """Write one CSV file, a table or a Parquet folder, as the target's name says."""
    target, spark = os.fspath(target), output.frame.sparkSession
    check_replaceable(target, overwrite, spark)
    if (name := locations.table_name(target)) is not None:
        tables.write_table(output.to_spark(), name)
    elif target.lower().endswith(".csv"):
        _write_file(target, (line + "\n" for line in _csv_lines(output)))
    elif path := driver_path(target, spark):
        _write_folder(output.to_spark(), path)
    else:
        _write_store(output.to_spark(), target.rstrip("/"))


def write_text(path: str | os.PathLike[str], text: str) -> None:
    _write_file(os.fspath(path), [text])


def _csv_lines(output: Output) -> Iterator[str]:
    """The executors format the lines, and the driver takes them a partition at a time."""
    line = csv_line_sql(output.frame.drop(POSITION).schema) + " AS line"
    if output.is_ordered:
        # The shuffle keeps the sort, which first samples its input, from computing the rows twice.
        lines = output.frame.selectExpr(line, POSITION).repartition(POSITION).orderBy(POSITION)
    else:
        lines = output.frame.selectExpr(line)
    return chain([csv_line(output.names)], (row[0] for row in lines.select("line").toLocalIterator()))


def _write_file(target: str, pieces: Iterable[str]) -> None:
    with _staged(file_path(target)) as staging, staging.open("w", encoding="utf-8", newline="") as stream:
        stream.writelines(pieces)
        stream.flush()
        os.fsync(stream.fileno())


def _write_folder(frame: DataFrame, path: Path) -> None:
    with _staged(path) as staging:
        frame.write.parquet(locations.spark_path(staging))
        if not any(staging.glob("part-*")):
            raise InputError(
                f"The executors do not share {path.parent} with the driver. Write to shared storage."
            )
    # Spark's own writer does this, so that frames cached from the old files are read again.
    with suppress(PySparkException):
        frame.sparkSession.catalog.refreshByPath(locations.spark_path(path))


def _write_store(frame: DataFrame, target: str) -> None:
    """A store cannot swap folders, so the old rows go only once the new ones are stored beside them."""
    spark = frame.sparkSession
    if locations.store_listing(target, spark) is None:
        frame.write.parquet(target)
        return
    staging = f"{target}.binshrink-staging"
    frame.write.parquet(staging, mode="overwrite")
    spark.read.parquet(staging).write.parquet(target, mode="overwrite")
    # The DataFrame API cannot delete a folder, only empty it.
    frame.limit(0).write.parquet(staging, mode="overwrite")


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    staging = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.unfinished")
    try:
        yield staging
        if path.exists() and path.is_dir() == staging.is_dir():
            staging.chmod(path.stat().st_mode)
        if path.exists() and staging.is_dir():
            _exchange(staging, path)
        else:
            staging.replace(path)
    finally:
        if staging.is_dir():
            shutil.rmtree(staging, ignore_errors=True)
        else:
            staging.unlink(missing_ok=True)


def _exchange(one: Path, other: Path) -> None:
    """Swap two paths: in one step where Linux can, else by three renames."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    if rename and rename(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0:
        return
    aside = other.rename(one.with_suffix(".previous"))
    try:
        one.rename(other)
    except BaseException:
        aside.rename(other)
        raise
    aside.rename(one)
