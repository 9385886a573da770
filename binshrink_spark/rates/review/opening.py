"""How the output of `estimate` or `score` is searched for the opening of its report."""

from collections.abc import Callable
from functools import partial

from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.opening.layout import OutputLayout
from binshrink_spark.decisions.opening.search import opening
from binshrink_spark.io.writing.output import Output
from binshrink_spark.rates.review.summary import FEW_UNITS, EstimateSummary, ScoreSummary
from binshrink_spark.rates.units.layout import count_names
from binshrink_spark.rates.units.units import Units
from binshrink_spark.runs.review import Opening


def opening_of(
    output: Output, units: Units, summary: EstimateSummary | ScoreSummary, level: float
) -> Callable[[Frame], Opening]:
    options = units.options
    successes, trials, *second = count_names(options).values()
    counts = [(successes, trials), *([(second[0], [trials, *second[1:]][-1])] if second else [])]
    # A saved model adjusts to the contexts of its fit, so new rows give no overall adjusted rate.
    overall, differ = {"estimate": units.overall_rate}, None
    if isinstance(summary, EstimateSummary):
        discounted = (summary.visitors and summary.visitors.discounted_successes) or 0
        overall = dict.fromkeys(["estimate", "adjusted"], units.overall_rate - discounted / summary.trials)
        differ = summary.units_with_risk >= FEW_UNITS and summary.linear.p_values["pooled"] < 1 - level
    if summary.value and summary.value.per_trial is not None:
        overall["value"] = summary.value.per_trial
    layout = OutputLayout(
        inputs=output.inputs,
        own=output.names[len(output.inputs) :],
        key=options.unit,
        counts=counts,
        units=units.count,
        level=level,
        zone=units.source.time_zone,
        overall=overall,
        rivals=options.best_within,
        winners=summary.winners,
        from_own_counts=summary.method == "linear",
        differ=differ,
    )
    return partial(opening, layout)
