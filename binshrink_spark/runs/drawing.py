"""The colours and axis scales that the plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

BLUE, ORANGE, INK, GREY = "#2563a8", "#c77700", "#1c2430", "#8a94a3"


def as_percent(axis: "Axis") -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
