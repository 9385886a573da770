"""What the caller of a command gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.summary import Summary
from binshrink_spark.runs.page import render
from binshrink_spark.runs.review import Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """What a command returns. It prints as its verdict, and shows itself in a notebook.

    Attributes:
        estimates: The output: a frame of the kind that went in, and otherwise a Spark DataFrame.
        summary: The run's figures and warnings. `summary.to_dict()` gives them as JSON values.
        model: The fitted model, where the command has one.
        tables: Further tables, by name: pandas frames, but `roll_ups` is of the same kind as `estimates`.
        review: The verdict, the metrics and the plots.
        run_address: Where a browser finds the MLflow run.
    """

    estimates: Any  # a union would make every caller narrow it before use
    summary: Summary
    model: Any
    tables: dict[str, Any]
    review: Review
    run_address: str | None = None

    @classmethod
    def _of(cls, result: Result) -> Self:
        return cls(**vars(result))

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the report's plots with pyplot, and return the figure.

        Args:
            name: The plot's name, as in MLflow. Default: the report's first.

        Example:
            result.plot().savefig("rates.png")
        """
        from matplotlib import pyplot

        from binshrink_spark.runs.canvas import Canvas

        for plot in self.review.plots:
            if name in (None, plot.name):
                return cast(Canvas, pyplot.figure(FigureClass=Canvas)).showing(plot, titled=True)
        names = ", ".join(plot.name for plot in self.review.plots)
        raise InputError(f"There is no plot {name!r}. This result has: {names or 'none'}.")

    def __repr__(self) -> str:
        warnings = (f"Warning: {warning}" for warning in self.summary.warnings)
        return "\n".join([*self.review.verdict, *warnings, *self.review.method])

    def _repr_html_(self) -> str:
        warnings = self.summary.warnings
        return render("notebook.html", review=self.review, warnings=warnings, address=self.run_address)
