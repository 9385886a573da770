"""A table's cases, packed for the passes that only add up sums."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.engine.packing import packed, unpacked
from binshrink_spark.rates.columns import BUCKET, DRAW, SEGMENT


@dataclass(frozen=True, eq=False)
class Packing:
    """A case's record is all numbers. Its segment is a place among `segments`."""

    record: np.dtype
    segments: pa.Array

    @classmethod
    def of(cls, frame: DataFrame, segments: tuple[str | None, ...] | None) -> "Packing":
        kinds = [
            (name, "i8" if name in (DRAW, BUCKET) else "i4" if name == SEGMENT or kind == "int" else "f8")
            for name, kind in frame.dtypes
        ]
        return cls(np.dtype(kinds), pa.array(segments or (), pa.string()))

    def pack(self, frame: DataFrame) -> DataFrame:
        return packed(frame, self._numbers, self.record)

    def sums(self, summarise: Callable[[pa.Table], Sums], batch: pa.Table) -> Sums:
        return merge(summarise(self._labelled(part)) for part in unpacked(batch, self.record))

    def _numbers(self, batch: pa.Table) -> pa.Table:
        if SEGMENT not in batch.column_names:
            return batch
        return batch.drop([SEGMENT]).append_column(SEGMENT, pc.index_in(batch[SEGMENT], self.segments))

    def _labelled(self, part: pa.Table) -> pa.Table:
        if SEGMENT not in part.column_names:
            return part
        return part.drop([SEGMENT]).append_column(SEGMENT, self.segments.take(part[SEGMENT]))
