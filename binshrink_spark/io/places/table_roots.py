"""Folders that belong to a transactional table, whose log alone says which of their files are live."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.places import locations

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_LOGS = {"Delta": "_delta_log", "Iceberg": "metadata/*.metadata.json", "Hudi": ".hoodie"}


class TableRoot(NamedTuple):
    format: str
    folder: str

    def __str__(self) -> str:
        return f"the {self.format} table at {redact(self.folder)}"

    @property
    def how_to_read(self) -> str:
        whole = f"the table's root, {redact(self.folder)}," if self.format == "Delta" else "it as table:NAME,"
        return f"give {whole} and choose its rows with --where"


def local_root(folders: Iterable[Path]) -> TableRoot | None:
    """A table that any of these folders is, or lies in."""
    resolved = {folder.resolve() for folder in set(folders)}
    for folder in sorted(resolved.union(*(own.parents for own in resolved))):
        for kind, log in _LOGS.items():
            with suppress(OSError):
                if any(folder.glob(log)):
                    return TableRoot(kind, str(folder))
    return None


def store_root(folder: str, below: Iterable[str], spark: SparkSession) -> TableRoot | None:
    """A Delta table that a folder is or lies in, or one inside it that holds any of the files `below`."""
    folder = folder.rstrip("/")
    scheme = re.match(r"(\w+:/*)?", folder)
    ends = [found.start() for found in re.finditer("/|$", folder) if scheme and found.start() >= scheme.end()]
    for parent in (folder[:end] for end in ends):
        if _logs(locations.literal(parent), spark):
            return TableRoot("Delta", parent)
    # One listing for each depth, however many folders there are. A partition's folder is no root.
    inner = {str(parent) for name in below for parent in Path(name).parents[:-1] if "=" not in parent.name}
    for depth in sorted({name.count("/") + 1 for name in inner}):
        for log in _logs(locations.literal(folder) + "/*" * depth, spark):
            if (name := "/".join(log.split("/")[-depth:])) in inner:
                return TableRoot("Delta", f"{folder}/{name}")
    return None


def _logs(pattern: str, spark: SparkSession) -> set[str]:
    """The folders that match the pattern and have a Delta log."""
    with suppress(InputError):  # a job may have no right to list the folders above its own
        if listing := locations.store_listing(f"{pattern}/_delta_log", spark):
            return {unquote(uri).rpartition("/_delta_log/")[0] for uri in listing.inputFiles()}
    return set()
