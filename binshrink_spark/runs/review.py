"""What a command has to say about a run. The terminal, the page and MLflow all draw from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    name: str  # the image's file name in MLflow, so keep it stable
    title: str
    caption: str
    draw: Callable[["Figure"], None]
    shows_units: bool = False  # their keys or counts, which --no-log-rows keeps out of MLflow


@dataclass(frozen=True)
class Listing:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | int | float | None]]
    on_terminal: bool = False
    is_output: bool = False  # it shows the command's whole output, so the terminal adds no first rows
    shows_units: bool = False
    caption: str = ""
    first_figure: int | None = None  # from this column on, texts are figures that were written for people
    intervals: Sequence[tuple[float, float, float]] = ()  # each row's estimate and its ends, to be drawn
    marked: float | None = None  # a value that they are compared with

    def numeric_columns(self) -> set[int]:
        if self.first_figure is not None:
            return set(range(self.first_figure, len(self.header)))
        return {
            at
            for row in self.rows
            for at, cell in enumerate(row)
            if type(cell) is not bool and isinstance(cell, Real)
        }

    def position(self, value: float) -> float:
        """On an axis that spans all the intervals, from 0 to 100."""
        values = [end for interval in self.intervals for end in interval]
        values += [] if self.marked is None else [self.marked]
        return round(100 * (value - min(values)) / (max(values) - min(values) or 1), 1)


class NamesUnits(str):
    """A sentence that names or describes single units, which --no-log-rows keeps out of MLflow."""


@dataclass(frozen=True)
class Opening:
    """What was found among the output's rows."""

    sentences: Sequence[str]
    listings: Sequence[Listing]
    columns: Sequence[str] = ()  # of the input, whose values name the units


@dataclass(frozen=True)
class Review:
    title: str
    verdict: Sequence[str]  # a few plain sentences, the most important first
    metrics: Mapping[str, float | None]  # stable names, free of anything from the data
    plots: Sequence[Plot] = field(default_factory=tuple)
    listings: Sequence[Listing] = field(default_factory=tuple)
    method: Sequence[str] = ()  # how the result was reached and how good it is, for after the findings
    findings: Sequence[Listing] = ()  # those that follow the verdict at once
    naming_columns: Sequence[str] = ()  # as in `Opening`

    def opened_with(self, opening: Opening) -> "Review":
        return replace(
            self,
            verdict=[*opening.sentences, *self.verdict],
            findings=[*opening.listings, *self.findings],
            naming_columns=opening.columns,
        )

    def without_units(self) -> "Review":
        return replace(
            self.without_named_findings(),
            plots=[plot for plot in self.plots if not plot.shows_units],
            listings=[listing for listing in self.listings if not listing.shows_units],
            method=[sentence for sentence in self.method if not isinstance(sentence, NamesUnits)],
        )

    def without_named_findings(self) -> "Review":
        return replace(
            self,
            verdict=[sentence for sentence in self.verdict if not isinstance(sentence, NamesUnits)],
            findings=[listing for listing in self.findings if not listing.shows_units],
        )


def cell_text(value: object) -> str:
    """A table's cell for people: counts in full, other numbers to four digits."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float) and 1e4 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
