"""What a command says of its output, so that its units can be found and listed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from binshrink_spark.base.expressions import Expression, as_double, as_text, col, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.best import Winners
from binshrink_spark.decisions.calls import CHANCES
from binshrink_spark.decisions.opening.leaders import KEY, TRIALS, Row, Scanned, Score, key_of
from binshrink_spark.decisions.opening.measures import DIFFERENCE, LIFT, RATE, Measure, measures_of
from binshrink_spark.runs.review import Listing, cell_text

PERIOD, RIVALS = "forecast_for", "rivals"
SIDES = ("above", "below")
ENOUGH_UNITS = 100  # to learn a prior that allows for looking at all of them
NAMING_COLUMNS = 2  # of an input without a key
NAME_LENGTH, NAME_LENGTH_IN_SENTENCE = 120, 60

Column = tuple[str, Sequence[str]]  # of a listing: its header and its cells


@dataclass(frozen=True)
class OutputLayout:
    """Input columns go by the input's names for them."""

    inputs: Sequence[str]  # the output's leading columns
    own: Sequence[str]  # those that follow them
    key: Sequence[str]  # empty where each of the input's rows is a unit
    counts: Sequence[tuple[str, str]]  # each arm's successes and trials
    units: int
    level: float
    zone: str
    overall: Mapping[str, float] = field(default_factory=dict)  # by the columns that are compared with it
    periods: Sequence[str] = ()  # of a forecast, which has a row for each unit in each
    rivals: str | None = None  # the column of --best-within, if the output has it
    winners: Winners | None = None
    from_own_counts: bool = False  # the intervals are no posterior's, so luck selects the extreme ones
    differ: bool | None = None  # whether the fit has shown that units differ, if it has tested that

    @property
    def arms(self) -> int:
        return len(self.counts)

    @cached_property
    def measures(self) -> list[Measure]:
        return measures_of(self.own, self.arms)

    @property
    def rate(self) -> Measure:
        """The estimate of what `raw_rate` measures."""
        return RATE if self.arms == 1 else DIFFERENCE

    @property
    def allows_for_selection(self) -> bool:
        """Whether the extreme units may be judged as any others, though luck has many tries at making one."""
        return not self.from_own_counts and self.units >= ENOUGH_UNITS if self.differ is None else self.differ

    def deciding(self, column: str) -> list[Measure]:
        """The measures by which the output has such a decision."""
        return [measure for measure in self.measures if measure.decision(column) in self.own]

    def by(self, measure: Measure) -> str:
        """Words that name the measure, unless it is the plain rate and there is no other."""
        return "" if self.measures == [self.rate] else f" by {measure.noun}"

    def compared_with(self, measure: Measure) -> float | None:
        return 0.0 if measure.is_difference else self.overall.get(measure.column)

    def naming(self, rows: Frame) -> list[str]:
        """The key. Without one, the first columns that look like labels stand for it."""
        counts = {name for pair in self.counts for name in pair}
        kinds = {name: rows.type_of(rows.columns[place]) for place, name in enumerate(self.inputs)}
        labels = [
            name for name in self.inputs if name not in counts and kinds[name] not in ("number", "other")
        ]
        return list(self.key or labels[:NAMING_COLUMNS])

    def select(self, rows: Frame) -> Frame:
        """Of the output's rows, the columns that a listing needs."""
        given = dict(zip(self.inputs, rows.columns, strict=False))
        own = dict(zip(self.own, rows.columns[len(self.inputs) :], strict=False))
        shown = [name for measure in (*self.measures, self.rate, LIFT) for name in measure.columns]
        chances = [measure.decision(name) for measure in self.deciding("call") for name in CHANCES]
        wanted = [
            *shown,
            "raw_rate",
            *chances,
            *(measure.decision("chance_best") for measure in self.measures),
        ]
        columns: dict[str, Expression] = {name: col(own[name]) for name in wanted if name in own}
        columns |= {f"{KEY}{place}": col(given[name]) for place, name in enumerate(self.naming(rows))}
        for arm, (successes, trials) in enumerate(self.counts):
            columns[f"successes{arm}"] = col(given[successes])
            columns |= {f"trials{arm}": col(given[trials])} if self.arms > 1 else {}
        columns[TRIALS] = sum((col(given[trials]).cast("double") for _, trials in self.counts), lit(0.0))
        for measure in self.deciding("call"):
            call = col(own[measure.decision("call")])
            columns |= {measure.decision(side): (call == side).cast("int") for side in SIDES}
        if self.rivals:
            columns[RIVALS] = as_text(given[self.rivals], self.zone)
        if len(self.periods) > 1:
            columns[PERIOD] = as_double(own[PERIOD], "UTC")
        return rows.select(**columns)


