"""The figure that a plot is drawn on."""

from io import BytesIO
from typing import Any, Self

from matplotlib import rc_context
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogFormatterMathtext

from binshrink_spark.runs.review import Plot, cell_text

STYLE: Any = {
    "text.parse_math": False,  # a name such as "$5 or $10" is not a formula
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


class Canvas(Figure):
    def showing(self, plot: Plot, titled: bool = False) -> Self:
        self.set_size_inches(7.5, 4.2)
        self.set_layout_engine("constrained")
        with rc_context(STYLE):
            plot.draw(self)
            if titled:
                self._entitle(plot.title)
        for axes in self.axes:
            _plain_log_ticks(axes.xaxis)
            _plain_log_ticks(axes.yaxis)
        return self

    def _entitle(self, title: str) -> None:
        """The layout would put a figure's title over a legend at the top, so that legend carries it."""
        above = [legend for legend in self.legends if legend.get_window_extent().y0 > self.bbox.height / 2]
        if above:
            above[0].set_title(title, FontProperties(weight="bold", size="large"))
        else:
            self.suptitle(title, fontweight="bold")

    def draw(self, renderer: RendererBase) -> None:
        with rc_context(STYLE):  # tick labels are made only now
            super().draw(renderer)

    def png(self) -> bytes:
        self.savefig(image := BytesIO(), format="png", dpi=120)
        return image.getvalue()

    def _ipython_display_(self) -> None:
        """A notebook would show it twice: as the cell's value, and as an open figure."""
        from IPython.display import display_png
        from matplotlib import pyplot

        display_png(self.png(), raw=True)
        pyplot.close(self)


def _plain_log_ticks(axis: Axis) -> None:
    """Matplotlib writes their labels as formulas, which are switched off."""
    if isinstance(axis.get_major_formatter(), LogFormatterMathtext):
        axis.set_major_formatter(lambda value, _: cell_text(value))
    if isinstance(minor := axis.get_minor_formatter(), LogFormatterMathtext):
        minor.set_locs([])  # chooses which minor ticks have room for a label
        axis.set_minor_formatter(lambda value, _: minor(value) and cell_text(value))
