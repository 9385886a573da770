"""Where an input or a target is: in the catalog, on the driver's disk, or where only Spark can reach."""

from __future__ import annotations

import glob
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.options import local_path

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

GLOB = re.compile(r"[*?\[\]{}]")


def is_spark_frame(value: object) -> bool:
    # Before Spark 4, a Connect frame is no DataFrame.
    return hasattr(type(value), "inputFiles")


def table_name(location: str) -> str | None:
    return location.removeprefix("table:").strip() if location.startswith("table:") else None


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_mounted(path: Path) -> bool:
    """Whether the path is Databricks' view of an object store, which has no modes and no atomic rename."""
    return path.parts[1:2] in (("Volumes",), ("dbfs",)) and on_databricks()


def spark_path(path: Path) -> str:
    """A driver's path as Spark must be given it, whatever Spark's default file system is."""
    path = path.resolve()
    if is_mounted(path):
        return re.sub("^/dbfs", "dbfs:", str(path))
    # Some Spark Connect servers know only the long form. Databricks documents the short one.
    return f"file:{path}" if on_databricks() or path.drive else f"file://{path}"


def store_path(location: str) -> str:
    """A location that is left to Spark, which on Databricks takes a bare path to be within DBFS."""
    is_misread = on_databricks() and location.startswith(("/dbfs/", "/Workspace/"))
    return spark_path(Path(location)) if is_misread else location


def literal(uri: str) -> str:
    """Spark reads every path as a glob, unless its special characters are escaped."""
    return GLOB.sub(r"\\\g<0>", uri)


def shares_disk(spark: SparkSession) -> bool:
    """Whether a bare path means the same to Spark as to Python."""
    # Serverless hides this setting, with no error class of its own.
    with suppress(Exception):
        master = spark.conf.get("spark.master", None) or ""
        return master.startswith("local") and not on_databricks()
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
    paths = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
    return [path for path in paths if not is_hidden(path.name)]


def is_hidden(name: str) -> bool:
    """Whether Spark skips a file of this name, as it does markers, checksums and unfinished work."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def spark_paths(location: str) -> list[str]:
    return [literal(spark_path(path)) for path in matches(location)] or [store_path(location)]


def below(folder: str, uri: str) -> str:
    """The part of a listed file's URI under the folder that was listed, however Spark spelt the rest."""
    _, found, rest = uri.rpartition(f"/{folder.rstrip('/').rpartition('/')[2]}/")
    return rest if found else uri.rpartition("/")[2]


def store_listing(location: str, spark: SparkSession) -> DataFrame | None:
    """The files that Spark finds at a location; None if it does not exist."""
    from pyspark.errors import AnalysisException

    if (path := local_path(location)) and not path.exists() and shares_disk(spark):
        return None
    with refusing(f"Spark cannot open {location}"):
        try:
            reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
            listing = reader.load(store_path(location))
            listing.schema  # noqa: B018 (Spark Connect looks only when asked for the schema)
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise
    return listing


def remove_folder(uri: str, spark: SparkSession) -> None:
    """Where only Spark can reach the folder, it is emptied: the DataFrame API cannot delete one."""
    if (path := local_path(re.sub("^dbfs:/(?!Volumes/)", "/dbfs/", uri))) and path.is_dir():
        shutil.rmtree(path)
    elif not uri.startswith("file:"):
        spark.range(0).write.parquet(uri, mode="overwrite")


@contextmanager
def refusing(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_from_pyspark = any(kind.__name__ == "PySparkException" for kind in type(error).__mro__)
        # Py4J's errors are known by their attribute: a client for Spark Connect alone comes without it.
        if not (is_from_pyspark or hasattr(error, "java_exception")):
            raise
        raise InputError(f"{redact(what)}: {complaint(error)}") from None


def complaint(error: Exception) -> str:
    """Spark's error as one line, without the Java stack."""
    text = str(getattr(error, "java_exception", error)).strip().partition("\n")[0]
    return redact(re.sub(r".*Lost task .*?\): (\S+Exception: )?| SQLSTATE.*", "", text))
