"""Totals and subtotals, found by their sums and their place. A label only lowers the evidence needed.

A tally is an array that holds a number of rows, followed by their sum in each column of counts.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress, product, takewhile

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.names import Header
from binshrink_spark.io.columns.spelling import NUMBERS, shape_of
from binshrink_spark.io.options import ReadOptions

Cells = list[str]

EDGE = 12  # the most summary rows at one end of a file
PEERS = 30  # how many ordinary rows a row's labels are compared with
RUN_ROWS, RUNS = 5000, 30  # how far subtotals are looked for
LEVELS = 5  # the most levels of subtotals
SMALLEST_SUM = 30  # smaller ones agree by chance
_TOTAL = r"(?:grand |overall |sub-?)?(?:totals?|totale|totaal|gesamt|summe)\s*(?:[:(\u2013-].*)?"
_BLANK = r"[\u2013\u2014-]*"
_MARKS = {"total": _TOTAL, "all": r"\(?(?:all|sum)\)?", "blank": _BLANK, "prefix": r"\D+(?:: |\uff1a).+"}
# The cell of a row that may stand for every value of its column.
STANDS_FOR_ALL = rf"(?i)^\s*(?:{_TOTAL}|{_MARKS['all']}|{_BLANK})\s*$"
_GROUPING = r"[,.\x27\u2019 \u00a0\u202f](?=\d{3}(?![\deE]))|[$€£¥]"
_OVERRIDE = "See --keep-total."


@lru_cache(2**16)
def amount(cell: str) -> float:
    """A count in any spelling, or 0. It only checks sums, so a mark before three digits means thousands."""
    with suppress(ValueError):
        if np.isfinite(number := float(re.sub(_GROUPING, "", cell).replace(",", "."))):
            return number
    return 0.0


def amount_sql(column: str) -> str:
    """`amount`, but null for what is no number."""
    spelt = f"try_cast(replace(regexp_replace({column}, r'{_GROUPING}', ''), ',', '.') AS DOUBLE)"
    return f"coalesce(CAST(try_cast({column} AS BIGINT) AS DOUBLE), nanvl({spelt}, NULL))"


@dataclass
class Excerpt:
    """A file's rows: all of them, or those at both its ends with the tally of the `unseen` rest."""

    label: str
    rows: list[Cells]
    unseen: Array | float = 0.0
    left_out: list[Cells] = field(default_factory=list)

    def trim(self, head: int, tail: int) -> list[Cells]:
        end = len(self.rows) - tail
        taken, self.rows = self.rows[:head] + self.rows[end:], self.rows[head:end]
        self.left_out += taken
        return taken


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

    def tallies(self, rows: Sequence[Cells]) -> Array:
        """The tally of each single row."""
        columns = ([amount(row[i]) if i < len(row) else 0 for row in rows] for i in self.counts)
        return np.column_stack([np.ones(len(rows)), *columns])

    def stand_for_all(self, rows: Sequence[Cells], column: int) -> Array:
        codes, values = _factorized(rows, column)
        return np.array([*map(re.compile(STANDS_FOR_ALL).match, values)], dtype=bool)[codes]

    def take_others(
        self, files: list[Excerpt], unseen: Mapping[int, Array], openings: list[Excerpt], label: str
    ) -> list[int]:
        """After `take_totals`, trim the files. Return the columns whose rows that `stand_for_all` must go.

        `unseen` tallies such rows, by column, among those that no excerpt shows. `openings` begin with
        unbroken stretches of rows.
        """
        if not self.is_wanted:
            return []
        rows = [row for file in files for row in file.rows]
        tallies, hidden = self.tallies(rows), sum(file.unseen for file in files)
        groups = {
            column: tallies[self.stand_for_all(rows, column)].sum(axis=0) + unseen.get(column, 0)
            for column in (unseen if np.any(hidden) else self.labels)
            if len(self.counts) > 1
        }
        if columns := self._repeating_columns(tallies.sum(axis=0) + hidden, groups, rows, label):
            return columns
        noted = len(self.notes)
        for opening in openings[:RUNS]:
            self._refuse_subtotals(opening.rows[:RUN_ROWS], opening.label)
        for file in files:
            self._take_wider_totals(file)
        if len(self.notes) == noted and groups and not np.any(hidden):
            self._warn_of_repeats(rows, tallies, label)
        return []

    def take_totals(self, file: Excerpt) -> None:
        """Take the rows at a file's ends of which one, at least, is the sum of all that lie between."""
        if not self.is_wanted:
            return
        tallies = self.tallies(file.rows)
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
            parts = (
                np.count_nonzero(tallies[head : size - tail, 1:].any(axis=1)) + body[0] - size + len(outer)
            )
            peers = file.rows[head : size - tail][:PEERS]
            if all(
                parts >= self._parts_needed(file.rows[place], peers, body)
                if sums
                else self._marks(file.rows[place], peers) - {"all"}
                for place, sums in zip(outer, agree, strict=True)
            ):
                self._note_left_out(file.trim(head, tail), file.label, "the sum of the others")
                return

    def _repeating_columns(
        self, whole: Array, groups: Mapping[int, Array], seen: list[Cells], label: str
    ) -> list[int]:
        """The columns whose blank, All or Total rows, tallied in `groups`, repeat the counts of the rest."""
        found = []
        for column, group in groups.items():
            name, rest = self.names[column], whole - group
            # Each level of subtotals repeats the counts once more.
            times = min(round(group[1:].max() / max(rest[1:].max(), 1)), LEVELS)
            is_apart = group[0] > 1 or column in self.keys
            if not is_apart or not _repeats(group, rest * times):
                continue
            if column in self.filtered:
                self._warn_if_filter_keeps_totals(name, label)
            else:
                found.append(column)
                examples = list(compress(seen, self.stand_for_all(seen, column)))[:3]
                self.notes.append(
                    f"Left out of {label}: {counted(group[0], 'row')} whose {name!r} is All, Total or blank, "
                    f"summing the others{f' ({_shown(examples)})' if examples else ''}. {_OVERRIDE}"
                )
        return found

    def _warn_if_filter_keeps_totals(self, name: str, label: str) -> None:
        """A filter that picks values, or that names the totals, shows that the user has dealt with them."""
        if re.search(r"(?i)[<>!]|\bnot\b", self.where) and not re.search("(?i)'all|total|null", self.where):
            self.notes.append(
                f"The rows of {label} whose {name!r} is All, Total or blank sum the others, but were kept "
                "since --where names that column. Check that it leaves them out."
            )

    def _take_wider_totals(self, file: Excerpt) -> None:
        """Deal with marked rows at the ends that sum nothing, as the total of a whole account does not."""
        head, tail = self._marked_ends(file.rows, [])
        peers = file.rows[head : len(file.rows) - tail][:PEERS]
        head, tail = self._marked_ends(file.rows, peers)
        if not 0 < head + tail < len(file.rows):
            return
        end = len(file.rows) - tail
        body = self.tallies(file.rows[head:end]).sum(axis=0) + file.unseen
        largest = 1 + body[1:].argmax()
        for rows, ends in ((file.rows[:head], (head, 0)), (file.rows[end:], (0, tail))):
            marks = [self._marks(row, peers) for row in rows]
            shares = self.tallies(rows)[:, largest] / max(body[largest], 2)
            # The successes of a total may differ, as where a cell failed or results are of mixed kinds.
            if 1 in shares and body[0] >= 3 and body[largest] >= SMALLEST_SUM and {"all"} not in marks:
                self._note_left_out(
                    file.trim(*ends),
                    file.label,
                    f"the sum of the others' {self.names[self.counts[largest - 1]]!r}",
                )
                continue
            if rows and shares.max() >= 1 and all("total" in own for own in marks):
                self._note_left_out(file.trim(*ends), file.label, "a total of more rows than the file has")
                continue
            for row, own, share in zip(rows, marks, shares, strict=True):
                is_likely = "blank" in own or (ends[1] and "prefix" in own)
                if share >= 1 and is_likely and body[0] >= 3 and len(self.counts) > 1:
                    self._refuse_unless_filtered(
                        f"{named([row], file.label)} looks like a total: it exceeds all the rest."
                    )
                elif "total" in own or (share >= 1 and head + tail == 1 and body[largest] >= SMALLEST_SUM):
                    self.notes.append(
                        f"{named([row], file.label)} may be a total, but was kept as data. "
                        "If it is one, leave it out with --where."
                    )

    def _marked_ends(self, rows: list[Cells], peers: list[Cells]) -> list[int]:
        ends = (rows[:EDGE], rows[: -EDGE - 1 : -1])
        return [len(list(takewhile(lambda row: self._marks(row, peers), end))) for end in ends]

    def _refuse_subtotals(self, rows: list[Cells], label: str) -> None:
        """Refuse first rows that fall into runs, each with a row before or after it that sums it."""
        tallies = self.tallies(rows)
        sums = np.cumsum(np.vstack([np.zeros(tallies.shape[1]), tallies]), axis=0)
        # A grand total may also come first.
        for leading, first in product((False, True), (0, 1)):
            subtotals, informative, start = list[Cells](), 0, first
            while len(subtotals) < RUNS and start + 1 < len(rows):
                # For each row that might end the run: what lies between, and the row that would sum it.
                runs = sums[start + 2 :] - sums[start + 1] if leading else sums[start + 1 : -1] - sums[start]
                ends = np.flatnonzero(_agree(tallies[start] if leading else tallies[start + 1 :], runs))
                if not len(ends):
                    break
                end = start + 1 + ends[0]
                informative += _is_informative(tallies[start + leading : end + leading], runs[ends[0]])
                subtotals.append(rows[start if leading else end])
                start = end + 1
            # A grand total may follow the last run.
            if informative > 1 or (informative and len(subtotals) > 1 and len(rows) - start <= 1):
                finding = "look like subtotals: each sums the rows beside it."
                self._refuse_unless_filtered(f"{named(subtotals, label)} {finding}")
                return

    def _warn_of_repeats(self, rows: list[Cells], tallies: Array, label: str) -> None:
        """Name any other value, such as All in another language, whose rows repeat the counts of the rest."""
        whole = tallies.sum(axis=0)
        for column in self.labels if rows else ():
            codes, values = _factorized(rows, column)
            groups = np.column_stack([np.bincount(codes, weights) for weights in tallies.T])
            for code in np.flatnonzero(_agree(groups, whole / 2)):
                is_varied = _is_informative(tallies[codes != code], groups[code])
                if is_varied and _repeats(groups[code], whole - groups[code]):
                    self.notes.append(
                        f"What {label} gives for {values[code]!r} in {self.names[column]!r} sums all its "
                        "other rows, but was kept as data. If it is a total, leave it out with --where."
                    )
                    return

    def _marks(self, cells: Cells, peers: list[Cells]) -> set[str]:
        """What sets a row apart as a summary, and is rare among its peers."""

        def marks(row: Cells) -> set[tuple[str, int]]:
            found = {
                (mark, i)
                for i, (mark, pattern) in product(self.labels, _MARKS.items())
                if i < len(row)
                and re.fullmatch(pattern, row[i], re.I)
                and (mark != "blank" or i in self.keys)
            }
            return found | ({("extra cell", 0)} if any(row[len(self.names) :]) else set())

        own = marks(cells)
        usual = Counter(mark for row in peers for mark in marks(row)) if own else Counter()
        return {mark[0] for mark in own if 10 * usual[mark] <= len(peers)}

    def _parts_needed(self, cells: Cells, peers: list[Cells], body: Array) -> float:
        """How many rows must add up to one, before that is no coincidence."""
        if marks := self._marks(cells, peers):
            return 1 if "total" in marks else 2
        if len(self.counts) < 2 or body[1:].max() < SMALLEST_SUM or len(cells) < len(self.names):
            return np.inf
        if any(_form(cells[i]) not in {_form(row[i]) for row in peers if i < len(row)} for i in self.labels):
            return 3
        # One more of a series, such as ad_7, is no total.
        return np.inf if any(re.search(r"\d", cells[i]) for i in self.keys) else 6

    def _note_left_out(self, rows: list[Cells], label: str, kind: str) -> None:
        verb = "was left out as" if len(rows) == 1 else "were left out as summary rows, with"
        self.notes.append(f"{named(rows, label)} {verb} {kind}. {_OVERRIDE}")

    def _refuse_unless_filtered(self, finding: str) -> None:
        if not self.where:
            raise InputError(
                f"{finding} Delete totals, or leave them out with --where. For data, add --keep-total."
            )
        self.notes.append(f"{finding} Check that --where leaves totals out.")


def named(rows: list[Cells], label: str) -> str:
    more = f" and {len(rows) - 4} more" if len(rows) > 4 else ""
    return f"The row{'s' * (len(rows) > 1)} {_shown(rows[:4])}{more} of {label}"


def _shown(rows: list[Cells]) -> str:
    lines = (",".join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows)
    return ", ".join(repr(line[:80]) for line in lines)


def _factorized(rows: Sequence[Cells], column: int) -> tuple[Array, Array]:
    codes, values = pd.factorize(
        np.array([row[column] if column < len(row) else "" for row in rows], dtype=object)
    )
    return codes, values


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