@dataclass(frozen=True)
class UnitListings:
    """Tables of units that all have the same columns."""

    layout: OutputLayout
    naming: Sequence[str]

    def of(
        self,
        title: str,
        caption: str,
        rows: Sequence[Row],
        measure: Measure,
        before: Sequence[Column] = (),
        after: Sequence[Column] = (),
        marks_overall: bool = False,
    ) -> list[Listing]:
        """One listing, or none if there is no row. `before` and `after` are further columns."""
        if not rows:
            return []
        layout, overall = self.layout, self.layout.compared_with(measure) if marks_overall else None
        keys = ([shortened(part, NAME_LENGTH) for part in key_of(row)] for row in rows)
        labels = [*before, *zip(self.naming, zip(*keys, strict=True), strict=True)]
        values, intervals = zip(*map(measure.cells, rows), strict=True)
        figures = {measure.header: values, f"{100 * layout.level:g}% interval": intervals, **dict(after)}
        for other in (layout.rate, *[LIFT] * (LIFT.column in layout.own)):
            if other.column != measure.column:
                figures[other.header] = [other.text(row[other.column]) for row in rows]
        raw = "past rate" if layout.periods else f"raw {layout.rate.noun}"
        figures[raw] = [layout.rate.text(row["raw_rate"]) for row in rows]
        for arm, name in enumerate(["counts"] if layout.arms == 1 else ["first arm", "second arm"]):
            figures[name] = [self._counts(row, arm) for row in rows]
        header, columns = zip(*labels, *figures.items(), strict=True)
        listing = Listing(
            title,
            header,
            list(zip(*columns, strict=True)),
            on_terminal=True,
            shows_units=True,
            caption=caption,
            first_figure=len(labels),
            intervals=[(row[measure.column], row[measure.lower], row[measure.upper]) for row in rows],
            marked=overall,
        )
        return [listing]

    def name(self, row: Row) -> str:
        """For a sentence."""
        if not self.naming:
            return f"the unit with {self._counts(row, 0)}"
        return " with ".join(map(quoted, self.naming, key_of(row)))

    def _counts(self, row: Row, arm: int) -> str:
        successes, trials = row[f"successes{arm}"], row[f"trials{arm}" if self.layout.arms > 1 else TRIALS]
        return f"{cell_text(int(successes) if successes % 1 == 0 else successes)} of {int(trials):,}"


@dataclass(frozen=True)
class Topic:
    """One part of an opening: what it needs from the scan, and what it then has to say."""

    shown: UnitListings

    @property
    def layout(self) -> OutputLayout:
        return self.shown.layout

    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {}

    def totals(self) -> dict[str, Score]:
        return {}

    def sentences(self, found: Scanned) -> list[str]:
        return []

    def listings(self, found: Scanned) -> list[Listing]:
        return []


def quoted(column: str, name: str) -> str:
    return f"{column} “{shortened(name, NAME_LENGTH_IN_SENTENCE)}”"


def shortened(name: str, length: int) -> str:
    """On one line. A long name loses its middle, since addresses and paths differ at their ends."""
    name = " ".join(name.splitlines())
    return name if len(name) <= length else f"{name[: length // 2]}…{name[1 - length // 2 :]}"
