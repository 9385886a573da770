"""Opening files: in this process where they are small or untidy, and otherwise on Spark's executors."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.exports.grid import names_in
from binshrink_spark.io.exports.streamed_csv import stream_csv
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File, Files, find_files
from binshrink_spark.io.places.locations import refusing
from binshrink_spark.io.reading.driver_files import from_columns, read_contents
from binshrink_spark.io.reading.opened import ArrowInput, Input
from binshrink_spark.io.reading.overlap import repeated_rows
from binshrink_spark.io.reading.parquet import read_parquet, stored_zones, stream_parquet
from binshrink_spark.io.reading.sizes import (
    PEAK_PER_BYTE_OF_TEXT,
    OutgrownMemoryError,
    available_memory,
    check_fits,
    size_of_files,
    size_of_parquet,
    size_of_text,
)

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Up to here the driver reads text sooner than Spark can check it.
SMALL_BYTES = 8 * 2**20
# The driver also reads workbooks and files that Spark would get wrong, up to this size.
MAX_DRIVER_BYTES = 64 * 2**20
STREAMED_ROWS = 1_000_000  # more are read a part at a time
NOTE_ENDING = 30  # notes that end in the same so many characters are of one kind


def read_files(location: str, options: ReadOptions, spark: SparkSession | None) -> Input:
    """Open a file, folder or glob that is no Delta table. Only Spark's executors give a `SparkInput`."""
    try:
        files = find_files(location, spark)
        if not files.are_archives:
            kind = options.format or files.format(spark)
            source = _read_as(files, kind, options, spark) if spark else _read_in_memory(files, kind, options)
        elif contents := files.contents(MAX_DRIVER_BYTES, spark):
            kind = options.format or files.format(spark, contents)
            source = _read_archives(files, contents, kind, options)
        else:
            raise InputError(
                f"{files.label} unzips to more than {MAX_DRIVER_BYTES >> 20} MiB, the limit for a zip. "
                "Unzip it, and give its files."
            )
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{redact(location)} cannot be read: {str(error).rstrip('.')}.") from None
    source = _without_overlap(source, files, kind, options)
    source.notes[:] = [*files.notes, *_abridged(source.notes)]
    if kind == "parquet":
        source.stored_zones = stored_zones(files.members[0])
    sizes = {"files": str(len(files.members)), "bytes": str(files.size)}
    source.identity = {"kind": kind, "name": files.label, **sizes}
    return source


def _read_archives(files: Files, contents: dict[File, bytes], kind: str, options: ReadOptions) -> ArrowInput:
    """Of the tables in a zip, only those that have the most of the job's columns."""
    found = {}
    for file in contents if len(contents) > 1 else ():
        header = _read_contents(files, {file: contents[file]}, kind, options).header
        found[file] = names_in([header.known], options)
    unread = [file for file in found if found[file] < max(found.values())]
    source = _read_contents(
        files, {x: data for x, data in contents.items() if x not in unread}, kind, options
    )
    if unread:
        names = [PurePosixPath(file.label).name for file in unread]
        source.notes.append(f"The files {names} in {files.label} lack a named column, and were not read.")
    return source


def _without_overlap(source: Input, files: Files, kind: str, options: ReadOptions) -> Input:
    """On Spark, comparing the files would shuffle every row. The driver compares those that it can read."""
    if files.are_parts_of_a_table:
        return source
    held, is_local = source, isinstance(files.members[0].path, Path)
    if not isinstance(source, ArrowInput) and len(files.members) > 1 and is_local:
        with suppress(InputError, OSError, pa.ArrowException):
            if size_of_files(files, options, max_rows=MAX_DRIVER_BYTES // 8).bytes <= MAX_DRIVER_BYTES:
                held = _read_in_memory(files, kind, options)
    if not isinstance(held, ArrowInput):
        return source
    notes: list[str] = []
    is_repeat = repeated_rows(held.table, held.header, held.rows_by_file, options, notes)
    if is_repeat.any():
        source = from_columns(held.header, held.table.filter(~is_repeat).columns, held.spelling)
    source.notes.extend(notes)
    return source


def _abridged(notes: list[str]) -> list[str]:
    """A year of daily exports has the same title and total in each file."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(note[-NOTE_ENDING:], []).append(note)
    return [
        shown
        for alike in kinds.values()
        for shown in (
            alike if len(alike) <= 3 else [f"{alike[0]} There are {len(alike) - 1:,} more like it."]
        )
    ]


def _read_contents(files: Files, contents: dict[File, bytes], kind: str, options: ReadOptions) -> ArrowInput:
    """Sizes were only estimated so far, or limited as the files are stored."""
    remedy = "Give it as regular CSV, JSON Lines or Parquet, outside any zip, with --engine spark."
    if kind == "parquet":
        check_fits(size_of_parquet([*map(pa.BufferReader, contents.values())]), remedy)
        return read_parquet(files, options, contents)
    if kind in ("csv", "json"):
        check_fits(size_of_text(contents.values()), remedy)
    return read_contents(contents, kind, options)


def _read_in_memory(files: Files, kind: str, options: ReadOptions) -> Input:
    size = size_of_files(files, options, STREAMED_ROWS)
    if kind == "parquet" and size.rows > STREAMED_ROWS:
        return stream_parquet(files, options)
    # Files that Spark's driver would hold are held here too, and so searched as thoroughly.
    is_large = size.rows > STREAMED_ROWS and size.bytes > MAX_DRIVER_BYTES
    remedy = "Use --engine spark."
    if kind == "csv" and (is_large or not size.fits):
        try:
            return stream_csv(files, options)
        except InputError as obstacle:
            remedy = f"Nor can it be read a part at a time: {obstacle} {remedy}"
    check_fits(size, remedy)
    if kind == "parquet":
        return read_parquet(files, options)
    if contents := files.contents(available_memory() // PEAK_PER_BYTE_OF_TEXT, None):
        return _read_contents(files, contents, kind, options)
    raise OutgrownMemoryError(f"{files.label} is too large to work on in memory. {remedy}")


def _read_as(files: Files, kind: str, options: ReadOptions, spark: SparkSession) -> Input:
    from binshrink_spark.io.reading.spark_files import read_on_executors

    if kind != "parquet" and (contents := files.contents(SMALL_BYTES, spark)):
        return _read_contents(files, contents, kind, options)
    try:
        with refusing(f"Spark cannot read {files.label} as {kind}"):
            return read_on_executors(files, kind, options, spark)
    except InputError as error:
        obstacle = error
    if contents := files.contents(MAX_DRIVER_BYTES, spark):
        with suppress(pa.ArrowException, OSError):
            return _read_contents(files, contents, kind, options)
        raise obstacle
    raise InputError(
        f"{obstacle} Above {MAX_DRIVER_BYTES >> 20} MiB, an input must be Parquet, JSON Lines or regular CSV."
    )
