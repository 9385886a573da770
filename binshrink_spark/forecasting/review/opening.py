"""How the output of `forecast` is searched for the opening of its report."""

from collections.abc import Callable
from functools import partial

from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.best import Winners
from binshrink_spark.decisions.opening.layout import OutputLayout
from binshrink_spark.decisions.opening.search import opening
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.io.writing.output import Output
from binshrink_spark.runs.review import Opening


def opening_of(output: Output, panel: Panel, winners: Winners | None) -> Callable[[Frame], Opening]:
    options, calendar, (successes, trials) = panel.rows.options, panel.calendar, panel.rows.counts
    layout = OutputLayout(
        inputs=output.inputs,
        own=output.names[len(output.inputs) :],
        key=options.unit,
        counts=[(successes, trials)],
        units=panel.size.units,
        level=options.level,
        zone=panel.rows.source.time_zone,
        periods=[str(calendar.scale.label(period)) for period in calendar.coming],
        rivals=options.best_within if options.best_within in output.inputs else None,
        winners=winners,
    )
    return partial(opening, layout)
