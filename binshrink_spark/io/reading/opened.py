"""What a reader gives: an input's rows as they are stored, and what it has learned of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.columns.spelling import Spelling

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Reads at least the named columns of all rows, in order and from the start each time that it is called.
Scan = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]


@dataclass(eq=False, kw_only=True)
class Input:
    """Its rows hold the columns under the header's plain names, each in a type that Spark has."""

    header: Header
    spelling: Spelling
    identity: dict[str, str] = field(default_factory=dict)
    pandas_frame: pd.DataFrame | None = None
    # The zone in which a pandas frame or a local Parquet file stores each column of instants.
    stored_zones: dict[str, str] = field(default_factory=dict)
    cheap_to_rescan: bool = False  # and sure to give the same rows each time

    @property
    def names(self) -> list[str]:
        return self.header.names

    @property
    def notes(self) -> list[str]:
        return self.spelling.notes

    def resolve(self, name: str, option: str) -> str:
        return self.header.resolve(name, option)

    def note(self, text: str) -> None:
        self.spelling.note(text)

    def description(self) -> dict[str, Any]:
        """The fields of this class, for the same input with its rows in another form."""
        return {shared.name: getattr(self, shared.name) for shared in fields(Input)}


@dataclass(eq=False)
class ArrowInput(Input):
    table: pa.Table
    positions: Array
    rows_by_file: dict[str, int] = field(default_factory=dict)  # as read, in the order of the rows

    @classmethod
    def of_columns(
        cls, columns: Sequence[pa.Array], header: Header, spelling: Spelling, positions: Array | None = None
    ) -> ArrowInput:
        table = pa.table(list(columns), names=plain_names(len(columns))).combine_chunks()
        positions = np.arange(len(table), dtype=np.int64) if positions is None else positions
        return cls(table, positions, header=header, spelling=spelling)

    def column(self, name: str) -> pa.Array:
        return self.table[self.header.plain(name)].combine_chunks()


@dataclass(eq=False)
class StreamedInput(Input):
    """Local files that are too large to be worth holding."""

    scan: Scan
    schema: pa.Schema  # with POSITION
    rows: int  # perhaps estimated


@dataclass(eq=False)
class SparkInput(Input):
    frame: DataFrame
