"""What a command has to say about a run. The terminal, the page and MLflow all draw from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    name: str  # the image's file name in MLflow, so keep it stable
    title: str
    caption: str
    draw: Callable[["Figure"], None]


@dataclass(frozen=True)
class Listing:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | int | float | None]]
    on_terminal: bool = False


@dataclass(frozen=True)
class Review:
    title: str
    verdict: Sequence[str]  # a few plain sentences, the most important first
    metrics: Mapping[str, float | None]  # stable names, free of anything from the data
    plots: Sequence[Plot] = field(default_factory=tuple)
    listings: Sequence[Listing] = field(default_factory=tuple)
