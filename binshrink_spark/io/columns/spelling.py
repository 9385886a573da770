"""How a text column spells its values, and what follows about its type, decimal mark and date order.

Each value gets the first shape that matches it. The patterns mean the same to Python and to Spark. What
none matches is "text", unless `io.times` can read it as a "date".
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.io.columns.rules import Role
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.guessing import CLOSER, MOST, SAMPLE_SIZE, Guess, are_dates, day_month_orders
from binshrink_spark.io.times.layouts import LONGEST
from binshrink_spark.io.times.templates import Texts, as_texts, templates_of

BLANK = r"[\s\u00a0\u202f\u2009]"
# What may stand in a number without being part of it.
ORNAMENT = r"[\s\u00a0\u202f\u2009\x27\u2019$€£¥%]"
# An export may give only a limit, as in "< 10%".
BOUND = rf"[<>≤≥]=?{BLANK}*"
# A failed formula gives no value, but neither does it say that there were none.
_ERROR = r"#(?:n/a|div/0!|value!|ref!|name\?|num!|null!|spill!|calc!)"
ERROR = rf"(?i)^{BLANK}*{_ERROR}{BLANK}*$"
_GROUP = r"[ \u00a0\u202f\u2009\x27\u2019]"
# Text that is worth trying as a date. Versions and addresses, such as 1.2.10, and hexadecimal ids are not.
MAYBE_DATE = (
    r"^(?!.*\d[a-fA-F]{1,2}\d).*?(?:"
    r"(^|\D)\d{4}\D+\d|\d\D+\d{4}(\D|$)|\d[/-]\d\d?[/-]\d\d|(^|[^.\d])\d\d\.\d\d\.\d\d([^.\d]|$)"
    r"|\d[ ./-]+[^\d\s]{3,12}[ .,/-]+\d\d|^\d{8}[T _-]\d\d)"
)


def _number(digits: str) -> str:
    return rf"[+\u2212-]?(?:[$€£¥]{BLANK}?-?)?(?:{digits})(?:e[+-]?\d+)?(?:{BLANK}?[$€£¥%])?"


def _with_decimals(mark: str, other: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}|{_GROUP})\d{{2,3}})*(?:{other}|{_GROUP})\d{{3}}"
    return _number(rf"(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+")


SHAPES = {
    "integer": r"-?(?:0|[1-9]\d{0,17})",
    "missing": rf"|na|n/a|{_ERROR}|<na>|nan|null|none|\\N|[.?\u2013\u2014-]|--",
    "code": r"0\d+|\d{19,}",
    "point or group": _number(r"[1-9]\d{0,2}\.\d{3}(?!e)"),
    "comma or group": _number(r"[1-9]\d{0,2},\d{3}(?!e)"),
    "number": _number(rf"\d+|[1-9]\d{{0,2}}(?:{_GROUP}\d{{3}})+") + r"|[+-]?inf(?:inity)?",
    "point": _with_decimals(r"\.", ","),
    "comma": _with_decimals(",", r"\."),
    "boolean": r"true|false|yes|no",
    "letter": r"[tfyn]",
    "bound": BOUND + _number(rf"\d(?:[.,]?\d|{_GROUP}\d)*"),
    "iso date": r"\d{4}-\d\d-\d\d",
}
PATTERNS = {shape: rf"(?i)^{BLANK}*(?:{pattern}){BLANK}*$" for shape, pattern in SHAPES.items()}
# A plain cast reads these two, so only the spaces that it ignores may surround them.
PATTERNS |= {shape: rf"^\s*{SHAPES[shape]}\s*$" for shape in ("integer", "iso date")}
# Other values that Spark's casts read as we do.
_PLAIN = re.compile(r"(?ai)\s*(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|true|false|yes|no)\s*")
_ANY_SHAPE = re.compile(
    "|".join(
        f"(?P<_{place}>{pattern.removeprefix('(?i)')})" for place, pattern in enumerate(PATTERNS.values())
    ),
    re.ASCII | re.IGNORECASE,
)
DECIMALS = {"point or group", "comma or group", "point", "comma"}
NUMBERS = {"integer", "number", *DECIMALS}
WORDS = {"text", "letter", "bound"}
DATES = {"iso date", "date"}


def shape_of(text: str | None) -> str:
    shape = matched_shape(text or "")
    return "date" if shape == "text" and _may_be_date(text or "") and are_dates([text or ""])[0] else shape


def matched_shape(text: str) -> str:
    found = _ANY_SHAPE.match(text)
    return list(PATTERNS)[int(found.lastgroup[1:])] if found and found.lastgroup else "text"


def _may_be_date(text: str) -> bool:
    return len(text) <= LONGEST and bool(re.search(MAYBE_DATE, text, re.ASCII))


@dataclass(frozen=True)
class ShapeGroups:
    """Groups of a column's values, each with its shape in PATTERNS, its rows and its least value.

    Text that may be a date is split into a bounded number of groups, each judged by its least value.
    """

    groups: list[tuple[str, int, str]]

    @classmethod
    def of(cls, values: Texts) -> "ShapeGroups":
        tally = as_texts(values).value_counts()
        return cls._of(tally.field("values"), tally.field("counts").to_numpy())

    def __add__(self, other: "ShapeGroups") -> "ShapeGroups":
        both = [*self.groups, *other.groups]
        return self._of(as_texts([least for *_, least in both]), np.array([rows for _, rows, _ in both], int))

    @classmethod
    def _of(cls, texts: pa.Array, rows: Array) -> "ShapeGroups":
        templates, codes = templates_of(texts, keep_zeros=True)
        kinds = [
            (
                shape := matched_shape(each),
                shape == "text" and _may_be_date(each),
                bool(_PLAIN.fullmatch(each)),
            )
            for each in templates
        ]
        groups: list[tuple[str, int, str]] = []
        for kind in set(kinds):
            shape, may_be_date, _ = kind
            places = np.flatnonzero(np.array([other == kind for other in kinds])[codes])
            if may_be_date:
                places = places[pc.sort_indices(texts.take(places)).to_numpy()]
                firsts = np.arange(0, len(places), -(-len(places) // SAMPLE_SIZE))
                sums, examples = np.add.reduceat(rows[places], firsts), texts.take(places[firsts])
                groups += zip(repeat(shape), sums.tolist(), examples.to_pylist())
            else:
                groups.append((shape, int(rows[places].sum()), pc.min(texts.take(places)).as_py()))
        return cls(groups)


@dataclass
class ShapeCounts:
    """How many of a column's values have each shape, and the least of each. Missing ones are left out."""

    rows: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    dates: list[str] = field(default_factory=list)  # a sorted sample of the values of the shape "date"
    is_plain: bool = True  # whether all are numbers or booleans without any ornament

    @classmethod
    def of(cls, values: Texts) -> "ShapeCounts":
        return cls.of_groups(ShapeGroups.of(values).groups)

    @classmethod
    def of_groups(cls, groups: Iterable[tuple[str, int, str]]) -> "ShapeCounts":
        groups, shapes = sorted(groups, key=itemgetter(0, 2)), cls()
        tried = [example for shape, _, example in groups if shape == "text" and _may_be_date(example)]
        shapes.dates = list(compress(tried, are_dates(tried))) if tried else []
        dates = set(shapes.dates)
        for shape, rows, example in groups:
            if (shape := "date" if example in dates else shape) != "missing":
                shapes.rows[shape] += rows
                shapes.examples.setdefault(shape, example)
                shapes.is_plain &= bool(_PLAIN.fullmatch(example))
        return shapes

    def only(self, wanted: set[str]) -> bool:
        return self.rows.keys() <= wanted

    def mostly(self, wanted: set[str]) -> bool:
        return 2 * sum(self.rows[shape] for shape in wanted) > self.rows.total()

    def stranger(self, wanted: set[str]) -> str:
        """A value that has none of the wanted shapes."""
        return next(example for shape, example in self.examples.items() if shape not in wanted)


