"""Finding what is not data in large CSV files: headers, ragged rows, footnotes and totals.

One scan on the executors looks for signs of these. Only if it finds any does a second scan fetch the first
and last rows of each file, which the driver then judges by the rules for small files.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from operator import and_, attrgetter, or_
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import plain_names
from binshrink_spark.base.redact import redact
from binshrink_spark.io.columns.parsing import has_shape
from binshrink_spark.io.columns.rounded_keys import SCIENTIFIC, rounded_keys, rounding_error
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, shape_of
from binshrink_spark.io.exports import grid
from binshrink_spark.io.exports.rows import Cells, RaggedRows, split_rows
from binshrink_spark.io.exports.totals import (
    EDGE,
    NAMES_A_TOTAL,
    PEERS,
    RUN_ROWS,
    STANDS_FOR_ALL,
    Excerpt,
    SummaryRows,
    amount_sql,
)
from binshrink_spark.io.places.files import Files

MAX_LABEL_COLUMNS = 16  # those that are searched for rows named All
_JOINT = "\x1f"


@dataclass(frozen=True)
class Layout:
    """What the first file's first rows show. Any header is the last of the `opening` rows."""

    encoding: str
    delimiter: str
    multiline: bool
    names: list[str]
    opening: list[Cells]
    sample: list[Cells]

    @property
    def columns(self) -> list[str]:
        return plain_names(len(self.names))

    def early(self, column: int) -> list[str]:
        return [row[column] for row in self.sample[: grid.SNIFFED_ROWS] if column < len(row)]

    def is_row(self, cells: Sequence[str]) -> Column:
        padded = [*cells, *[""] * len(self.columns)]
        return reduce(
            and_, (F.coalesce(column, F.lit("")) == padded[i] for i, column in enumerate(self.columns))
        )

    def is_data(self, left_out: Sequence[Sequence[str]] = ()) -> Column:
        is_other = reduce(or_, map(self.is_row, [[], *self.opening]))
        if left_out:
            width = len(self.names)
            line = F.concat_ws(_JOINT, *(F.coalesce(column, F.lit("")) for column in self.columns))
            is_other |= line.isin([_JOINT.join([*cells, *[""] * width][:width]) for cells in left_out])
        return ~is_other


class FileSplit(NamedTuple):
    """What the scan finds in one task's part of a file. A row's place counts up within its split."""

    path: str
    start: int
    headers: int
    ragged: int
    first: int | None  # the place of the first row of data
    last: int
    last_counted: int | None  # that of the last row with a number among its counts
    largest: list[float]  # for each column of counts
    tally: list[float]
    groups: list[list[float]]  # for each label column, the tally of the rows that may stand for all
    titled: list[int]  # for each label column, the number of rows that are labelled as totals are
    varied: list[bool]  # for each column that begins with plain integers, whether it holds more
    rounded: list[float | None]  # for each key column, a value that is written with an exponent


