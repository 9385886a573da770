"""What the outputs of both engines have in common: their names, their order and their pandas form."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.names import Header, caseless_names, output_names
from binshrink_spark.io.arrow import arrow_column, to_pandas


class Output(ABC):
    names: list[str]  # of the columns, as the user is shown them
    counts: Collection[str]  # the names of its successes and trials
    inputs: Sequence[str]  # the input's own names for the leading columns

    @abstractmethod
    def to_arrow(self, limit: int | None = None) -> pa.Table:
        """The columns under any names, and then the rows' places in the input, if they have any."""

    @abstractmethod
    def csv_rows(self) -> Iterator[str]:
        """The lines below the header, several at a time."""

    @abstractmethod
    def write_parquet(self, folder: Path) -> None:
        """Create a folder of Parquet files on the driver's file system."""

    @property
    def stored_names(self) -> list[str]:
        """The names in Parquet, in a table or in a Spark frame, where case does not tell columns apart."""
        return caseless_names(self.names, self.counts)

    @property
    def history_names(self) -> list[str]:
        """The names in a history table, which has two columns of its own."""
        return caseless_names(output_names(self.names, ["run_id", "run_date"])[0], self.counts)

    @property
    def renaming_warnings(self) -> list[str]:
        return [
            f"The input's column {old!r} is written as {new!r}, since Spark ignores the case of names."
            for old, new in zip(self.names, self.stored_names, strict=True)
            if old != new
        ]

    def to_pandas(self, given: pd.DataFrame | None = None, limit: int | None = None) -> pd.DataFrame:
        """The rows in order, with the index and the original cells of the frame that was `given`."""
        result = to_pandas(table := self.to_arrow(limit))
        given_names = [] if given is None else Header([str(name) for name in given.columns]).names
        if len(result.columns) > len(self.names):
            position = result.columns[-1]
            result = result.sort_values(position, ignore_index=True)
            positions = result.pop(position).to_numpy()
            if given is not None:
                result.index = given.index[positions]
                for column, name in zip(result.columns, self.inputs, strict=False):
                    if name in given_names and name not in self.counts:
                        result[column] = given.iloc[positions, given_names.index(name)].array
        elif given is not None:
            for column, name in zip(result.columns, self.inputs, strict=False):
                if name in given_names and name not in self.counts:
                    own = _own_keys(table[column], given.iloc[:, given_names.index(name)])
                    result[column] = result[column] if own is None else own.array
        return result.set_axis(self.names, axis="columns")


def _own_keys(keys: pa.ChunkedArray, cells: pd.Series) -> pd.Series | None:
    """The frame's own cells for keys that were read as text or as days, such as UUIDs, so that they join."""
    if cells.dtype.kind != "m" and (keys.type != pa.string() or pd.api.types.infer_dtype(cells) == "string"):
        return None
    read = arrow_column(cells)
    places = pc.index_in(keys, read) if read.type == keys.type else None
    return None if places is None or places.null_count else cells.iloc[places.to_numpy()]
