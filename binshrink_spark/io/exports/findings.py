"""What one scan of large CSV files finds, on either engine. The findings of any two parts merge with `+`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import Header
from binshrink_spark.base.sums import Peaks, Record, Sums
from binshrink_spark.io.arrow import arrow_pattern, encoded
from binshrink_spark.io.columns.rounded_keys import SCIENTIFIC
from binshrink_spark.io.columns.spelling import DATES, NUMBERS, ShapeCounts, ShapeGroups, shape_of
from binshrink_spark.io.exports import grid
from binshrink_spark.io.exports.layout import Layout
from binshrink_spark.io.exports.rows import Cells, RaggedRows, split_rows
from binshrink_spark.io.exports.totals import (
    EDGE,
    NAMES_A_TOTAL,
    PEERS,
    RUN_ROWS,
    STANDS_FOR_ALL,
    SummaryRows,
)
from binshrink_spark.io.options import ReadOptions

MAX_LABEL_COLUMNS = 16  # those that are searched for rows named All
MAX_MARKED_ROWS = 4 * RUN_ROWS  # more than these in one column are no rarity
END_ROWS = EDGE + PEERS
JOINT = "\x1f"
RAGGED = "_ragged"


class Part(NamedTuple):
    """Consecutive rows of a file, of which `before` precede them in the split that begins at byte `start`."""

    file: str
    start: int
    before: int
    cells: pa.Table  # of text without nulls, padded or cut to the header's width
    ragged: pa.Array  # the text or the cells of each row that has another width, and otherwise null


class Row(NamedTuple):
    file: str
    start: int
    place: int
    cells: Cells  # as they are written
    follows_gap: bool


@dataclass(frozen=True)
class Found:
    """So many rows, and in the order of the files the first and the last of them."""

    count: int
    table: pa.Table

    def __add__(self, other: "Found") -> "Found":
        if not (self.count and other.count):
            return self if self.count else other
        both = pa.concat_tables([self.table, other.table])
        order = pc.sort_indices(both, [(name, "ascending") for name in Row._fields[:3]]).to_numpy()
        return type(self)(self.count + other.count, both.take(self.held(order, self.count + other.count)))

    @staticmethod
    def held(places: Array, count: int) -> Array:
        return np.r_[places[:END_ROWS], places[END_ROWS:][-END_ROWS:]]

    def rows(self, delimiter: str) -> list[Row]:
        rows = []
        for file, start, place, follows_gap, ragged, *cells in (x.values() for x in self.table.to_pylist()):
            own = split_rows(ragged, delimiter)[0] if isinstance(ragged, str) else ragged or cells
            rows.append(Row(file, start, place, cells[: len(own)] + own[len(cells) :], follows_gap))
        return rows


class Rare(Found):
    """All the rows if they are few, and otherwise none."""

    @staticmethod
    def held(places: Array, count: int) -> Array:
        return places if count <= MAX_MARKED_ROWS else places[:0]


@dataclass(frozen=True)
class FileFindings(Record):
    headers: int
    totals: int  # the rows that are named so
    tally: Array
    largest: Peaks  # of each column of the tally
    data: Found
    misfits: Found  # rows that are no data, unless they are totals or footnotes


class RowSearch:
    """What is looked for. It is sent to the executors, so it holds no rows but the files' opening ones."""

    def __init__(self, layout: Layout, options: ReadOptions, titles: Sequence[Cells] | None = None) -> None:
        """A reader that keeps empty rows and looks at the top of every file gives the `titles` there."""
        self.delimiter, self.width, self.sees_gaps = layout.delimiter, len(layout.names), titles is not None
        self.headers = [row for x in layout.opening[-1:] for row in (x, [f"\ufeff{x[0]}", *x[1:]])]
        self.other_rows = [[], *self.headers, *(layout.opening[:-1] if titles is None else titles)]
        self.unnamed = [place for place, name in enumerate(layout.names) if not name]
        self.summaries = summaries = SummaryRows(layout.names, options, [])
        self.samples = samples = [ShapeCounts.of(layout.early(place)) for place in range(self.width)]
        worded = (i for i in summaries.labels if not (samples[i].rows and samples[i].only(NUMBERS | DATES)))
        labels = dict.fromkeys([*summaries.keys, *worded] if summaries.is_wanted else ())
        self.labels = list(labels)[:MAX_LABEL_COLUMNS]
        # To learn these columns' shapes now saves the job a scan.
        named = [*options.summed_columns, *getattr(options, "covariates", ())]
        self.surveyed = Header(layout.names).places(named)
        self.whole = [i for i, shapes in enumerate(samples) if shapes.rows.keys() == {"integer"}]

    def summarise(self, part: Part) -> Sums:
        is_data = ~is_among(part.cells, self.other_rows)
        places, others = np.flatnonzero(is_data), part.cells.filter(~is_data)
        data = part.cells.filter(is_data) if len(others) else part.cells
        follows_gap = np.zeros(len(is_data) + 1, bool)
        follows_gap[np.flatnonzero(~is_data)[is_among(others, [[]])] + 1] = self.sees_gaps

        def found(chosen: Array | slice, kind: type[Found] = Found) -> Found:
            held = kind.held(places[chosen], count := len(places[chosen]))
            where = [pa.repeat(part.file, len(held)), np.full(len(held), part.start), part.before + held]
            columns = [*where, follows_gap[held], part.ragged.take(held), *part.cells.take(held).columns]
            return kind(count, pa.table(columns, [*Row._fields[:3], "gap", RAGGED, *data.column_names]))

        tallies = np.asfortranarray(self.summaries.excerpt(part.file, data).tallies)  # quicker to sum
        sums: Sums = {}
        totals = 0
        for i in self.labels:
            marked = np.flatnonzero(matching(data[i], f"{STANDS_FOR_ALL}|: "))
            labels = data[i].take(marked)
            sums["marked", i] = found(marked, Rare)
            sums["all", i] = tallies[marked[matching(labels, STANDS_FOR_ALL)]].sum(axis=0)
            totals += matching(labels, NAMES_A_TOTAL).sum()
        for i in self.summaries.named_keys:
            is_long = pc.and_(pc.greater(pc.binary_length(data[i]), 15), pc.ascii_is_decimal(data[i]))
            sums["long", i] = found(flags(is_long))
            sums["scientific", i] = found(matching(data[i], SCIENTIFIC))
        for i in {*self.surveyed, *self.whole}:
            sums["shapes", i] = ShapeGroups.of(data[i] if i in self.surveyed else _not_plain(data[i]))
        for i in self.unnamed:
            sums["filled", i] = flags(pc.not_equal(data[i], "")).sum()

        is_misfit = flags(part.ragged.is_valid())[places]
        if len(after_gap := np.flatnonzero(follows_gap[places])) and self.summaries.counts:
            # Words under an empty row begin a footnote or another table.
            counts = [_are_counts(data[i].take(after_gap)) for i in self.summaries.counts]
            is_misfit[after_gap] |= ~np.any(counts, axis=0)
        headers, largest = is_among(others, self.headers).sum(), Peaks(tallies.max(axis=0, initial=0))
        own = FileFindings(headers, totals, tallies.sum(axis=0), largest, found(np.s_[:]), found(is_misfit))
        return sums | {("file", part.file): own}

    def finish(self, total: Any) -> Any:
        """A file's ends go to the driver only if they may be other than data."""
        if not isinstance(total, FileFindings) or self._may_end_in_other_rows(total):
            return total
        return replace(total, data=Found(total.data.count, total.data.table.schema.empty_table()))

    def footnotes(self, ends: list[Row]) -> int:
        last = ends[-END_ROWS:]
        gaps = np.array([row.follows_gap for row in last]) if self.sees_gaps else None
        return grid.count_footnotes(
            RaggedRows.of([x.cells for x in last]), self.width, self.summaries.counts, gaps
        )

    def _may_end_in_other_rows(self, file: FileFindings) -> bool:
        """A total is the largest row by far, or is labelled."""
        ends, sums = file.data.rows(self.delimiter), file.tally[1:]
        is_large = sums.any() and (EDGE + 1) * file.largest.values[1 + sums.argmax()] >= sums.max()
        is_titled = any(": " in cell for row in ends[:1] + ends[-1:] for cell in row.cells)
        return bool(file.totals or file.misfits.count or is_large or is_titled or self.footnotes(ends))


