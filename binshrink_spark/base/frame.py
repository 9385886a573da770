"""Rows on either engine. This is all that a command knows of Spark, or of Arrow in its own process."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, Operand, col
from binshrink_spark.base.sums import Sums, unchanged

ValueType = Literal["integer", "number", "boolean", "date", "timestamp", "text", "other"]
JoinType = Literal["inner", "left", "left_anti"]
Item = TypeVar("Item")
Computed = TypeVar("Computed")

# Enough to hide numpy's cost per call, and few enough to keep a worker's memory small.
BATCH_ROWS = 100_000


class Frame(ABC):
    """Each step gives a new frame. Rows have no order, and Spark computes them anew whenever they are read.

    Functions that a step takes run on Spark's executors, so they must not refer to a frame.
    """

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def type_of(self, name: str) -> ValueType: ...

    @abstractmethod
    def stored_type(self, name: str) -> str:
        """The column's exact type, as Spark's SQL names it."""

    @abstractmethod
    def select(self, *names: str, **computed: Operand) -> Frame: ...

    @abstractmethod
    def where(self, condition: Expression) -> Frame: ...

    @abstractmethod
    def aggregate(self, by: Sequence[str], figures: Mapping[str, Expression]) -> Frame:
        """One row for each key, in which null is a value like any other. Without a key, one row."""

    @abstractmethod
    def join(self, other: Frame, on: Sequence[str], how: JoinType = "inner", small: bool = False) -> Frame:
        """Null matches null. A `small` other side is sent to every task."""

    @abstractmethod
    def union(self, other: Frame) -> Frame:
        """By the columns' names. A column that only one side has is null in the other's rows."""

    @abstractmethod
    def explode(self, name: str) -> Frame:
        """A row for each element of a column of lists."""

    @abstractmethod
    def first(self, limit: int, order: Sequence[Expression] = ()) -> Frame:
        """The least rows by `order`, in that order and with nulls first. By a hash, they are a sample."""

    @abstractmethod
    def has_repeats(self, key: Sequence[Expression]) -> bool:
        """It costs less than a sum by the key. A collision of hashes may count as a repeat."""

    @abstractmethod
    def with_computed(
        self,
        sent: Sequence[str],
        compute: Callable[[pa.Table], Mapping[str, Array]],
        names: Sequence[str],
        together: str | None = None,
        batch_rows: int = BATCH_ROWS,
    ) -> Frame:
        """The rows with numbers that Python computes from batches of the columns `sent`. NaN becomes null.

        Rows that share a value of `together`, which is sent too, come in one batch, unless it is null.
        """

    @abstractmethod
    def map_batches(
        self, function: Callable[[pa.Table], Iterable[pa.Table]], like: Frame, batch_rows: int = BATCH_ROWS
    ) -> Frame:
        """Any rows in place of each batch. They have the columns and types of `like`, which is not read."""

    @abstractmethod
    def reduce(
        self,
        summarise: Callable[[pa.Table], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        batch_rows: int = BATCH_ROWS,
    ) -> Sums:
        """Add up `summarise` over all batches in one scan, and return `finish` of each named total.

        Select only the columns that it reads: sending a column to Python costs more than computing with it.
        """

    @abstractmethod
    def collect(self) -> pa.Table:
        """Only for a frame whose size has a stated bound."""

    @abstractmethod
    def to_batches(self) -> Iterator[pa.RecordBatch]:
        """A frame of any size, passed through the driver a part at a time."""

    @abstractmethod
    def beside(self, table: pa.Table | Path) -> Frame:
        """A small table, or a Parquet file of any size, as a frame on the same engine."""

    # The rest matter only where rows are spread over tasks, or are computed each time that they are read.

    is_computed = True  # whether the rows are at hand, so that keeping them costs nothing
    max_function_bytes: int | None = None  # that can be sent to where the rows are

    def keep(self) -> Frame:
        """The same rows, computed once and held until the job or the `scope` ends."""
        return self

    def for_caller(self) -> Frame:
        """The same rows, held beyond the job's end even if the input changes."""
        return self

    @contextmanager
    def scope(self) -> Iterator[Frame]:
        """The same rows. What is derived from them and kept is released at the end."""
        yield self

    def partitioned(
        self, by: Sequence[str], partitions: int | None = None, sort: Sequence[str] = ()
    ) -> Frame:
        """A hint that rows with one key should share a task, in this order."""
        return self

    def within_keys(self, by: Sequence[str], rows: float, steps: Callable[[Frame], Frame]) -> Frame:
        """`steps(self)`, with the hint that there are about so many rows, and that no step mixes two keys."""
        return steps(self)

    def in_tasks(self, function: Callable[[Item], Computed], items: Sequence[Item]) -> list[Computed]:
        """Share out work that needs no rows. Items and results must be small."""
        return list(map(function, items))

    # These follow from the steps above.

    def with_columns(self, computed: Mapping[str, Operand]) -> Frame:
        return self.select(*(name for name in self.columns if name not in computed), **computed)

    def drop(self, *names: str) -> Frame:
        return self.select(*(name for name in self.columns if name not in names))

    def renamed(self, names: Mapping[str, str]) -> Frame:
        return self.select(**{names.get(name, name): col(name) for name in self.columns})

    def rows(self) -> list[tuple[Any, ...]]:
        """As `collect`, in Python's own values."""
        return list(zip(*(column.to_pylist() for column in self.collect().columns), strict=True))
