"""An output that is held in the driver's memory."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from binshrink_spark.base.names import output_names, plain_names
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.cells import csv_lines
from binshrink_spark.io.writing.output import Output

ROWS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class MemoryOutput(Output):
    table: pa.Table
    counts: Collection[str] = ()
    inputs: Sequence[str] = ()
    positions: np.ndarray | None = None  # each row's place in the input, in rising order
    time_zone: str = "UTC"  # in which a CSV file shows moments

    @classmethod
    def of(
        cls,
        inputs: Sequence[tuple[str, pa.Array]],
        counts: Collection[str],
        own: Mapping[str, pa.Array | np.ndarray],
        positions: np.ndarray | None = None,
    ) -> tuple["MemoryOutput", list[str]]:
        """The input's columns and then the command's own, with a warning for each that had to be renamed."""
        given = [name for name, _ in inputs]
        names, warnings = output_names(given, list(own))
        columns = [
            pa.array(cells, from_pandas=True) if isinstance(cells, np.ndarray) else cells
            for cells in (*(cells for _, cells in inputs), *own.values())
        ]
        table = pa.table(columns, names=[*names, *own])
        if positions is not None:
            order = np.argsort(positions, kind="stable")
            table, positions = table.take(order), positions[order]
        return cls(table, counts, given, positions), warnings

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return self.table.column_names

    def to_arrow(self, limit: int | None = None) -> pa.Table:
        table = self.table.rename_columns(plain_names(len(self.names)))
        if self.positions is not None:
            table = table.append_column(POSITION, pa.array(self.positions))
        return table.slice(0, limit)

    def csv_rows(self) -> Iterator[str]:
        for batch in self.table.to_batches(ROWS_AT_ONCE):
            yield csv_lines(batch.columns, self.time_zone)

    def write_parquet(self, folder: Path) -> None:
        folder.mkdir()
        pq.write_table(self.table.rename_columns(self.stored_names), folder / "part-00000.snappy.parquet")
        (folder / "_SUCCESS").touch()
