"""Totals and subtotals, found by their sums and their place. A label only lowers the evidence needed.

A tally is an array that holds a number of rows, followed by their sum in each column of counts.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.names import Header
from binshrink_spark.base.sums import sum_by
from binshrink_spark.io.arrow import arrow_pattern, cell_text, encoded
from binshrink_spark.io.columns.spelling import NUMBERS, shape_of
from binshrink_spark.io.exports.rows import Cells
from binshrink_spark.io.options import ReadOptions

EDGE = 12  # the most totals at one end of a file; each may have a row for every segment
PEERS = 30  # how many ordinary rows a row's labels are compared with
RUN_ROWS, RUNS = 5000, 30  # how far subtotals are looked for
LEVELS = 5  # the most levels of subtotals
SMALLEST_SUM = 30  # smaller ones agree by chance
_TOTAL = r"(?:grand |overall |sub-?)?(?:totals?|totale|totaal|gesamt|summe)\s*(?:[:(\u2013-].*)?"
_BLANK = r"[\u2013\u2014-]*"
_MARKS = {"total": _TOTAL, "all": r"\(?(?:all|sum)\)?", "blank": _BLANK, "prefix": r"\D+(?:: |\uff1a).+"}
# The cell of a row that may stand for every value of its column.
STANDS_FOR_ALL = rf"(?i)^\s*(?:{_TOTAL}|{_MARKS['all']}|{_BLANK})\s*$"
_ANY_MARK = rf"(?i)^\s*(?:{'|'.join(_MARKS.values())})\s*$"
NAMES_A_TOTAL = rf"(?i)^{_TOTAL}$"
_GROUPING = r"[,.\x27\u2019 \u00a0\u202f](?=\d{3}(?![\deE]))|[$€£¥]"
_OVERRIDE = "See --keep-total."


def amounts(cells: pa.Array | pa.ChunkedArray) -> Array:
    """Counts in any spelling, or 0. They only check sums, so a mark before three digits means thousands."""
    codes, distinct = encoded(cells)
    if distinct.type == pa.string():
        numbers = np.array([_amount(text or "") for text in distinct.to_pylist()], float)
    elif pa.types.is_temporal(distinct.type) or pa.types.is_binary(distinct.type):
        numbers = np.zeros(len(distinct))
    else:
        numbers = distinct.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.asarray(np.nan_to_num(numbers, posinf=0, neginf=0)[codes])


def _amount(cell: str) -> float:
    with suppress(ValueError):
        return float(cell if cell.isdecimal() else re.sub(_GROUPING, "", cell).replace(",", "."))
    return 0.0


@dataclass
class Excerpt:
    """A file's rows: all of them, or those at both its ends with the tally of the `unseen` rest."""

    label: str
    table: pa.Table
    tallies: Array  # of each single row
    ragged: Mapping[int, Cells]  # by place, the rows that have too few or too many cells
    kept: Array  # the places of the rows that are still taken for data
    unseen: Array | float = 0.0
    left_out: list[Cells] = field(default_factory=list)
    _marked: dict[int, tuple[Array, pa.Array]] = field(default_factory=dict)

    @property
    def data(self) -> pa.Table:
        return self.table if len(self.kept) == len(self.table) else self.table.take(self.kept)

    def tally(self, places: Array) -> Array:
        return np.asarray(self.tallies[places].sum(axis=0))

    def rest(self, places: Array) -> Array:
        """The tally of all the data but these rows."""
        return self.tally(self.kept) + self.unseen - self.tally(places)

    def rows(self, places: Iterable[int]) -> list[Cells]:
        return [
            self.ragged.get(place) or [cell_text(cells[place].as_py()) or "" for cells in self.table.columns]
            for place in places
        ]

    def matches(self, column: int, pattern: str) -> Array:
        """Whether each kept row's cell matches one of the marks. Of typed cells only a null can."""
        if column not in self._marked:
            cells = self.table[column].combine_chunks()
            if cells.type == pa.string():
                places = np.flatnonzero(_matching(cells := cells.fill_null(""), _ANY_MARK))
                self._marked[column] = places, cells.take(places)
            else:
                places = np.flatnonzero(cells.is_null().to_numpy(zero_copy_only=False))
                self._marked[column] = places, pa.repeat("", len(places))
        places, texts = self._marked[column]
        found = np.zeros(len(self.table), bool)
        found[places] = _matching(texts, pattern)
        return np.asarray(found[self.kept])

    def codes(self, column: int, places: Array) -> Array:
        """These rows' different cells, numbered from 0."""
        return encoded(self.table[column].take(places))[0]

    def leave_out(self, places: Array) -> None:
        self.left_out += self.rows(places)
        self.kept = np.setdiff1d(self.kept, places, assume_unique=True)

    def named(self, places: Array) -> str:
        more = f" and {len(places) - 4} more" if len(places) > 4 else ""
        return f"The row{'s' * (len(places) > 1)} {_shown(self.rows(places[:4]))}{more} of {self.label}"


