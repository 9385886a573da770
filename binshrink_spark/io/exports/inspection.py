"""What is not data in large CSV files: headers, ragged rows, footnotes and totals.

The driver judges the rows that a scan has found, such as the ends of each file, by the rules for small files.
"""

from collections import defaultdict
from collections.abc import Sequence

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header
from binshrink_spark.base.sums import Sums
from binshrink_spark.io.columns.rounded_keys import rounded_keys, rounding_error
from binshrink_spark.io.columns.spelling import ShapeCounts, Spelling
from binshrink_spark.io.exports.findings import FileFindings, Row, RowSearch
from binshrink_spark.io.exports.layout import Layout
from binshrink_spark.io.exports.rows import Cells, RaggedRows
from binshrink_spark.io.exports.totals import STANDS_FOR_ALL, Excerpt, SummaryRows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import Files


class Inspection:
    """No data are the rows `left_out`, and those that stand for all in one of the `repeating` columns."""

    def __init__(
        self,
        files: Files,
        layout: Layout,
        search: RowSearch,
        sums: Sums,
        options: ReadOptions,
        notes: list[str],
    ) -> None:
        self._layout, self._search, self._sums = layout, search, sums
        self._summaries = SummaryRows(layout.names, options, notes)
        self._files: dict[str, FileFindings] = {x[1]: sums[x] for x in sorted(sums) if x[0] == "file"}
        if layout.opening and sum(file.headers > 0 for file in self._files.values()) < len(files.members):
            raise InputError(f"The files of {files.label} do not all have the header {layout.names}.")
        self._refuse_rounded_keys()
        taken, self.repeating = self._summary_rows(files)
        self.left_out = [*search.other_rows, *taken]
        self.rows = sum(file.data.count for file in self._files.values())  # with those left out

        self.columns = [i for i, name in enumerate(layout.names) if name or sums["filled", i]]
        names = [layout.names[i] for i in self.columns]
        self.folders = [name for name in files.partition_names if name not in names]
        self.header = Header([*names, *self.folders])
        self.spelling = Spelling(options, layout.delimiter, first_rows=search.samples, notes=notes)
        for name, i in zip(self.header.names, self.columns, strict=False):
            if ("shapes", i) in sums:
                shapes = ShapeCounts.of_groups(sums["shapes", i].groups)
                if i in search.surveyed and not (taken or self.repeating):
                    self.spelling.columns[name] = shapes
                elif i in search.whole and shapes.only({"integer"}):
                    self.spelling.columns[name] = search.samples[i]

    def _rows(self, name: str, column: int) -> list[Row]:
        return list(self._sums[name, column].rows(self._layout.delimiter))

    def _refuse_rounded_keys(self) -> None:
        for i in self._summaries.named_keys:
            rows = [*self._rows("scientific", i), *self._rows("long", i)]
            if rounded := rounded_keys([*self._layout.early(i), *(row.cells[i] for row in rows)]):
                raise rounding_error(self._layout.names[i], rounded[0])

    def _summary_rows(self, files: Files) -> tuple[list[Cells], list[int]]:
        """The totals and footnotes, and the columns in which rows named All repeat the others."""
        summaries, marked = self._summaries, defaultdict(list)
        for row in (row for i in self._search.labels for row in self._rows("marked", i)):
            marked[row.file].append(row)
        found = {label: file for label, file in self._files.items() if file.data.count}
        ends = {label: file.data.rows(self._layout.delimiter) for label, file in found.items()}
        excerpts = []
        for label, file in found.items():
            rows = {(row.start, row.place): row.cells for row in [*ends[label], *marked[label]]}
            excerpts.append(excerpt := self._excerpt(label, [rows[place] for place in sorted(rows)]))
            excerpt.unseen = file.tally - excerpt.tally(excerpt.kept)
        unseen = {
            i: self._sums["all", i] - sum(file.tally(file.matches(i, STANDS_FOR_ALL)) for file in excerpts)
            for i in self._search.labels
        }
        for excerpt in (file for file in excerpts if ends[file.label]):
            if count := self._search.footnotes(ends[excerpt.label]):
                first = ends[excerpt.label][-count].cells[0]
                summaries.notes.append(
                    f"The rows of {excerpt.label} from {first!r} on were left out as footnotes."
                )
                excerpt.leave_out(excerpt.kept[-count:])
            summaries.take_totals(excerpt)
            self._refuse_misfits(excerpt)
        label = excerpts[0].label if len(excerpts) == 1 else "the input"
        repeating = summaries.take_others(excerpts, label, unseen) if excerpts else []
        taken = [row for file in excerpts for row in file.left_out]
        if excerpts and not repeating:
            gone = set(map(tuple, taken))
            opening = [row for row in self._layout.sample if tuple(row) not in gone]
            summaries.check(excerpts, [self._excerpt(files.members[0].label, opening)], label)
        return taken, repeating

    def _excerpt(self, label: str, rows: Sequence[Cells]) -> Excerpt:
        width = self._search.width
        ragged = {place: row for place, row in enumerate(rows) if len(row) != width}
        return self._summaries.excerpt(label, RaggedRows.of(rows).table(range(width)), ragged)

    def _refuse_misfits(self, file: Excerpt) -> None:
        misfits, delimiter, width = (
            self._files[file.label].misfits,
            self._layout.delimiter,
            self._search.width,
        )
        rows = [row.cells for row in misfits.rows(delimiter)]
        kept = [cells for cells in rows if cells not in file.left_out]
        if kept or misfits.count > len(file.left_out):
            cells = (kept or rows)[0]
            fault = "that may begin another table" if len(cells) == width else f"of other than {width} cells"
            raise InputError(f"{file.label} has a row {fault}: {delimiter.join(cells)[:200]!r}.")
