"""`--where` on Spark, which evaluates the SQL itself."""

import re

from pyspark.sql import DataFrame

from binshrink_spark.base.errors import InputError
from binshrink_spark.engine.spark.frame import SparkFrame
from binshrink_spark.io.columns.filtering import TypedFilter
from binshrink_spark.io.columns.source import PEEK_ROWS, Source
from binshrink_spark.io.places.catalog import verbatim
from binshrink_spark.io.places.locations import refusing


def filtered(source: Source, frame: SparkFrame, where: str) -> DataFrame:
    typed = TypedFilter(source, where)
    sql, named = verbatim(typed.sql, frame.data.sparkSession), frame.select(*frame.columns, **typed.columns)
    try:
        with refusing(f"--where {where!r} cannot be applied"):
            kept = named.data.where(sql).select(*frame.columns)
            # A bad cast shows only when a row meets it, which in a mixed column may be any row.
            if typed.has_mixed_column:
                kept.count()
            else:
                named.data.limit(PEEK_ROWS).where(sql).take(PEEK_ROWS)
    except InputError as error:
        if unknown := re.search(r"UNRESOLVED_COLUMN.*? name `(.+?)`[ .]", str(error)):
            source.resolve(unknown[1], "--where")
        raise
    return kept
