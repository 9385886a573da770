"""The summary of `backfill`, and what a run has to say."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import counted
from binshrink_spark.base.summary import NAMES_UNITS, Summary
from binshrink_spark.corrections.visitors import VisitorSummary
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.review.level_alerts import IncidentOfLevel
from binshrink_spark.runs.drawing import BLUE, GREY, as_percent
from binshrink_spark.runs.review import Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class BackfillSummary(Summary):
    units: int
    periods: int  # in the output, with the one after the last
    rows: int
    period: str | None  # None where the times are whole numbers
    time_zone: str | None
    start: str | int
    forecast_for: str | int  # the period after the last, whose rows are those of `forecast`
    successes: float  # in the output's rows
    trials: int
    rows_without_estimate: int  # those of the first period, before which nothing was known
    refits: tuple[str | int, ...]  # the periods from which each set of parameters served
    incidents_by_level: tuple[IncidentOfLevel, ...] = field(default=(), metadata=NAMES_UNITS)
    visitors: VisitorSummary | None = None  # likewise
    adjusted_for: tuple[str, ...] = ()
    horizon: int | None = None


def review(summary: BackfillSummary, by_period: pd.DataFrame, calendar: Calendar) -> Review:
    noun = calendar.noun
    scored = by_period[(by_period.estimates > 0) & (by_period.n > 0)]
    expected, successes = float(scored.expected.sum()), float(scored.y.sum())
    verdict = [
        f"Filled {counted(summary.rows, 'row')} for {counted(summary.units, 'unit')} in "
        f"{counted(summary.periods, noun)} from {summary.start}. Each uses only what was known before its "
        f"{noun}, and those for {summary.forecast_for} are the output of `forecast`."
    ]
    if is_further := (summary.horizon or 1) > 1:
        verdict.append(
            f"Each {noun} is forecast from 1 to {summary.horizon} {noun}s ahead. The figures and the plot "
            f"are for one {noun} ahead."
        )
    if len(scored):
        verdict.append(f"The past rows expected {expected:,.0f} successes, and {successes:,.0f} have come.")
    if summary.rows_without_estimate:
        cause = f"Nothing was known before the first {noun} with trials"
        cause = f"Some {noun}s cannot be forecast from so far ahead" if is_further else cause
        verdict.append(
            f"{cause}, so the estimate is empty in {counted(summary.rows_without_estimate, 'row')}."
        )
    plot = Plot(
        "periods",
        "Expected and actual rates",
        f"The pooled rate of each {noun}, and the rate that its rows expected. Where successes arrive late, "
        f"the last {noun}s have not had all of theirs yet.",
        partial(_draw_periods, scored, calendar),
    )
    metrics = {
        "periods": summary.periods,
        "rows": summary.rows,
        "successes": successes,
        "expected_successes": expected,
    }
    return Review("Point-in-time rates", verdict, metrics, [plot] if len(scored) else [])


def _draw_periods(sums: pd.DataFrame, calendar: Calendar, figure: "Figure") -> None:
    axes = figure.subplots()
    axes.plot(sums.y / sums.n, ".", color=GREY, label="actual")
    axes.plot(sums.expected / sums.n, color=BLUE, linewidth=1.2, label="expected")
    places = np.unique(np.linspace(sums.index[0], sums.index[-1], 5).round().astype(int))
    axes.set_xticks(places, [str(calendar.scale.label(place)).replace("T", "\n") for place in places])
    as_percent(axes.yaxis)
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