class SummaryRows:
    """Takes summary rows out of files, with a note. `counts`, `labels` and `keys` are places of columns."""

    def __init__(self, names: list[str], options: ReadOptions, notes: list[str]) -> None:
        header = Header(names)
        self.names, self.notes, self.where = header.names, notes, (options.where or "").strip()
        self.filtered: list[int] = []
        if self.where:
            from binshrink_spark.io.columns.filtering import mentions

            self.filtered = header.places(name for name, _ in mentions(self.where, header))
        self.counts = header.places(options.summed_columns)
        self.labels = [place for place in range(len(names)) if place not in self.counts]
        self.named_keys = header.places(options.key_columns)
        self.keys = self.named_keys or self.labels[:1]
        self.is_wanted = bool(self.counts) and not options.keep_total

    def excerpt(self, label: str, table: pa.Table, ragged: Mapping[int, Cells] | None = None) -> Excerpt:
        tallies = np.column_stack([np.ones(len(table)), *(amounts(table[i]) for i in self.counts)])
        return Excerpt(label, table, tallies, ragged or {}, np.arange(len(table)))

    def take_all(self, files: list[Excerpt], label: str) -> None:
        """After `take_totals`, apply the other rules to files of which all the rows are at hand."""
        if not self.take_others(files, label):
            self.check(files, files, label)

    def take_totals(self, file: Excerpt) -> None:
        """Take the rows at a file's ends of which one, at least, is the sum of all that lie between."""
        if not self.is_wanted:
            return
        tallies = file.tallies[file.kept]
        whole, size = tallies.sum(axis=0) + file.unseen, len(tallies)
        # For each number of rows taken from the head and from the tail: the tally of the rest.
        heads, tails = (
            np.cumsum(np.r_[np.zeros((1, len(whole))), end[:EDGE]], axis=0)
            for end in (tallies, tallies[::-1])
        )
        bodies = whole - heads[:, None] - tails[None, :]
        is_met = _agree(np.r_[tallies[:EDGE], tallies[-EDGE:]], bodies[:, :, None]).any(axis=-1)
        for head, tail in sorted(np.argwhere(is_met).tolist(), key=sum, reverse=True):
            outer, body = [*range(head), *range(size - tail, size)], bodies[head, tail]
            if head + tail >= size or body[1:].max() < 2 or not (agree := _agree(tallies[outer], body)).any():
                continue
            parts = body[0] - np.count_nonzero(~tallies[head : size - tail, 1:].any(axis=1))
            marks, peers = self._marks(file), file.rows(file.kept[head : size - tail][:PEERS])
            own = ({mark for mark in marks if marks[mark][place]} for place in outer)
            if all(
                parts >= self._parts_needed(cells, marked, peers, body) if sums else marked - {"all"}
                for cells, marked, sums in zip(file.rows(file.kept[outer]), own, agree, strict=True)
            ):
                self._leave_out(file, file.kept[outer], "the sum of the others")
                return

    def take_others(
        self, files: list[Excerpt], label: str, unseen: Mapping[int, Array] | None = None
    ) -> list[int]:
        """After `take_totals`, trim the files. Return the columns whose rows that stand for all must go.

        `unseen` tallies such rows, by column, among those that no excerpt shows.
        """
        if not self.is_wanted:
            return []
        whole = np.sum([file.tally(file.kept) + file.unseen for file in files], axis=0)
        repeating = {}
        for column in (self.labels if unseen is None else unseen) if len(self.counts) > 1 else ():
            places = [file.kept[file.matches(column, STANDS_FOR_ALL)] for file in files]
            group = sum(map(Excerpt.tally, files, places), unseen[column] if unseen else 0 * whole)
            rest = whole - group
            # Each level of subtotals repeats the counts once more.
            times = min(round(group[1:].max() / max(rest[1:].max(), 1)), LEVELS)
            if (group[0] > 1 or column in self.keys) and _repeats(group, rest * times):
                repeating[column] = group[0], places
        for column, (count, places) in repeating.items():
            self._take_repeats(files, places, column, count, label)
        for file in () if repeating else files:
            self._take_marked(file)
        return [column for column in repeating if column not in self.filtered]

    def check(self, files: list[Excerpt], openings: list[Excerpt], label: str) -> None:
        """Refuse or name what may still be a total. `openings` begin with unbroken stretches of rows."""
        if not self.is_wanted:
            return
        noted = len(self.notes)
        for opening in openings[:RUNS]:
            self._refuse_subtotals(opening)
        for file in files:
            self._check_ends(file)
        if len(self.notes) == noted and len(self.counts) > 1 and not any(np.any(f.unseen) for f in files):
            self._warn_of_repeats(files, label)

    def _take_repeats(
        self, files: list[Excerpt], places: list[Array], column: int, count: float, label: str
    ) -> None:
        whose = f"whose {self.names[column]!r} is All, Total or blank"
        if column not in self.filtered:
            examples = [row for file, own in zip(files, places, strict=True) for row in file.rows(own[:3])]
            self.notes.append(
                f"Left out of {label}: {counted(count, 'row')} {whose}, summing the others"
                f"{f' ({_shown(examples[:3])})' if examples else ''}. {_OVERRIDE}"
            )
            for file, own in zip(files, places, strict=True):
                file.kept = np.setdiff1d(file.kept, own, assume_unique=True)
        # A filter that picks values, or that names the totals, shows that the user has dealt with them.
        elif re.search(r"(?i)[<>!]|\bnot\b", self.where) and not re.search("(?i)'all|total|null", self.where):
            self.notes.append(
                f"The rows of {label} {whose} sum the others, but were kept since --where names that column. "
                "Check that it leaves them out."
            )

    def _take_marked(self, file: Excerpt) -> None:
        """Take marked rows among which a total is found. The others are its parts, or wider totals."""
        is_total = np.zeros(len(file.kept), bool)
        for column in self.labels:
            is_total |= file.matches(column, NAMES_A_TOTAL)
        totals = file.kept[is_total]
        if self._hold_a_total(file, totals, file.rest(totals)):
            self._leave_out(file, totals, "the sum of the others")
        ends, marks = self._marked_ends(file)
        kept = file.kept
        body = file.rest(kept[np.concatenate(ends)])
        largest = 1 + body[1:].argmax()
        for end in filter(len, ends):
            places, is_named = kept[end], marks["total"][end].all()
            sums = file.tallies[places, largest]
            if is_named and marks["blank"][end].all():
                sums = self._sums(file, places)[:, largest]
            if not np.any([marks[mark][end] for mark in marks if mark != "all"], axis=0).all():
                continue
            # The successes of a total may differ, as where a cell failed or results are of mixed kinds.
            is_summed = body[largest] in sums and body[0] >= 3 and body[largest] >= SMALLEST_SUM
            if self._hold_a_total(file, places, body) or (is_summed and (is_named or len(end) <= EDGE)):
                name = self.names[self.counts[largest - 1]]
                self._leave_out(file, places, f"the sum of the others' {name!r}")
            elif is_named and sums.max() >= max(body[largest], 2):
                self._leave_out(file, places, "a total of more rows than the file has")

    def _hold_a_total(self, file: Excerpt, places: Array, body: Array) -> bool:
        sums = self._sums(file, places)
        return any(_repeats(tally, body) for tally in sums[_agree(sums, body)])

    def _sums(self, file: Excerpt, places: Array) -> Array:
        """The tally of each of these rows, and of those that share a label, as a total's segments do."""
        tallies = file.tallies[places]
        groups = (sum_by(file.codes(column, places), tallies.T, 0) for column in self.labels)
        return np.concatenate([tallies, *groups])

    def _check_ends(self, file: Excerpt) -> None:
        ends, marks = self._marked_ends(file)
        outer = file.kept[np.concatenate(ends)]
        body = file.rest(outer)
        largest = 1 + body[1:].argmax()
        for is_tail, end in enumerate(ends):
            places, is_named = file.kept[end], marks["total"][end]
            exceeds = file.tallies[places, largest] >= max(body[largest], 2)
            is_likely = exceeds & (marks["blank"][end] | (marks["prefix"][end] & bool(is_tail)))
            is_likely |= is_named & (file.tally(places[is_named])[largest] >= max(body[largest], 2))
            if is_likely.any() and body[0] >= 3 and len(self.counts) > 1:
                self._refuse_unless_filtered(
                    f"{file.named(places[is_likely])} may be a total, with more than all the rest."
                )
                continue
            is_doubtful = is_named | (exceeds & (len(outer) == 1) & (body[largest] >= SMALLEST_SUM))
            if is_doubtful.any():
                self.notes.append(
                    f"{file.named(places[is_doubtful])} may be a total, but was kept as data. "
                    "If it is one, leave it out with --where."
                )

    def _marked_ends(self, file: Excerpt) -> tuple[list[Array], dict[str, Array]]:
        """Among the kept rows, the places of the marked ones at the start and at the end; and the marks."""
        marks = self._marks(file)
        return _runs_at_ends(np.any(list(marks.values()), axis=0)), marks

    def _marks(self, file: Excerpt) -> dict[str, Array]:
        """For each kept row, what sets it apart as a summary. A mark must be rare away from the ends."""
        marks = {mark: np.zeros(len(file.kept), bool) for mark in _MARKS}
        for column, (mark, pattern) in product(self.labels, _MARKS.items()):
            if mark == "blank" and column not in self.keys:
                continue
            found = file.matches(column, f"(?i)^(?:{pattern})$")
            outer = np.concatenate(_runs_at_ends(found))
            is_rare = 10 * (found.sum() - len(outer)) <= len(found) - len(outer)
            if is_rare and not found.all() and file.codes(column, file.kept[outer]).max(initial=0) < 2 * EDGE:
                marks[mark] |= found
        long = [place for place, cells in file.ragged.items() if any(cells[len(self.names) :])]
        return marks | {"extra cell": np.isin(file.kept, long if len(long) <= EDGE else [])}

    def _refuse_subtotals(self, file: Excerpt) -> None:
        """Refuse first rows that fall into runs, each with a row before or after it that sums it."""
        tallies = file.tallies[file.kept[:RUN_ROWS]]
        sums = np.cumsum(np.vstack([np.zeros(tallies.shape[1]), tallies]), axis=0)
        # A grand total may also come first.
        for leading, first in product((False, True), (0, 1)):
            subtotals, informative, start = list[int](), 0, first
            while len(subtotals) < RUNS and start + 1 < len(tallies):
                # For each row that might end the run: what lies between, and the row that would sum it.
                runs = sums[start + 2 :] - sums[start + 1] if leading else sums[start + 1 : -1] - sums[start]
                ends = np.flatnonzero(_agree(tallies[start] if leading else tallies[start + 1 :], runs))
                if not len(ends):
                    break
                end = start + 1 + ends[0]
                informative += _is_informative(tallies[start + leading : end + leading], runs[ends[0]])
                subtotals.append(start if leading else end)
                start = end + 1
            # A grand total may follow the last run.
            if informative > 1 or (informative and len(subtotals) > 1 and len(tallies) - start <= 1):
                finding = "look like subtotals: each sums the rows beside it."
                self._refuse_unless_filtered(f"{file.named(file.kept[subtotals])} {finding}")
                return

    def _warn_of_repeats(self, files: list[Excerpt], label: str) -> None:
        """Name any other value, such as All in another language, whose rows repeat the counts of the rest."""
        table = pa.concat_tables(file.data for file in files)
        tallies = np.concatenate([file.tallies[file.kept] for file in files])
        whole = tallies.sum(axis=0)
        for column in (i for i in self.labels if not pa.types.is_floating(table[i].type)):
            codes, values = encoded(table[column])
            groups = sum_by(codes, tallies.T, len(values))
            for code in np.flatnonzero(_agree(groups, whole / 2)):
                is_varied = _is_informative(tallies[codes != code], groups[code])
                if is_varied and _repeats(groups[code], whole - groups[code]):
                    self.notes.append(
                        f"What {label} gives for {cell_text(values[code].as_py())!r} in "
                        f"{self.names[column]!r} sums all its other rows, but was kept as data. "
                        "If it is a total, leave it out with --where."
                    )
                    return

    def _parts_needed(self, cells: Cells, marks: set[str], peers: list[Cells], body: Array) -> float:
        """How many rows must add up to one, before that is no coincidence."""
        if marks:
            return 1 if "total" in marks else 2
        if len(self.counts) < 2 or body[1:].max() < SMALLEST_SUM or len(cells) < len(self.names):
            return np.inf
        if any(_form(cells[i]) not in {_form(row[i]) for row in peers if i < len(row)} for i in self.labels):
            return 3
        # One more of a series, such as ad_7, is no total.
        return np.inf if any(re.search(r"\d", cells[i]) for i in self.keys) else 6

    def _leave_out(self, file: Excerpt, places: Array, kind: str) -> None:
        verb = "was left out as" if len(places) == 1 else f"were left out as {len(places)} summary rows, with"
        self.notes.append(f"{file.named(places)} {verb} {kind}. {_OVERRIDE}")
        file.leave_out(places)

    def _refuse_unless_filtered(self, finding: str) -> None:
        if not self.where:
            raise InputError(
                f"{finding} Delete totals, or leave them out with --where. For data, add --keep-total."
            )
        self.notes.append(f"{finding} Check that --where leaves totals out.")