def padded(rows: Sequence[Cells], width: int) -> list[Cells]:
    return [[*row, *[""] * width][:width] for row in rows]


def is_among(cells: pa.Table, rows: Sequence[Cells]) -> Array:
    """Whether each row of a table has the cells of one of these."""
    wanted = padded(rows, cells.num_columns)
    found = flags(pc.is_in(cells[0], pa.array([row[0] for row in wanted], pa.string())))
    if found.any():
        lines = pc.binary_join_element_wise(*cells.filter(found).columns, JOINT)
        found[found.copy()] = flags(pc.is_in(lines, pa.array(map(JOINT.join, wanted), pa.string())))
    return found


def matching(cells: pa.ChunkedArray, pattern: str) -> Array:
    """For a pattern that plain digits never match. Any other text is tried only once."""
    found = ~flags(pc.ascii_is_decimal(cells))
    if found.any():
        codes, texts = encoded(cells if found.all() else cells.filter(found))
        found[found.copy()] = flags(pc.match_substring_regex(texts, arrow_pattern(pattern)))[codes]
    return found


def flags(truths: pa.Array | pa.ChunkedArray) -> Array:
    return np.array(truths, bool)


def _not_plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Most cells are plain digits, which is quicker to see than their shape."""
    lengths = pc.binary_length(cells).to_numpy()
    is_code = (lengths > 18) | ((lengths > 1) & flags(pc.starts_with(cells, "0")))
    return cells.filter(is_code | ~flags(pc.ascii_is_decimal(cells)))


def _are_counts(cells: pa.ChunkedArray) -> Array:
    codes, distinct = encoded(cells)
    return np.asarray(
        np.array([shape_of(cell) in NUMBERS | {"boolean", "letter"} for cell in distinct.to_pylist()], bool)[
            codes
        ]
    )
