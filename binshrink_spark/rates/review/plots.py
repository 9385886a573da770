"""The plots of `estimate`, drawn from the fit's sums and its bounded sample."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import counted
from binshrink_spark.learning.table import contrast
from binshrink_spark.rates.adaptive.fit import AdaptiveFit
from binshrink_spark.rates.estimator import Fit
from binshrink_spark.rates.review.summary import POOLED, RAW
from binshrink_spark.rates.rule import RiskSums
from binshrink_spark.runs.drawing import BLUE, GREY, INK, ORANGE, as_percent
from binshrink_spark.runs.review import Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Points = Mapping[str, Sequence[float]]  # to mark, by name
Point = tuple[float, float]
MARKS = {"raw": ("s", ORANGE), "pooled": ("^", INK), "status quo": ("D", GREY), "fitted": ("o", BLUE)}
PRIOR_CAPTION = (
    "How the true values are spread over units, by the learned prior. Raw values spread more, as they hold "
    "noise, and estimates less, as they leave out what cannot be known. Raw values may lie off the axis."
)
BARS = 60


def plots(fit: Fit, status_quo: Point | None) -> list[Plot]:
    units, shown = int(fit.totals.units.sum()), len(fit.shown["size"])
    scope = "Each point is a unit" if shown == units else f"The points are {shown:,} of the {units:,} units"
    marked = {
        "raw": RAW,
        "pooled": POOLED,
        "status quo": status_quo,
        "fitted": tuple(fit.inference.region.centre),
    }
    points = {name: point for name, point in marked.items() if point}
    if fit.inference.region.has_second:
        about_lambda = "λ₂ weighs the prediction. The right panel is a close-up."
    else:
        about_lambda = "There is no prediction for λ₂ to weigh. The curve is the estimated error at each λ₁."
    return [
        Plot(
            "shrinkage",
            "Raw against shrunken",
            f"{scope}. The further one lies from the diagonal, the more it was shrunk.",
            partial(_draw_shrinkage, fit),
        ),
        *(
            [Plot("prior", "The learned distribution", PRIOR_CAPTION, partial(_draw_prior, fit))]
            if isinstance(fit, AdaptiveFit)
            else []
        ),
        Plot(
            "bands",
            "Weight and error by size",
            "The weight is the share of an estimate that comes from the unit's own data. "
            "The error is SURE's estimate: in a band with few units it is noisy, and can fall below zero.",
            partial(_draw_bands, fit),
        ),
        Plot(
            "region",
            f"The {100 * fit.inference.region.level:g}% confidence region for Chen and Lei's λ",
            f"A λ outside the region is rejected as the best. λ₁ weighs the raw rate. {about_lambda}",
            partial(_draw_region if fit.inference.region.has_second else _draw_interval, fit, points),
        ),
    ]


def size_name(fit: Fit) -> str:
    name = "effective trials" if fit.data.design_effect.applies else "trials"
    return name if len(fit.totals.trials) == 1 else f"{name}, as n₁n₂/(n₁ + n₂)"


def size_bands(fit: Fit) -> tuple[list[str], RiskSums]:
    """The bands that hold units, with their number and the means of the other figures."""
    filled = np.flatnonzero(fit.diagnostics.bands.units)
    units, *sums = (values[filled] for values in fit.diagnostics.bands)
    names = [f"{_short(4**band)} to <{_short(4 ** (band + 1))}" if band else "<4" for band in filled.tolist()]
    return names, RiskSums(units.astype(int), *(values / units for values in sums))


def _short(count: int) -> str:
    return f"{count:,}" if count < 10**7 else f"{count:.1e}"


def _draw_shrinkage(fit: Fit, figure: "Figure") -> None:
    shown = {name: values[fit.shown["size"] > 0] for name, values in fit.shown.items()}
    raw, estimate, size = shown["raw_rate"], shown["estimate"], shown["effective_size"]
    what = "rate" if len(fit.totals.trials) == 1 else "difference"
    axes = figure.subplots()
    if len(size):
        scale = {"norm": "log", "vmin": size.min(), "vmax": max(size.max(), 2 * size.min())}
        dots = axes.scatter(raw, estimate, s=12, c=size, cmap="viridis_r", linewidths=0, alpha=0.8, **scale)
        figure.colorbar(dots, label=size_name(fit)).minorticks_off()
    pooled = float(contrast(fit.totals.pooled))
    axes.axhline(pooled, color=ORANGE, linewidth=1, linestyle=":", label=f"pooled {what}")
    axes.axline((pooled, pooled), slope=1, color=GREY, linewidth=1, label="unchanged")
    # Estimates that are all alike would give the axis a height of rounding errors.
    reach = np.ptp(axes.get_xlim()) / 100
    axes.update_datalim([(pooled, pooled - reach), (pooled, pooled + reach)])
    axes.autoscale_view()
    axes.set(xlabel=f"raw {what}", ylabel="estimate")
    as_percent(axes.xaxis)
    as_percent(axes.yaxis)
    figure.legend(loc="outside upper center", ncols=2)


def _draw_prior(fit: AdaptiveFit, figure: "Figure") -> None:
    true, axes = fit.rule.candidates.prior_draws(fit.diagnostics.shown, 50), figure.subplots()
    is_rate, tried = len(fit.totals.trials) == 1, fit.shown["size"] > 0
    low, high = np.quantile(true, [0.002, 0.998])
    # The logit scale shows dead units and outliers beside the rest.
    ends = logit(np.clip([low, high], 1e-9, 1 - 1e-9))
    on_logits = is_rate and np.ptp(ends) > 1.5
    low, high = ends if on_logits else (low, high)
    margin = max((high - low) / 4, 1e-9)
    edges = np.linspace(low - margin, high + margin, BARS + 1)
    if on_logits:
        edges = expit(edges)
        axes.set_xscale("logit")
        axes.set_xticks(_round_rates(edges[0], edges[-1]))
        axes.minorticks_off()
    curves: dict[str, tuple[Array, dict[str, Any]]] = {
        "true, as learned": (true, {"color": BLUE, "fill": True, "alpha": 0.35}),
        "raw": (fit.shown["raw_rate"][tried], {"color": ORANGE}),
        "estimates": (fit.shown["estimate"], {"color": INK}),
    }
    for name, (values, style) in curves.items():
        counts = np.histogram(values, edges)[0]
        axes.stairs(counts / max(len(values), 1), edges, label=name, **style)
    axes.set(xlabel="rate" if is_rate else "difference", ylabel="share of units", xlim=edges[[0, -1]])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{100 * value:.10g}%")
    figure.legend(loc="outside upper center", ncols=3)


def _round_rates(low: float, high: float) -> Array:
    """Ticks for a logit axis: the finest round rates that do not crowd it."""
    for digits, step in (((1, 2, 3, 5), 1), ((1, 2, 5), 1), ((1,), 1), ((1,), 3)):
        small = np.outer(10.0 ** -np.arange(1, 13, step), digits).ravel()
        rates = np.unique(np.round([*small, 0.5, *(1 - small)], 13))
        if len(ticks := rates[(rates >= low) & (rates <= high)]) <= 8:
            break
    return ticks


def _draw_bands(fit: Fit, figure: "Figure") -> None:
    names, (units, raw_risk, risk, weight) = size_bands(fit)
    figure.set_figheight(max(2.2, 1.1 + 0.4 * len(names)))
    left, right = figure.subplots(1, 2, sharey=True)
    labels = [f"{name}\n{counted(count, 'unit')}" for name, count in zip(names, units, strict=True)]
    ratio = divide(risk, raw_risk, np.nan)
    for axes, values, title in ((left, weight, "weight"), (right, ratio, "error, over the raw one")):
        bars = axes.barh(labels, np.nan_to_num(values), color=BLUE, height=0.6)
        texts = ["no raw error" if np.isnan(value) else f"{value:.2f}" for value in values]
        axes.bar_label(bars, texts, padding=3, fontsize="small")
        axes.axvline(1, color=ORANGE, linewidth=1, linestyle=":")
        axes.axvline(0, color=GREY, linewidth=1)
        axes.set(xlabel=title, xmargin=0.2)
    left.set_ylabel(size_name(fit))
    left.tick_params(axis="y", labelsize="small")
    left.invert_yaxis()


def _draw_region(fit: Fit, points: Points, figure: "Figure") -> None:
    first, low, high = fit.inference.region.outline(401)
    if np.isinf(high).any():  # too few replicates to reject anything
        reach = 1 + 2 * max(abs(second) for _, second in points.values())
        low, high = np.clip([low, high], -reach, reach)
    figure.set_figheight(3.6)
    whole, close = figure.subplots(1, 2)
    for axes in (close, whole):
        axes.fill_between(first, low, high, color=BLUE, alpha=0.3, label="region")
        axes.set(xlabel="λ₁", ylabel="λ₂")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(useOffset=False)
    close.set(xlim=close.get_xlim(), ylim=close.get_ylim(), ylabel=None)
    for axes in (whole, close):
        _mark(axes, points)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=5)


def _draw_interval(fit: Fit, points: Points, figure: "Figure") -> None:
    risk, grid = fit.linear_risk, np.linspace(0, 1, 101)
    figure.set_figheight(3.6)
    axes = figure.subplots()
    axes.axvspan(*fit.inference.region.extent()[0], color=BLUE, alpha=0.3, label="region")
    axes.plot(grid, risk.at(grid, 0.0), color=INK, linewidth=1)
    _mark(axes, {name: (first, float(risk.at(first, 0.0))) for name, (first, _) in points.items()})
    axes.set(xlabel="λ₁", ylabel="mean squared error (SURE)")
    figure.legend(loc="outside upper center", ncols=5)


def _mark(axes: "Axes", points: Points) -> None:
    for name, point in points.items():
        marker, colour = MARKS[name]
        axes.plot(*point, marker, color=colour, label=name, markersize=5 if name == "fitted" else 8)
