"""Row numbers that are the same in every pass."""

from __future__ import annotations

from typing import TYPE_CHECKING

from binshrink_spark.io.plans import is_plain_scan

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

POSITION = "_position"
FILE_CHANGED = "The input has a file that it did not have at the start."
ROWS_PER_FILE = 2**40


def by_place_in_file(frame: DataFrame, stored: bool) -> DataFrame | None:
    """None unless the rows are those of Parquet files, at most filtered, which `stored` may vouch for."""
    from pyspark.errors import AnalysisException
    from pyspark.sql import functions as F

    if not (stored or is_plain_scan(frame)):
        return None
    try:
        placed = frame.selectExpr("*", "_metadata.file_path AS _file", f"_metadata.row_index AS {POSITION}")
        placed.schema  # noqa: B018 (Spark Connect looks only when asked for the schema)
    except AnalysisException:  # Delta hides the row index, unless deletion vectors or row tracking are on
        return None
    if len(frame.inputFiles()) == 1:
        return placed.drop("_file")
    files = sorted(file for (file,) in placed.select("_file").distinct().collect())
    starts = frame.sparkSession.createDataFrame(
        [(file, place * ROWS_PER_FILE) for place, file in enumerate(files)], "_file string, _start long"
    )
    start = F.coalesce(F.col("_start"), F.raise_error(FILE_CHANGED))
    joined = placed.join(F.broadcast(starts), "_file", "left")
    return joined.select(*frame.columns, (start + F.col(POSITION)).alias(POSITION))
