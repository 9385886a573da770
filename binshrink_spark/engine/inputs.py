"""An input of any kind as a `Source`, whose rows are a `Frame` on the job's engine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from binshrink_spark.base.redact import redact
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.engine.arrow.streamed import StreamedFrame
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import plans
from binshrink_spark.io.places.sessions import default_zone
from binshrink_spark.io.progress import announced
from binshrink_spark.io.reading.file_reading import SMALL_BYTES
from binshrink_spark.io.reading.inputs import read
from binshrink_spark.io.reading.numbering import MAX_ORDERED_TEXT_BYTES, POSITION, ROWS_PER_FILE
from binshrink_spark.io.reading.opened import StreamedInput

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from binshrink_spark.engine.spark.cache import Cache


def open_in_memory(data: object, options: ReadOptions) -> Source:
    opened = read(data, options)
    if isinstance(opened, StreamedInput):
        streamed = StreamedFrame(partial(_announced, opened), opened.schema)
        source = Source(streamed, cache(default_zone), **opened.description())
    else:
        frame = ArrowFrame(opened.table.append_column(POSITION, pa.array(opened.positions)))
        source = replace(Source(frame, cache(default_zone), **opened.description()), cheap_to_rescan=True)
    if options.where and options.where.strip():
        from binshrink_spark.engine.arrow.filtering import filtered

        source.frame = filtered(source, options.where)
        source.identity["where"] = redact(options.where)
    return source


def _announced(opened: StreamedInput, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    def message(rows: int) -> str:
        return f"Reading the input: {rows:,} rows, {min(rows / opened.rows, 0.99):.0%}"

    return announced(opened.scan(names), len, message)


def open_on_spark(data: object, options: ReadOptions, spark: SparkSession, kept: Cache) -> Source:
    from binshrink_spark.engine.spark.frame import SparkFrame

    opened = read(data, options, spark)
    frame, zone = SparkFrame(opened.frame, kept), str(spark.conf.get("spark.sql.session.timeZone"))
    source = Source(frame, lambda: zone, **opened.description())
    if options.where and options.where.strip():
        from binshrink_spark.engine.spark.filtering import filtered

        source.frame = replace(frame, data=filtered(source, frame, options.where))
        source.identity["where"] = redact(options.where)
        source.cheap_to_rescan &= plans.is_plain_filter(options.where)
    return source


def numbered(source: Source) -> Source:
    """The source with row numbers that are the same in every pass. Rows that the driver read have them."""
    if isinstance(source.frame, ArrowFrame) and "where" in source.identity:
        return _renumbered(source)
    if POSITION in source.frame.columns:
        return source
    from binshrink_spark.engine.spark.frame import SparkFrame

    frame = source.frame
    assert isinstance(frame, SparkFrame)
    is_text = source.identity.get("kind") in ("csv", "json")
    is_small_text = is_text and int(source.identity["bytes"]) <= MAX_ORDERED_TEXT_BYTES
    rows, is_copy = frame.cache.numbered(frame.data, source.cheap_to_rescan, is_small_text)
    return replace(source, frame=replace(frame, data=rows), cheap_to_rescan=source.cheap_to_rescan or is_copy)


def _renumbered(source: Source) -> Source:
    """Spark numbers the rows of the files that it reads itself only after --where. Folds follow from that."""
    kind = source.identity["kind"]
    if kind != "parquet" and not (kind in ("csv", "json") and int(source.identity["bytes"]) > SMALL_BYTES):
        return source
    files, rows = np.divmod(source.frame.select(POSITION).collect()[0].to_numpy(), ROWS_PER_FILE)
    ranks = np.unique(files, return_inverse=True)[1]
    positions = ranks * ROWS_PER_FILE + rows if kind == "parquet" else np.arange(len(rows))
    table = source.frame.drop(POSITION).collect().append_column(POSITION, pa.array(positions))
    return replace(source, frame=ArrowFrame(table))