def _shown(rows: list[Cells]) -> str:
    lines = (",".join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows)
    return ", ".join(repr(line[:80]) for line in lines)


def _matching(texts: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, arrow_pattern(pattern)).to_numpy(zero_copy_only=False))


def _runs_at_ends(flags: Array) -> list[Array]:
    """The places of the true flags before the first false one, and after the last. None if all are true."""
    if flags.all():
        return [np.arange(0), np.arange(0)]
    return [np.arange(flags.argmin()), np.arange(len(flags) - flags[::-1].argmin(), len(flags))]


def _agree(tallies: Array, other: Array) -> Array:
    """Whether sums are equal, and not all zero. Fractions were rounded one by one, so theirs may be off."""
    sums, wanted = tallies[..., 1:], other[..., 1:]
    slack = np.where(
        (sums % 1 == 0) & (wanted % 1 == 0), 0, np.minimum(0.01 * (other[..., :1] + 1), 0.01 * abs(wanted))
    )
    return np.asarray((abs(sums - wanted) <= slack).all(axis=-1) & wanted.any(axis=-1))


def _repeats(group: Array, rest: Array) -> bool:
    """Whether fewer rows hold the same counts. Halves of equal length are just a balanced design."""
    is_large = len(group) > 2 and group[1:].max() >= SMALLEST_SUM and group[1:].min() >= 2
    return bool(is_large and group[0] < rest[0] and _agree(group, rest))


def _is_informative(parts: Array, whole: Array) -> bool:
    """Whether it is unlikely that several columns add up by chance, as small or proportional ones do."""
    in_proportion = np.allclose(parts[:, 1:] * whole[1:].sum(), np.outer(parts[:, 1:].sum(axis=1), whole[1:]))
    return bool(whole[1:].max() >= SMALLEST_SUM and not in_proportion)


def _form(cell: str) -> frozenset[tuple[str, bool]]:
    """The kinds of character in a label."""
    text = "0" if shape_of(cell) in NUMBERS else cell
    return frozenset((unicodedata.category(letter), letter.isascii()) for letter in text)
