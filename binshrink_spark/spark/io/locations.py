"""Where an input or a target is: in the catalog, on the driver's disk, or where only Spark can reach."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.core.errors import InputError, did_you_mean
from binshrink_spark.core.redact import redact

GLOB = re.compile(r"[*?\[\]{}]")
_SCHEME = re.compile(r"[a-zA-Z][\w+.-]+:/")


@dataclass(frozen=True)
class File:
    uri: str
    size: int
    local: Path | None = None

    @property
    def label(self) -> str:
        return redact(str(self.local or self.uri))

    def content(self, spark: SparkSession) -> bytes:
        if self.local:
            return self.local.read_bytes()
        return bytes(
            spark.read.format("binaryFile").load(literal(self.uri)).select("content").collect()[0][0]
        )


def table_name(location: str) -> str | None:
    return location.removeprefix("table:").strip() if location.startswith("table:") else None


def local_path(location: str) -> Path | None:
    """The location on the driver's file system; None for a table or for another store's URI."""
    if location.startswith("file:"):
        return Path(re.sub(r"^file:(//(localhost)?)?", "", unquote(location)))
    if location.startswith("dbfs:/Volumes/"):
        return Path(location.removeprefix("dbfs:"))
    if _SCHEME.match(location) or table_name(location) is not None:
        return None
    return Path(location).expanduser()


def is_mounted(path: Path) -> bool:
    """Whether the path is in a Databricks volume, which the driver and the executors both see."""
    return path.parts[1:2] == ("Volumes",) and "DATABRICKS_RUNTIME_VERSION" in os.environ


def spark_path(path: Path) -> str:
    """A driver's path as Spark must be given it, whatever Spark's default file system is."""
    path = path.resolve()
    return str(path) if is_mounted(path) else f"file:{path}"


def literal(uri: str) -> str:
    """Spark reads every path as a glob, unless its special characters are escaped."""
    return GLOB.sub(r"\\\g<0>", uri)


def shares_disk(spark: SparkSession) -> bool:
    """Whether a bare path means the same to Spark as to Python."""
    with suppress(PySparkException):
        master = spark.conf.get("spark.master", None) or ""
        return master.startswith("local") and "DATABRICKS_RUNTIME_VERSION" not in os.environ
    return False


def matches(location: str) -> list[Path]:
    """What a path or glob names on the driver's file system."""
    path = local_path(location)
    if path is None:
        return []
    if path.exists():
        return [path]
    if choice := re.search(r"\{([^{}]*)\}", location):
        before, after = location[: choice.start()], location[choice.end() :]
        return sorted(
            {found for option in choice[1].split(",") for found in matches(before + option + after)}
        )
    return [Path(found) for found in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207


def is_hidden(name: str) -> bool:
    """Spark's rule for markers, checksums and unfinished work."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def list_files(location: str, spark: SparkSession) -> list[File]:
    """The data files that a path, folder or glob names, in the order of their names."""
    if found := matches(location):
        named = [path for path in found if path == local_path(location) or not is_hidden(path.name)]
        paths = sorted({file for path in named for file in _files_under(path)})
        return [File(spark_path(path), path.stat().st_size, path) for path in paths]
    path = local_path(location)
    listing = None if path and shares_disk(spark) else store_listing(location, spark)
    if listing is None:
        siblings = [item.name for item in path.parent.iterdir()] if path and path.parent.is_dir() else []
        hint = did_you_mean(path.name, siblings) if path else ""
        raise InputError(
            f"There is no file at {redact(location)}.{hint or ' A table is given as table:NAME.'}"
        )
    return [File(uri, size) for uri, size in sorted(listing.select("path", "length").collect())]


def _files_under(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    for child in path.iterdir():
        if not is_hidden(child.name):
            yield from _files_under(child)


def store_listing(location: str, spark: SparkSession) -> DataFrame | None:
    """The files that Spark finds at a location; None if it does not exist."""
    with refusing(f"Spark cannot open {location}"):
        try:
            listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(location)
            listing.schema  # noqa: B018 (Spark Connect looks only when asked for the schema)
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise
    return listing


def partition_values(path: str) -> dict[str, str]:
    """The columns that a file's folders hold, as in day=2024-01-31/part-0.csv."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Report Spark's complaint about an input as one line, without the Java stack."""
    from py4j.protocol import Py4JJavaError

    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        text = str(error.java_exception if isinstance(error, Py4JJavaError) else error)
        cause = text.strip().splitlines()[0].split(" SQLSTATE")[0]
        raise InputError(redact(f"{what}: {cause}")) from None


def head(file: File, spark: SparkSession) -> bytes:
    with file.local.open("rb") as stream:
        return stream.read(100)
