"""The rows with the highest scores, as sums that merge, so that one scan of any table finds them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums
from binshrink_spark.engine.batches import numbers
from binshrink_spark.io.columns.arrow_values import as_text

LISTED = 5
NULL = "(null)"
KEY = "key_"  # begins the names of the columns that together name a row
SCORE, TRIALS = "score", "trials"

Row = dict[str, Any]


class Columns(dict[str, Array]):
    """A batch's columns as numbers. Each is converted once."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, numbers(self.table[name]))


Score = Callable[[Columns], Array]  # NaN for a row that is not ranked


@dataclass(frozen=True)
class Leaders:
    """From the highest score down. In a tie, more trials come first, and then the order of the keys."""

    rows: list[Row]
    limit: int

    def __add__(self, other: "Leaders") -> "Leaders":
        rows = sorted(self.rows + other.rows, key=lambda row: (-row[SCORE], -row[TRIALS], key_of(row)))
        return Leaders(rows[: self.limit], self.limit)


@dataclass(frozen=True)
class Scan:
    """What to find in a frame that has the column TRIALS."""

    rankings: Mapping[str, tuple[Score, int]]  # each with the number of rows to keep
    totals: Mapping[str, Score] = field(default_factory=dict)
    by: str | None = None  # a column with few values and no null, each of which is searched apart
    zone: str = "UTC"  # in which moments are spelt

    def run(self, frame: Frame) -> dict[Hashable, "Scanned"]:
        """In one scan. The result is in the order of the values of `by`, and without it has one item."""
        sums = frame.reduce(self._of_batch)
        groups = sorted({group for group, _ in sums})
        return {
            group: Scanned({name: sums[its, name] for its, name in sums if its == group}) for group in groups
        }

    def _of_batch(self, table: pa.Table) -> Sums:
        parts = {"": table}
        if self.by:
            groups = table[self.by]
            parts = {value.as_py(): table.filter(pc.equal(groups, value)) for value in groups.unique()}
        sums: Sums = {}
        for group, part in parts.items():
            columns = Columns(part)
            for name, (score, limit) in self.rankings.items():
                sums[group, name] = self._leaders(part, score(columns), limit)
            for name, term in self.totals.items():
                sums[group, name] = float(np.nansum(term(columns)))
        return sums

    def _leaders(self, table: pa.Table, scores: Array, limit: int) -> Leaders:
        ranked = scores[~np.isnan(scores)]
        if not len(ranked):
            return Leaders([], limit)
        least = np.partition(ranked, -limit)[-limit] if len(ranked) > limit else -np.inf
        places = np.flatnonzero(scores >= least)
        rows = table.take(places).append_column(SCORE, pa.array(scores[places]))
        key = [name for name in rows.column_names if name.startswith(KEY)]
        for name in key:
            rows = rows.drop_columns(name).append_column(name, as_text(rows[name], self.zone).fill_null(NULL))
        order = [(SCORE, "descending"), (TRIALS, "descending"), *((name, "ascending") for name in key)]
        return Leaders(rows.take(pc.select_k_unstable(rows, limit, order)).to_pylist(), limit)


@dataclass(frozen=True)
class Scanned:
    """What a `Scan` has found, by the names of its rankings and totals."""

    sums: Sums

    def rows(self, ranking: str) -> list[Row]:
        return list(self.sums[ranking].rows)

    def total(self, name: str) -> float:
        return float(self.sums[name])

    def count(self, name: str) -> int:
        return round(self.sums[name])


def key_of(row: Row) -> list[str]:
    return [text for name, text in row.items() if name.startswith(KEY)]


def only(condition: Array, scores: Array) -> Array:
    return np.where(condition, scores, np.nan)
