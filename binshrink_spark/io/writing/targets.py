"""Refusing, before any work, a target that would cost the user data."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.places import catalog, locations, table_roots
from binshrink_spark.io.writing import table_folders

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_FILE_SUFFIXES = (".csv", ".json", ".html")
_PART_FILE = re.compile(r"part-\d+.*\.parquet")
# A place is a path's parts, any of which may be a glob, or ("table:", name).
Place = tuple[str, ...]


def check_targets(
    inputs: Sequence[object],
    targets: Sequence[str],
    overwrite: bool,
    spark: SparkSession | None,
    history: str | None = None,
) -> None:
    """`spark` is None in a job whose inputs and targets are all within the driver's reach."""
    targets = [*map(os.fspath, targets)]
    written = [(target, _places(target, spark)) for target in (*targets, *([history] if history else []))]
    read = [place for given in inputs for place in _input_places(given, spark)] if written else []
    for target, places in written:
        if _overlap(places, read):
            raise InputError(
                f"{redact(target)} overlaps the input, which writing would damage. Write elsewhere."
            )
    for (one, places), (other, other_places) in combinations(written, 2):
        if _overlap(places, other_places):
            raise InputError(f"{redact(one)} and {redact(other)} overlap. Give each result its own place.")
    for target in targets:
        _check_replaceable(target, overwrite, spark)
    if spark and history:
        from binshrink_spark.io.writing.history import check_history

        _described_target(name := str(locations.table_name(history)), spark)
        check_history(name, spark)


def _check_replaceable(target: str, overwrite: bool, spark: SparkSession | None) -> None:
    if not target.strip():
        raise InputError("An output's name is empty. Give a path or table:NAME.")
    name = locations.table_name(target)
    if name is None:
        _check_outside_tables(target, spark)
    if name is None and (path := driver_path(target, spark)):
        exists = _check_path(path)
    else:
        assert spark, "a job with such a target runs on Spark"
        exists = _check_store(target, spark) if name is None else _check_table(name, spark)
    if exists and not overwrite:
        raise InputError(f"{redact(target)} exists. Add --overwrite to replace it, or write elsewhere.")


def _check_outside_tables(target: str, spark: SparkSession | None) -> None:
    path = locations.local_path(target)
    root = table_roots.local_root([path]) if path else None
    if spark and not (root or driver_path(target, spark) or (path and locations.is_mounted(path))):
        root = table_roots.store_root(target, [], spark)
    if root:
        raise InputError(
            f"{redact(target)} belongs to {root}, which writing there would damage. Write elsewhere, or to "
            f"table:NAME. To read a part of that table, {root.how_to_read}."
        )


def driver_path(target: str, spark: SparkSession | None) -> Path | None:
    """Where the driver publishes the target; None where Spark alone can."""
    if spark is None or target.lower().endswith(_FILE_SUFFIXES):
        return file_path(target)
    path = locations.local_path(target)
    if path is None or locations.is_mounted(path):
        return None
    if locations.on_databricks() and path.resolve().parts[1:2] == ("Workspace",):
        raise InputError(
            f"{path.resolve()} is among the workspace's files, where executors cannot write. "
            "Give a path under /Volumes, a table, or a name that ends in .csv."
        )
    return path.resolve() if locations.shares_disk(spark) or path.exists() else None


def spark_uri(target: str, spark: SparkSession) -> str:
    """A target that is no table, as Spark must be given it."""
    path = driver_path(target, spark)
    return locations.spark_path(path) if path else locations.store_path(target).rstrip("/")


def file_path(target: str) -> Path:
    path = locations.local_path(target)
    if path is None:
        raise InputError(
            f"{redact(target)} is a single file, which only the driver can write. "
            "Give a local or /Volumes path, or write Parquet or a table."
        )
    return path.resolve()


def _check_table(name: str, spark: SparkSession) -> bool:
    table = _described_target(name, spark)
    if not (table and table.is_transactional):  # its new rows are staged in a table of their own
        table_folders.check_can_create(name, spark)
    if table is None:
        table_folders.clear_folder_of_new(name, spark)
    return table is not None


