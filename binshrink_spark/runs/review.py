"""What a command has to say about a run. The terminal, the page and MLflow all draw from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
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

    def numeric_columns(self) -> set[int]:
        return {
            at
            for row in self.rows
            for at, cell in enumerate(row)
            if type(cell) is not bool and isinstance(cell, Real)
        }


@dataclass(frozen=True)
class Review:
    title: str
    verdict: Sequence[str]  # a few plain sentences, the most important first
    metrics: Mapping[str, float | None]  # stable names, free of anything from the data
    plots: Sequence[Plot] = field(default_factory=tuple)
    listings: Sequence[Listing] = field(default_factory=tuple)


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
