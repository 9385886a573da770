"""Row numbers that are the same in every pass."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import TYPE_CHECKING
from urllib.parse import unquote

from binshrink_spark.io.places.plans import is_plain_scan

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

POSITION = "_position"
FILE_CHANGED = "The input has a file that it did not have at the start."
ROWS_PER_FILE = 2**40
# To number larger text as the memory engine does is not worth a further pass and join.
MAX_ORDERED_TEXT_BYTES = 2**30


def by_place_in_file(frame: DataFrame, stored: bool) -> DataFrame | None:
    """The rows with their positions in Parquet files; None unless the frame is a plain scan of such files.

    `stored` says that the caller already knows it to be one.
    """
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


def in_order_of_text(frame: DataFrame, freeze: Callable[[DataFrame], DataFrame | None]) -> DataFrame | None:
    """A copy of the rows of text files, numbered from 0 however Spark splits the files among its tasks."""
    from pyspark.errors import AnalysisException
    from pyspark.sql import functions as F

    split = ["_metadata.file_path AS _file", "_metadata.file_block_start AS _start"]
    try:
        placed = frame.selectExpr("*", *split, f"monotonically_increasing_id() AS {POSITION}")
        placed.schema  # noqa: B018 (Spark Connect looks only when asked for the schema)
    except AnalysisException:
        return None
    if (copy := freeze(placed)) is None:
        return None
    found = copy.groupBy("_file", "_start").agg(F.min(POSITION), F.count("*")).collect()
    splits = sorted(found, key=lambda row: (unquote(row[0]), row[1]))
    rows_before = accumulate((rows for *_, rows in splits), initial=0)
    shifts = frame.sparkSession.createDataFrame(
        [
            (file, start, before - first)
            for (file, start, first, _), before in zip(splits, rows_before, strict=False)
        ],
        "_file string, _start long, _shift long",
    )
    joined = copy.join(F.broadcast(shifts), ["_file", "_start"])
    return joined.select(*frame.columns, (F.col(POSITION) + F.col("_shift")).alias(POSITION))