def _described_target(name: str, spark: SparkSession) -> catalog.TableDescription | None:
    schema = catalog.schema_of(catalog.checked_name(name))
    with locations.refusing(f"Table {name!r} cannot be written"):
        if schema and not spark.catalog.databaseExists(schema):
            raise InputError(f"There is no schema {schema!r} for table {name!r}. Create it first.")
        table_folders.recover(name, spark)
    table = catalog.describe(name, spark)
    if table and "VIEW" in table.kind:
        raise InputError(f"{name!r} is a view, which cannot be written. Name a table.")
    return table


def _check_path(path: Path) -> bool:
    folder = next(parent for parent in (*path.parents, path) if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"{path} cannot be written, since {folder} is not a writable folder. Write elsewhere."
        )
    if not path.is_dir():
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe, which cannot be replaced. Name a file.")
        return path.exists()
    if path.name.lower().endswith(_FILE_SUFFIXES):
        raise InputError(f"{path} is a folder, where a file is to be written. Write elsewhere.")
    names = [child.name + "/" * child.is_dir() for child in path.iterdir()]
    _check_is_output(str(path), names)
    return bool(names)


def _check_store(target: str, spark: SparkSession) -> bool:
    listing = locations.store_listing(target, spark)
    if listing is None:
        return False
    names = [locations.below(target, unquote(uri)) for uri in listing.inputFiles()]
    _check_is_output(target, names)
    return bool(names)


def _check_is_output(folder: str, names: list[str]) -> None:
    markers = ("_SUCCESS", "._SUCCESS", "_started_", "_committed_", ".part-", ".DS_Store")
    for name in names:
        if "/" in name or not (_PART_FILE.fullmatch(name) or name.startswith(markers)):
            raise InputError(
                f"{redact(folder)} holds {redact(name)!r}, so it is not an earlier output "
                "and is never replaced. Name a new folder."
            )


def _input_places(given: Any, spark: SparkSession | None) -> list[Place]:
    if locations.is_spark_frame(given):
        return _file_places(given)
    if not isinstance(given, str | os.PathLike):
        return []
    location = os.fspath(given)
    places = _places(location, spark)
    if spark and (name := locations.table_name(location)) is not None:
        table = catalog.describe(name, spark)
        return places + (_file_places(spark.table(name)) if table and not table.location else [])
    # A link inside a folder, or among a glob's matches, may lead anywhere.
    found = locations.matches(location)
    links = [item for path in found for item in path.rglob("*") if item.is_symlink()]
    return places + [path.resolve().parts for path in found + links]


def _file_places(frame: DataFrame) -> list[Place]:
    from binshrink_spark.io.places.plans import printed_plan

    # A cached frame lists no files, but its plan still names their folders.
    plan = printed_plan(frame, "formatted")
    folders = re.findall(r"^Location: \w+ \[(.+?)(?:, \.\.\. \d+ entries)?\]$", plan, re.MULTILINE)
    return [_place(uri) for uri in (*frame.inputFiles(), *folders)]


def _places(location: str, spark: SparkSession | None) -> list[Place]:
    if spark is None or (name := locations.table_name(location)) is None:
        return [_place(location)]
    table = catalog.describe(name, spark)
    if table is None:
        return [("table:", name.replace("`", "").lower())]
    return [("table:", table.name), *([_place(table.location)] if table.location else [])]


def _place(location: str) -> Place:
    location = re.sub(r"^dbfs:/+|^/dbfs/", "/", location)
    if path := locations.local_path(location):
        return path.resolve().parts
    # Credentials, and the choice among s3, s3a and s3n, do not change the place.
    address = re.sub(r"^\w+:/+(\*\*\*@)?", "", redact(unquote(location)))
    return ("store:", *os.path.normpath(address).split("/"))


def _overlap(targets: Sequence[Place], others: Sequence[Place]) -> bool:
    return any(_nested(target, other) for target in targets for other in others)


def _nested(target: Place, other: Place) -> bool:
    """Whether one place is the other, or inside it."""
    if len(target) < len(other) and other[0] != "store:" and "**" not in other:
        # What a local glob matches is listed beside it.
        return other[: len(target)] == target
    for part, pattern in zip(target, other, strict=False):
        if pattern == "**":
            return fnmatchcase(target[-1], other[-1])
        if part != pattern and not fnmatchcase(part, re.sub(r"\{.*\}", "*", pattern)):
            return False
    return True
