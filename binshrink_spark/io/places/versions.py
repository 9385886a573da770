"""Opening a Delta table at one version. Left alone, each query reads the latest."""

import re
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.io.places import catalog
from binshrink_spark.io.places.locations import matches, quoted


def pinned_table(name: str, spark: SparkSession) -> tuple[DataFrame, int | None]:
    """The table, and the version that it is held to. Other formats and views have none."""
    catalog.without_variables(name)
    # Some Delta tables refuse time travel, such as those with a row filter, each in its own way.
    with suppress(Exception):
        if (table := catalog.describe(name, spark)) and table.provider == "delta":
            version = _latest(name, str(table.location), spark)
            frame = spark.read.option("versionAsOf", version).table(name)
            frame.schema  # noqa: B018 (Spark Connect looks only when asked for the schema)
            return frame, version
    return spark.table(name), None


def pinned_path(path: str, spark: SparkSession) -> tuple[DataFrame, int | None]:
    reader = spark.read.format("delta")
    with suppress(Exception):
        version = _latest(f"delta.{quoted(path)}", path, spark)
        return reader.option("versionAsOf", version).load(path), version
    return reader.load(path), None


def _latest(table: str, location: str, spark: SparkSession) -> int:
    with suppress(Exception):
        return spark.sql(catalog.verbatim(f"DESCRIBE HISTORY {table} LIMIT 1", spark)).collect()[0].version
    # Not every server has that statement. Each commit is a file, named by its version.
    folder = f"{location.rstrip('/')}/_delta_log"
    log = [*map(str, matches(f"{folder}/*"))] or spark.read.format("binaryFile").load(folder).inputFiles()
    return max(int(commit[1]) for file in log if (commit := re.search(r"/(\d{20})\.json$", file)))
