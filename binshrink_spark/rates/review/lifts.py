"""What the report says of two arms' lifts."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.rates.adaptive.rule import LIFT
from binshrink_spark.rates.estimator import Fit
from binshrink_spark.runs.drawing import BLUE, GREY, ORANGE
from binshrink_spark.runs.review import Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_UNITS = 80
LISTED_UNITS = 3


def with_lifts(review: Review, fit: Fit, level: float) -> Review:
    if LIFT[0] not in fit.shown or not fit.shown["size"].any():
        return review
    lifts = np.array([fit.shown[name] for name in LIFT])[:, fit.shown["size"] > 0]
    lifts = lifts[:, np.argsort(lifts[0], kind="stable")]
    units, plotted = int(fit.totals.units.sum()), min(lifts.shape[1], PLOTTED_UNITS)
    scope = (
        ""
        if plotted == units
        else f" These {plotted} of the {units:,} units are evenly spaced in that order."
    )
    caption = (
        f"The first arm's rate over the second's, less one, with its {100 * level:g}% interval. Units are in "
        f"the order of their lifts, and orange where the interval leaves out zero.{scope}"
    )
    draw = partial(_draw, lifts[:, np.linspace(0, lifts.shape[1] - 1, plotted).round().astype(int)])
    return replace(
        review,
        verdict=[*review.verdict[:1], _sentence(lifts, level), *review.verdict[1:]],
        plots=[Plot("lift", "The lift", caption, draw), *review.plots],
    )


def _sentence(lifts: Array, level: float) -> str:
    if lifts.shape[1] <= LISTED_UNITS:
        each = ", ".join("{:+.1%} ({:+.1%} to {:+.1%})".format(*unit) for unit in lifts.T)
        return f"The lift of the first arm over the second, with its {100 * level:g}% interval: {each}."
    low, median, high = np.quantile(lifts[0], [0.05, 0.5, 0.95])
    return (
        f"The median lift of the first arm over the second is {median:+.1%}, and nine in ten of the "
        f"estimated lifts lie between {low:+.1%} and {high:+.1%}."
    )


def _draw(lifts: Array, figure: "Figure") -> None:
    (lift, lower, upper), places = lifts, np.arange(lifts.shape[1])
    colours = np.where((lower > 0) | (upper < 0), ORANGE, BLUE).tolist()
    figure.set_figheight(3.6)
    axes = figure.subplots()
    axes.axhline(0, color=GREY, linewidth=1)
    axes.vlines(places, lower, upper, colors=colours, linewidth=1.5, alpha=0.5)
    axes.scatter(places, lift, s=14, c=colours, linewidths=0)
    axes.set(xlabel="units", ylabel="lift", xticks=[], xlim=(-1, len(places)))
    axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:+.6g}%" if abs(value) > 1e-12 else "0")