class Inspection:
    """`whole` lists the columns whose first rows are plain integers. The scan finds out if the rest are."""

    def __init__(self, rows: DataFrame, layout: Layout, whole: list[int], summaries: SummaryRows) -> None:
        self.rows, self.layout, self.summaries = rows, layout, summaries
        worded = (i for i in summaries.labels if not {*map(shape_of, layout.early(i))} <= NUMBERS | DATES)
        labels = dict.fromkeys([*summaries.keys, *worded] if summaries.is_wanted else ())
        self.labels = list(labels)[:MAX_LABEL_COLUMNS]
        self.placed = rows.selectExpr(
            "*",
            "_file.file_path AS _path",
            "_file.file_block_start AS _start",
            "monotonically_increasing_id() AS _place",
        ).withColumn("_is_data", layout.is_data())
        self.splits = sorted(FileSplit(*row) for row in self._scan(whole).collect())
        self.integers = [
            i for at, i in enumerate(whole) if not any(split.varied[at] for split in self.splits)
        ]

    def data_rows(self, files: Files) -> DataFrame:
        layout, summaries, notes = self.layout, self.summaries, self.summaries.notes
        if layout.opening and len({split.path for split in self.splits if split.headers}) < len(
            files.members
        ):
            raise InputError(f"The files of {files.label} do not all have the header {layout.names}.")
        for at, i in enumerate(summaries.named_keys):
            late = (f"{split.rounded[at]:G}" for split in self.splits if split.rounded[at])
            if rounded := rounded_keys([*layout.early(i), *late]):
                raise rounding_error(layout.names[i], rounded[0])

        excerpts = self._excerpts()
        unseen = {
            i: np.sum([split.groups[at] for split in self.splits], axis=0)
            - sum(file.tally(file.matches(i, STANDS_FOR_ALL)) for file in excerpts)
            for at, i in enumerate(self.labels)
        }
        for file in excerpts:
            last = file.rows(file.kept[-(EDGE + PEERS) :])
            if count := grid.count_footnotes(RaggedRows.of(last), len(layout.names), summaries.counts, None):
                notes.append(
                    f"The rows of {file.label} from {last[-count][0]!r} on were left out as footnotes."
                )
                file.leave_out(file.kept[-count:])
            summaries.take_totals(file)
        self._refuse_ragged([row for file in excerpts for row in file.left_out], files.label)
        repeating = summaries.take_others(excerpts, files.label, unseen) if excerpts else []
        left_out = [row for file in excerpts for row in file.left_out]
        if excerpts and not repeating:
            taken = set(map(tuple, left_out))
            opening = [row for row in layout.sample if tuple(row) not in taken]
            summaries.check(excerpts, [self._excerpt(files.members[0].label, opening)], files.label)
        is_data = layout.is_data(left_out)
        return self.rows.where(reduce(and_, (~F.expr(self._stands_for_all(i)) for i in repeating), is_data))

    def _stands_for_all(self, column: int) -> str:
        return f"coalesce({self.layout.columns[column]} RLIKE r'{STANDS_FOR_ALL}', true)"

    @staticmethod
    def _is_plain(cell: str) -> str:
        """Most cells pass the first test, which is cheaper than a pattern."""
        is_digits = f"length({cell}) < 19 AND CAST(try_cast({cell} AS BIGINT) AS STRING) <=> {cell}"
        return f"({is_digits} OR {has_shape(cell, 'integer', 'missing')})"

    def _scan(self, whole: list[int]) -> DataFrame:
        """One row per `FileSplit`. Only numbers are aggregated, so that Spark need not sort."""
        layout, cells = self.layout, self.layout.columns
        amounts = {f"_amount{i}": amount_sql(cells[i]) for i in self.summaries.counts}
        groups = {f"_group{i}": self._stands_for_all(i) for i in self.labels}
        terms = {name: F.expr(f"IF(_is_data, {sql}, NULL)") for name, sql in (amounts | groups).items()}
        is_header = ~F.col("_is_data") & layout.is_row(layout.opening[-1] if layout.opening else [])

        def array(items: Iterable[str]) -> str:
            return f"array({', '.join(items)})" if (items := list(items)) else "array(0)"

        def tally(member: str) -> str:
            return array(f"coalesce(sum(IF({member}, {term}, NULL)), 0)" for term in ["1D", *amounts])

        keys = [cells[i] for i in self.summaries.named_keys]
        exponents = (f"IF(contains({key}, '+') AND {key} RLIKE r'{SCIENTIFIC}', {key}, NULL)" for key in keys)
        titles = (
            f"IF(_group{i}, {cells[i]} RLIKE r'{NAMES_A_TOTAL}', contains({cells[i]}, ': '))"
            for i in self.labels
        )
        fields = [
            "count_if(_is_header)",
            "count_if(_is_data AND _ragged IS NOT NULL)",
            "min(IF(_is_data, _place, NULL))",
            "max(IF(_is_data, _place, NULL))",
            f"max(IF(coalesce({', '.join([*amounts, 'NULL'])}) IS NULL, NULL, _place))",
            array(f"coalesce(max({name}), 0)" for name in amounts),
            tally("_is_data"),
            array(map(tally, groups)),
            array(f"count_if(_is_data AND {is_titled})" for is_titled in titles),
            array(f"count_if(_is_data AND NOT {self._is_plain(cells[i])}) > 0" for i in whole),
            array(f"max(try_cast(replace({text}, ',', '.') AS DOUBLE))" for text in exponents),
        ]
        splits = self.placed.withColumns(terms | {"_is_header": is_header}).groupBy("_path", "_start")
        return splits.agg(
            *(F.expr(sql).alias(name) for sql, name in zip(fields, FileSplit._fields[2:], strict=True))
        )

    def _excerpts(self) -> list[Excerpt]:
        """The ends of the files that may have totals, and the rows that are labelled as few others are."""
        titled = np.sum([split.titled for split in self.splits], axis=0)
        blank = np.sum([split.groups for split in self.splits], axis=0)
        rare = {at: i for at, i in enumerate(self.labels) if titled[at] + blank[at, 0] <= 4 * RUN_ROWS}
        tallies, ends = {}, []
        for path, of_file in groupby((b for b in self.splits if b.first is not None), attrgetter("path")):
            splits = list(of_file)
            tallies[path] = np.sum([split.tally for split in splits], axis=0)
            has_titles = any(split.titled[at] for split in splits for at in rare)
            if has_titles or self._may_end_in_other_rows(splits, tallies[path][1:]):
                ends += _ends(splits)
        rows: dict[str, list[Cells]] = {path: [] for path in tallies}
        if ends:
            cells = self.layout.columns
            marked = (f"{self._stands_for_all(i)} OR contains({cells[i]}, ': ')" for i in rare.values())
            wanted = self.rows.sparkSession.createDataFrame(ends, "_path string, _start long, a long, b long")
            near = self.placed.join(F.broadcast(wanted), ["_path", "_start"], "left")
            near = near.where(f"_is_data AND ({' OR '.join(['_place BETWEEN a AND b', *marked])})")
            found = near.select("_path", "_start", "_place", "_ragged", *cells).collect()
            for path, _, _, ragged, *own in sorted(set(found), key=lambda row: row[:3]):
                rows[path].append(self._as_written([cell or "" for cell in own], ragged))
        files = [self._excerpt(redact(re.sub("^file:/+", "/", unquote(path))), rows[path]) for path in rows]
        for file, tally in zip(files, tallies.values(), strict=True):
            file.unseen = tally - file.tally(file.kept)
        return files

    def _excerpt(self, label: str, rows: list[Cells]) -> Excerpt:
        width = len(self.layout.names)
        ragged = {place: row for place, row in enumerate(rows) if len(row) != width}
        return self.summaries.excerpt(label, RaggedRows.of(rows).table(range(width)), ragged)

    def _may_end_in_other_rows(self, splits: list[FileSplit], sums: Array) -> bool:
        """A total is the largest row by far, and a footnote has no counts."""
        if any(split.ragged for split in splits):
            return True
        if not sums.any():
            return False
        largest = max(split.largest[sums.argmax()] for split in splits)
        return (EDGE + 1) * largest >= sums.max() or splits[-1].last_counted != splits[-1].last

    def _as_written(self, cells: list[str], ragged: str | None) -> list[str]:
        """Spark pads or cuts a ragged row to the header's width."""
        if ragged is None:
            return cells
        own = split_rows(ragged, self.layout.delimiter)[0]
        return cells[: len(own)] + own[len(cells) :]

    def _refuse_ragged(self, left_out: list[Cells], label: str) -> None:
        width = len(self.layout.names)
        if sum(split.ragged for split in self.splits) > sum(len(row) != width for row in left_out):
            for row in self.rows.where(self.layout.is_data(left_out) & F.col("_ragged").isNotNull()).take(1):
                raise InputError(f"{label} has a row of other than {width} cells: {row['_ragged'][:200]!r}.")


def _ends(splits: list[FileSplit]) -> list[tuple[str, int, int, int]]:
    """The ranges of places, split by split, that hold a file's first and last rows."""
    ranges = []
    for from_start in (True, False):
        left = EDGE + PEERS
        for split in splits if from_start else splits[::-1]:
            first, last = split.first or 0, split.last
            span = (first, first + left - 1) if from_start else (last - left + 1, last)
            ranges += [(split.path, split.start, *span)] if left > 0 else []
            left -= last - first + 1
    return ranges
