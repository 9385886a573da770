"""Faults that only the whole input shows: rows that sum other rows, and keys with two spellings.

A command adds up the `terms` in an aggregation of its own. Only sums that suggest a fault cost a scan.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import POINT_ZERO, Expression, coalesce, col, lit, when
from binshrink_spark.io.columns.source import Source

SCREENED = "screened_"  # starts the name of each term
OTHER_COLUMNS = 8  # searched besides the keys. Each must be read, and a table's labels usually come first.
SMALLEST_SUM = 30  # smaller ones agree by chance
MAX_REPEATS = 15  # of the counts, in a CUBE of four columns
_SEARCHED_BY_THE_READER = ("csv", "xlsx", "pandas")
_WORDS = ("all", "(all)", "total", "totals", "grand total", "subtotal")
_STANDS_FOR_ALL = ["", *(spelt for word in _WORDS for spelt in (word, word.title(), word.upper()))]


def screened(names: Sequence[str]) -> list[str]:
    return [name for name in names if name.startswith(SCREENED)]


@dataclass(frozen=True, eq=False)
class Screen:
    source: Source
    keys: Sequence[str]  # the columns by which the command groups the rows
    counts: tuple[Expression, Expression] | None  # successes and trials; None for single events
    groups_stored_cells: bool = True  # and not `Source.text`, which has one spelling already

    @property
    def terms(self) -> dict[str, Expression]:
        source = self.source
        terms = {
            self._term("respelt", name): when(source.column(name).matches(POINT_ZERO), 1.0)
            for name in self._text_keys
        }
        if self.counts and self._labels:
            trials = terms[SCREENED + "trials"] = self.counts[1].cast("double")
            terms |= {self._term("all", name): when(self._is_all(name), trials) for name in self._labels}
        return terms

    def repaired(self, sums: Mapping[str, float]) -> Source | None:
        """The source without one of its faults, with which the command must begin again; or None."""
        whole = sums.get(SCREENED + "trials", 0)
        marked = {name: sums[self._term("all", name)] for name in self._labels}
        for name, trials in marked.items():
            if self._sum_the_rest(name, trials, whole):
                return self._without_totals(name)
        for name, trials in marked.items():
            if _times(whole, trials) > 2 and self._are_a_part(name, _times(whole, trials)):
                raise InputError(
                    f"The rows whose {name!r} is All, Total or null look like totals, as of a ROLLUP, among "
                    "others that cannot be told from the data. Leave all totals out with --where. "
                    "For data, add --keep-total."
                )
        suspects = (name for name in self._text_keys if sums[self._term("respelt", name)])
        return next(filter(None, map(self._in_one_spelling, suspects)), None)

    def _term(self, kind: str, name: str) -> str:
        return SCREENED + kind + self.source.header.plain(name)

    @property
    def _text_keys(self) -> list[str]:
        return [
            name for name in self.keys if self.groups_stored_cells and self.source.value_type(name) == "text"
        ]

    @cached_property
    def _labels(self) -> list[str]:
        source, options = self.source, self.source.spelling.options
        if not self.counts or options.keep_total or source.identity.get("kind") in _SEARCHED_BY_THE_READER:
            return []
        summed = {found for name in options.summed_columns for found in source.header.candidates(name)}
        others = [name for name in source.names if name not in (*summed, *self.keys)]
        others = [name for name in others if source.value_type(name) not in ("number", "other")]
        return [*self.keys, *others[:OTHER_COLUMNS]]

    def _is_all(self, name: str) -> Expression:
        cells = self.source.column(name)
        is_text = self.source.value_type(name) == "text"
        return coalesce(cells.is_in(_STANDS_FOR_ALL), True) if is_text else cells.is_null()

    def _sum_the_rest(self, name: str, marked: float, whole: float) -> bool:
        """Each level of subtotals repeats the counts once more."""
        times = _times(marked, whole - marked)
        return times > 0 and self._are_a_part(name, (times + 1) / times)

    def _are_a_part(self, name: str, ratio: float) -> bool:
        """Whether all rows hold `ratio` times the marked rows' successes, but are more numerous than that.

        Parts of a balanced design hold their share of the counts too, but also their share of the rows.
        """
        assert self.counts
        values, is_all = (lit(1), *self.counts), self._is_all(name)
        terms = [*values, *(when(is_all, value, 0) for value in values)]
        sums = {f"sum{place}": term.cast("double").sum() for place, term in enumerate(terms)}
        whole, marked = np.array(self.source.frame.aggregate([], sums).rows(), float).reshape(2, 3)
        is_large = marked[1] >= 2 and marked[2] >= SMALLEST_SUM
        return bool(
            is_large and whole[0] > ratio * marked[0] and np.isclose(whole[1], ratio * marked[1], 1e-9)
        )

    def _without_totals(self, name: str) -> Source:
        source, is_all = self.source, self._is_all(name)
        ((rows,),) = source.frame.aggregate([], {"rows": is_all.count_true()}).rows()
        source.note(
            f"Left out of the input: {counted(rows, 'row')} whose {name!r} is All, Total or null, "
            "summing the others. See --keep-total."
        )
        return replace(source, frame=source.frame.where(~is_all))

    def _in_one_spelling(self, name: str) -> Source | None:
        """A key that has only the spelling 11.0, as a version may, keeps it and so still joins."""
        source, plain = self.source, self.source.header.plain(name)
        forms = source.frame.select(text=source.text(name), is_plain=source.text(name) == col(plain))
        values = forms.aggregate(["text"], {"has_both": col("is_plain").min() != col("is_plain").max()})
        for text, _ in values.where(col("has_both")).first(1, [col("text")]).rows():
            source.note(
                f"Column {name!r} spells some values in two ways, such as {text} and {text}.0. "
                "They were taken as one, and all are written without the .0."
            )
            return replace(source, frame=source.frame.with_columns({plain: source.text(name)}))
        return None


def _times(whole: float, part: float) -> int:
    """How often the part goes into the whole, if it does so exactly and at most MAX_REPEATS + 1 times."""
    return int(whole // part) if 0 < whole <= (MAX_REPEATS + 1) * part and whole % part == 0 else 0
