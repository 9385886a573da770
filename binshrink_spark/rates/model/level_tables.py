"""A model's sums for each level of a large category: in its JSON if few, else in Parquet beside it."""

from __future__ import annotations

import glob
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Level, numbered
from binshrink_spark.base.staging import staged

MAX_INLINE_LEVELS = 10_000
LEVEL = "level"


def sum_names(arms: int) -> list[str]:
    return [f"{name}{arm}" for arm in range(arms) for name in ("weight", "weighted_rate")]


class Batches(Protocol):
    """An Arrow table, or rows that an engine holds."""

    def to_batches(self) -> Iterable[pa.RecordBatch]: ...


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Rows of `level`, then each arm's weight and weighted rate, wherever they are kept."""

    place: Batches | Path

    @classmethod
    def of(cls, levels: Sequence[Level], sums: Array) -> LevelTable:
        """`sums` are indexed by arm, sum and level."""
        columns = [pa.array(levels, pa.string()), *sums.reshape(-1, len(levels))]
        return cls(pa.table(columns, [LEVEL, *sum_names(len(sums))]).sort_by(LEVEL))

    @classmethod
    def restore(cls, stored: dict[str, Any], model_file: Path) -> LevelTable:
        if "columns" in stored:
            return cls(pa.table(stored["columns"]))
        file = model_file.resolve().with_name(stored["file"])
        if not file.is_file():
            raise InputError(f"{model_file} needs {file.name} beside it. Copy the two together.")
        return cls(file)

    def store(self, model_file: Path) -> dict[str, Any]:
        if isinstance(self.place, pa.Table) and len(self.place) <= MAX_INLINE_LEVELS:
            return {"columns": self.place.to_pydict()}
        # A new name each time, so that the model being replaced stays whole until the last step.
        file = model_file.with_name(f"{model_file.name}.levels-{uuid.uuid4().hex[:8]}.parquet")
        parts = self._parts()
        first = next(parts)
        with staged(file) as staging, pq.ParquetWriter(staging, first.schema) as writer:
            writer.write_batch(first)
            for part in parts:
                writer.write_batch(part)
        return {"file": file.name}

    def look_up(self, levels: Sequence[Level]) -> Array:
        """The sums by arm, sum and level. They are zero for a level that the fit did not see."""
        wanted, position = pa.array(levels, pa.string()), numbered(levels)
        sums = None
        for part in self._parts():
            found = part.filter(pc.is_in(part[LEVEL], wanted))
            if sums is None:
                sums = np.zeros((part.num_columns - 1, len(position)))
            sums[:, [position[level] for level in found[LEVEL].to_pylist()]] = found.columns[1:]
        assert sums is not None
        return sums.reshape(-1, 2, len(position))

    def _parts(self) -> Iterator[pa.RecordBatch]:
        if isinstance(self.place, Path):
            return pq.ParquetFile(self.place).iter_batches()
        return iter(self.place.to_batches())


def remove_unused(model_file: Path, stored: Iterable[dict[str, Any]]) -> None:
    """Remove the level files of the model that this one replaced."""
    used = {table.get("file") for table in stored}
    for file in model_file.parent.glob(f"{glob.escape(model_file.name)}.levels-{'[0-9a-f]' * 8}.parquet"):
        if file.name not in used:
            file.unlink()
