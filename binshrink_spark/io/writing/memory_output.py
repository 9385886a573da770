"""An output that is held in the driver's memory."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from binshrink_spark.base.names import plain_names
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
        cls, rows: pa.Table, names: list[str], counts: Collection[str], inputs: Sequence[str]
    ) -> "MemoryOutput":
        """`rows` have a column for each of the `names`, and may then have a POSITION."""
        if POSITION not in rows.column_names:
            return cls(rows.rename_columns(names), counts, inputs)
        if (np.diff(rows[POSITION].to_numpy()) < 0).any():
            rows = rows.sort_by(POSITION)
        return cls(
            rows.drop_columns(POSITION).rename_columns(names), counts, inputs, rows[POSITION].to_numpy()
        )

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
        table = self.table.rename_columns(self.stored_names)
        coded = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
        pq.write_table(table, folder / "part-00000.snappy.parquet", use_dictionary=coded)
        (folder / "_SUCCESS").touch()
