"""A model's sums for each level of a large category: in its JSON if few, else in Parquet beside it."""

from __future__ import annotations

import glob
import mmap
import shutil
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import staged

MAX_INLINE_LEVELS = 10_000
LEVEL = "level"


def sum_names(arms: int) -> list[str]:
    return [f"{name}{arm}" for arm in range(arms) for name in ("weight", "weighted_rate")]


class Batches(Protocol):
    """An Arrow table, a file or a `Frame`."""

    def to_batches(self) -> Iterable[pa.RecordBatch]: ...


@dataclass(frozen=True, eq=False)
class LevelFile:
    """A file of levels, with a private copy. A refit removes the file while loaded models still need it."""

    path: Path
    content: pa.Buffer  # mapped from disk, so that it need not fit into memory

    @classmethod
    def of(cls, path: Path) -> LevelFile:
        with path.open("rb") as file, TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            return cls(path, pa.py_buffer(mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)))

    def to_batches(self) -> Iterable[pa.RecordBatch]:
        return pq.ParquetFile(pa.BufferReader(self.content)).iter_batches()


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Rows of `level`, then each arm's weight and weighted rate, wherever they are kept."""

    rows: Batches

    @property
    def place(self) -> Batches | Path:
        """The file as long as it lasts, since executors can read that for themselves."""
        return self.rows.path if isinstance(self.rows, LevelFile) and self.rows.path.exists() else self.rows

    @classmethod
    def restore(cls, stored: dict[str, Any], model_file: Path) -> LevelTable:
        if "columns" in stored:
            return cls(pa.table(stored["columns"]))
        file = model_file.resolve().with_name(stored["file"])
        if not file.is_file():
            raise InputError(f"{model_file} needs {file.name} beside it. Copy the two together.")
        return cls(LevelFile.of(file))

    def store(self, model_file: Path) -> dict[str, object]:
        if isinstance(self.rows, pa.Table) and len(self.rows) <= MAX_INLINE_LEVELS:
            return {"columns": self.rows.to_pydict()}
        # A new name each time, so that the model being replaced stays whole until the last step.
        file = model_file.with_name(f"{model_file.name}.levels-{uuid.uuid4().hex[:8]}.parquet")
        parts = iter(self.rows.to_batches())
        first = next(parts)
        earlier = [*_level_files(model_file), model_file]
        with staged(file, like=earlier) as staging, pq.ParquetWriter(staging, first.schema) as writer:
            writer.write_batch(first)
            for part in parts:
                writer.write_batch(part)
        return {"file": file.name}

    def only(self, levels: pa.Array) -> pa.Table:
        return pa.Table.from_batches(
            part.filter(pc.is_in(part[LEVEL], levels)) for part in self.rows.to_batches()
        )


def remove_unused(model_file: Path, stored: Iterable[dict[str, object]]) -> None:
    """Remove the level files of the model that this one replaced."""
    used = {table.get("file") for table in stored}
    for file in _level_files(model_file):
        if file.name not in used:
            file.unlink()


def _level_files(model_file: Path) -> list[Path]:
    return list(model_file.parent.glob(f"{glob.escape(model_file.name)}.levels-{'[0-9a-f]' * 8}.parquet"))
