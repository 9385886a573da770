"""The plots of `validate`: the methods with their error bars, and SURE beside the holdout error."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.runs.drawing import BLUE, GREY, INK, ORANGE
from binshrink_spark.runs.review import Plot
from binshrink_spark.validation.compare import Comparison, critical_value
from binshrink_spark.validation.surface import Surfaces

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDEST_RATIO = 2.0  # one hopeless method must not squeeze the rest into a line
SURFACES = {"sure": "SURE, on the training trials", "holdout_mse": "error on the held-out trials"}


def plots(found: Comparison) -> list[Plot]:
    return [
        Plot(
            "methods",
            "Each method's error over the raw rate's",
            f"Lower is better. The bars are {100 * found.summary.level:g}% intervals against the raw rate. "
            "The methods share their noise, so two whose bars overlap may still be told apart. "
            "A filled dot marks a method that uses covariates.",
            partial(_draw_methods, found),
        ),
        Plot(
            "surfaces",
            "SURE beside the holdout error, for Chen and Lei's λ",
            "If SURE can be trusted here, the two differ by a constant: the held-out trials' own noise.",
            partial(_draw_surfaces, found.surfaces),
        ),
    ]


def _draw_methods(found: Comparison, figure: "Figure") -> None:
    ranked, reach = found.summary.ranked, critical_value(found.losses, found.summary.level)
    colours = [BLUE if name == found.summary.method else INK for name in ranked]
    fills = [to if of.uses_covariates else "white" for of, to in zip(ranked.values(), colours, strict=True)]
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, weighted, title in ((left, False, "each unit alike"), (right, True, "weighted by trials")):
        excess, error = np.array([found.losses.excess(name, "raw", weighted) for name in ranked]).T
        _draw_ratios(axes, 1 + excess, reach * np.nan_to_num(error), colours, fills)
        axes.set(xlabel="error over the raw rate's")
        axes.set_title(title, fontsize="medium")
    left.set_yticks(range(len(ranked)), list(ranked))
    left.set_ylim(len(ranked) - 0.5, -0.5)
    for label, colour in zip(left.get_yticklabels(), colours, strict=True):
        label.set(color=colour, fontweight="bold" if colour == BLUE else "normal")


def _draw_ratios(axes: "Axes", ratios: Array, margins: Array, colours: list[str], fills: list[str]) -> None:
    axes.axvline(1, color=ORANGE, linewidth=1, linestyle=":")
    axes.grid(axis="y", color="0.93")
    for place, (ratio, margin, colour) in enumerate(zip(ratios, margins, colours, strict=True)):
        if ratio > WIDEST_RATIO:
            edge = axes.get_yaxis_transform()
            axes.text(1, place, f"{ratio:,.1f} →", transform=edge, ha="right", va="center", color=colour)
        elif np.isfinite(ratio):
            axes.errorbar(ratio, place, xerr=margin, fmt="o", ms=6, mfc=fills[place], lw=1, color=colour)
    axes.set_xmargin(0.15)


def _draw_surfaces(surfaces: Surfaces, figure: "Figure") -> None:
    grid, best = surfaces.grid(), surfaces.sure.minimum()
    figure.set_figheight(3.6)
    panels = figure.subplots(1, 2, sharex=True, sharey=len(grid["sure"]) > 1)
    # Both panels span the same height, so that equal shapes look equal.
    height = max(np.ptp(grid[name]) for name in SURFACES) or 1.0
    for axes, (name, title) in zip(panels, SURFACES.items(), strict=True):
        draw = _draw_contours if len(grid[name]) > 1 else _draw_curve
        draw(axes, grid, grid[name], best, height)
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel="λ₁")
    panels[0].set(ylabel="λ₂" if len(grid["sure"]) > 1 else "mean squared error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _draw_contours(axes: "Axes", grid: dict[str, Array], values: Array, best: Array, height: float) -> None:
    levels = values.min() + height * np.linspace(0, 1, 11) ** 2
    axes.contourf(grid["lambda1"], grid["lambda2"], values, levels, cmap="Blues", extend="max", alpha=0.6)
    lines = axes.contour(grid["lambda1"], grid["lambda2"], values, levels[1::2], colors=GREY, linewidths=0.7)
    axes.clabel(lines, fmt="%.3g", fontsize="x-small", colors=INK)
    axes.plot(*best, "o", color=ORANGE, label="SURE's choice", clip_on=False, zorder=3)


def _draw_curve(axes: "Axes", grid: dict[str, Array], values: Array, best: Array, height: float) -> None:
    axes.plot(grid["lambda1"][0], values[0], color=BLUE)
    axes.axvline(best[0], color=ORANGE, linestyle=":", label="SURE's choice")
    axes.set_ylim(values.min() - 0.05 * height, values.min() + 1.05 * height)
