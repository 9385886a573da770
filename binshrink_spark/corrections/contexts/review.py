"""What a run has to say about its contexts: the table of effects, a sentence and a plot."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from binshrink_spark.base.arrays import divide
from binshrink_spark.corrections.contexts.fit import ContextFit
from binshrink_spark.runs.drawing import BLUE, GREY, ORANGE, as_percent
from binshrink_spark.runs.review import Listing, NamesUnits, Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_LEVELS = 20  # of a column: those with the most trials
LABEL_LENGTH = 24
DISPUTED = (
    "Units' contexts are related to their rates. If a ranker moved units after their successes, these "
    "effects are too small, and the intervals and chances allow for that."
)


def contexts_table(fit: ContextFit) -> pd.DataFrame:
    contexts = fit.contexts
    return pd.DataFrame(
        {
            "column": [contexts.names[place] for place in contexts.column_of_level],
            "level": [level for levels in contexts.levels for level in levels],
            "trials": contexts.by_level(contexts.trials).astype(np.int64),
            "log_odds": fit.log_odds,
            "standard_error": fit.standard_errors,
        }
    )


def how_to_compare(names: Sequence[str], shown: str, decides: bool) -> str:
    return (
        "Compare units by the column adjusted, which puts them all in the same mix of "
        f"{' and '.join(names)}; estimate is for the mix in which {shown}."
        + " The chances and decisions are those of adjusted."
        * decides
    )


def with_contexts(review: Review, fit: ContextFit, level: float, remedy: str = "") -> Review:
    """`remedy` ends the sentence on effects that depend on how the units were placed."""
    table, contexts = contexts_table(fit), fit.contexts
    table["raw_rate"] = divide(contexts.by_level(contexts.successes), table["trials"], np.nan)
    table["level"] = ["(null)" if pd.isna(name) else name for name in table["level"]]
    caption = (
        "Blue is the rate that one average unit would have at each level, measured within units, with its "
        f"{100 * level:g}% interval. Orange is the raw rate there, which also reflects the units shown."
    )
    # A level, such as a site, may hold little but one unit.
    draw = partial(_draw, table, fit.effects.pooled, level)
    plot = Plot("contexts", "The effect of context", caption, draw, shows_units=True)
    header = ("column", "level", "trials", "log odds", "standard error", "raw rate")
    rows = list(table.itertuples(index=False, name=None))
    listing = Listing("The effect of each context", header, rows, shows_units=True)
    metrics = {"contexts.units": fit.units, "contexts.largest_standard_error": table["standard_error"].max()}
    disputed = [f"{DISPUTED} {remedy}".rstrip()] if fit.effects.alternative else []
    return replace(
        review,
        verdict=[*review.verdict, NamesUnits(_sentence(fit, table))],
        method=[*disputed, *review.method],
        metrics={**review.metrics, **metrics},
        plots=[*review.plots[:1], plot, *review.plots[1:]],
        listings=[listing, *review.listings],
    )


def _sentence(fit: ContextFit, table: pd.DataFrame) -> str:
    """Of the column whose well-measured levels differ the most."""
    measured = table[fit.is_measured]
    if len(measured):
        spread = measured.groupby("column", sort=False)["log_odds"].agg(np.ptp)
        ordered = measured[measured["column"] == spread.idxmax()].sort_values("log_odds", kind="stable")
    if not len(measured) or len(ordered) < 2:
        return "The effects of the contexts are known only roughly, so the adjusted intervals are wide."
    worst, best = ordered.iloc[0], ordered.iloc[-1]
    low, high = expit(logit(fit.effects.pooled) + ordered["log_odds"].iloc[[0, -1]])
    return (
        f"Measured within units, an average unit's rate runs from {100 * low:.3g}% where {best['column']} is "
        f"{worst['level']} to {100 * high:.3g}% where it is {best['level']}."
    )


def _draw(table: pd.DataFrame, pooled: float, level: float, figure: "Figure") -> None:
    groups = list(table.groupby("column", sort=False))
    heights = [min(len(levels), PLOTTED_LEVELS) + 1 for _, levels in groups]
    figure.set_figheight(max(2.6, 1.2 + 0.27 * sum(heights)))
    panels = figure.subplots(len(groups), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    for axes, (name, levels) in zip(panels, groups, strict=True):
        shown = levels.nlargest(PLOTTED_LEVELS, "trials").sort_index()
        centre, reach = logit(pooled) + shown["log_odds"], ndtri((1 + level) / 2) * shown["standard_error"]
        places = np.arange(len(shown))
        axes.axvline(pooled, color=GREY, linewidth=1, linestyle=":", label="pooled rate")
        axes.plot(shown["raw_rate"], places, "s", color=ORANGE, markersize=5, label="raw rate")
        axes.hlines(places, expit(centre - reach), expit(centre + reach), color=BLUE)
        axes.plot(expit(centre), places, "o", color=BLUE, markersize=5, label="the same unit throughout")
        axes.set_yticks(places, [label[:LABEL_LENGTH] for label in shown["level"]])
        omitted = f"\n({len(shown)} of {len(levels)} levels)" * (len(shown) < len(levels))
        axes.set(ylabel=f"{name[:LABEL_LENGTH]}{omitted}", ylim=(len(shown) - 0.4, -0.6))
    panels[-1].set(xlabel="rate", xlim=(0, None))
    as_percent(panels[-1].xaxis)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