class Notation(NamedTuple):
    """How a column is read: as times in a format, or else as numbers with a decimal mark."""

    times: TimeFormat | None = None
    mark: str = ""
    truths: tuple[str, ...] = ()  # the shapes that stand for 1 and 0
    bounds: bool = False  # whether a limit stands for its number


@dataclass
class Spelling:
    """The shapes in an input's text columns. Where one column is ambiguous, the others may settle it."""

    options: ReadOptions
    delimiter: str | None = None
    columns: dict[str, ShapeCounts] = field(default_factory=dict)
    first_rows: list[ShapeCounts] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was guessed or left out

    def with_user_format(self, shapes: ShapeCounts) -> ShapeCounts:
        """The shapes, with the "text" as dates if --time-format reads it."""
        example, pattern = shapes.examples.get("text"), self.options.time_format or ""
        if example and "%" in pattern and not shapes.dates and TimeFormat(pattern).stamps([example]).step:
            shapes.rows["date"], shapes.examples["date"] = (
                shapes.rows.pop("text"),
                shapes.examples.pop("text"),
            )
            shapes.dates = [example]
        return shapes

    def notation(self, name: str, role: Role, scoring: bool = False) -> Notation:
        """`scoring` says that a saved model is being applied."""
        shapes = self.columns[name]
        if role != "count" and shapes.mostly(DATES):
            return Notation(self._date_format(name, scoring))
        # Among numbers, N is more likely "not available" than "no".
        truths = ("boolean", "letter") if shapes.only({"boolean", "letter"}) else ("boolean",)
        if bounds := role == "covariate" and "bound" in shapes.rows:
            self.note(
                f"Column {name!r} gives only a limit in {counted(shapes.rows['bound'], 'row')}, such as "
                f"{shapes.examples['bound']!r}. Each was read as that number."
            )
        mark = self.decimal_mark(name, whole=role == "count")
        return Notation(None, mark, tuple(shape for shape in truths if shape in shapes.rows), bounds)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def decimal_mark(self, name: str, whole: bool) -> str:
        """'point' or 'comma'. `whole` says that the column holds counts."""
        shapes = self.columns[name]
        if self.options.decimal:
            return self.options.decimal
        if "point" in shapes.rows and "comma" in shapes.rows:
            spellings = f"{shapes.examples['point']!r} and {shapes.examples['comma']!r}"
            raise InputError(f"Column {name!r} mixes decimal marks, as in {spellings}. {_SAY_DECIMAL}")
        unclear = [shape for shape in ("point or group", "comma or group") if shape in shapes.rows]
        if mark := self._shown_mark(shapes):
            # Counts such as 35 and 1.000 in one column contradict what only other columns show.
            is_contradicted = whole and shapes.rows.keys() == {"integer", f"{mark} or group"}
            if not is_contradicted:
                return mark
        elif not unclear or self._point_is_usual(unclear, whole):
            return "point"
        # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
        elif self.delimiter == ";" and whole and unclear == ["point or group"]:
            return "comma"
        raise InputError(
            f"Column {name!r} holds {shapes.examples[unclear[0]]!r}, whose mark could set off "
            f"decimals or thousands. {_SAY_DECIMAL}"
        )

    def _point_is_usual(self, unclear: list[str], whole: bool) -> bool:
        if whole:
            return unclear == ["comma or group"]
        return self.delimiter in (",", None) or (self.delimiter != ";" and unclear == ["point or group"])

    def guess(
        self, name: str, sample: Sequence[str], period: str | None = None, is_time: bool = False
    ) -> Guess:
        """What is known of a column of times, with a sample of its distinct values."""
        dated = (other for other in self._all_columns if other.dates and other.only(DATES))
        orders = {order for other in dated for order in day_month_orders(other.dates)}
        elsewhere = orders.pop() if len(orders) == 1 else None
        return Guess(
            name, sample, period, self.options.date_order, elsewhere, self.options.time_zone or "UTC", is_time
        )

    def _date_format(self, name: str, scoring: bool) -> TimeFormat:
        """Nothing here depends on how the dates are spread, since a model must read any one row alike."""
        if not (sample := self.columns[name].dates):
            return TimeFormat()
        guess = self.guess(name, sample)
        if self.options.time_format and guess.stamps(TimeFormat(self.options.time_format)).share_read >= MOST:
            return TimeFormat(self.options.time_format, self.options.date_order or "dmy")
        found = TimeFormat(order=guess.day_month_order())
        if guess.year_first_ratio(found) >= CLOSER:
            if not scoring:
                raise guess.open_year()
            self.note(f"{guess.open_year()} The year was taken to be last.")
        return found

    @property
    def _all_columns(self) -> list[ShapeCounts]:
        return [*self.columns.values(), *self.first_rows]

    def _shown_mark(self, shapes: ShapeCounts) -> str | None:
        """The one decimal mark that the column shows, or else that the other columns of numbers show."""
        marks, others = {"point", "comma"}, (o for o in self._all_columns if o.only(NUMBERS | {"bound"}))
        shown = marks & (shapes.rows.keys() & marks or {shape for other in others for shape in other.rows})
        return shown.pop() if len(shown) == 1 else None


_SAY_DECIMAL = "Say which is the decimal mark with --decimal point or --decimal comma."
