"""The review of a population's mean: the estimates against the bounds, Ĝ, and the fit of the sizes."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.population.outcomes import SMALL
from binshrink_spark.population.summary import ARM_NAMES, ESTIMATES, Population, PopulationSummary
from binshrink_spark.runs.drawing import BLUE, INK, ORANGE
from binshrink_spark.runs.review import Listing, Plot, Review

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEANINGS = {
    "gmle": "the mean under the fitted distribution",
    "plug_in": "raw means, and the fit for the empty strata",
    "naive": "leaves the empty strata out",
    "collapsed": "pools all responses, ignoring the strata",
    "share_weighted_posterior": "the strata's estimates, weighted by share",
}


def review_population(population: Population, summary: PopulationSummary) -> Review:
    estimates = {name: value for name in MEANINGS if (value := getattr(summary, name)) is not None}
    plots = [
        Plot(
            "estimates",
            "The estimates against the bounds",
            "The band holds every mean that some distribution of the strata can reconcile with the data.",
            partial(_draw_estimates, estimates, summary),
        ),
        Plot(
            "distribution",
            "The fitted distribution",
            "A circle's area is its share of the strata; those on the left are the likeliest to be empty. "
            f"The bars show the rates alone, in orange for strata with more than {SMALL} responses. "
            "Quite different distributions can fit about as well, so read the trend, not the points.",
            partial(_draw_distribution, population),
        ),
        Plot(
            "sizes",
            "Responses per stratum",
            "If the dots stray from the bars, the model for the sizes does not fit.",
            partial(_draw_sizes, population),
        ),
    ]
    rows = [[name, value, MEANINGS[name]] for name, value in estimates.items()]
    listings = [Listing("Estimates", ("estimate", "value", "what it is"), rows, on_terminal=True)]
    if summary.arms:
        rows = [
            [name, *(getattr(arm, estimate) for estimate in ESTIMATES), *arm.bounds, arm.empty_strata]
            for name, arm in summary.arms.items()
        ]
        listings.append(Listing("Arms", ("arm", *ESTIMATES, "lower", "upper", "empty"), rows, True))
    metrics = estimates | dict(zip(("bounds.lower", "bounds.upper"), summary.bounds, strict=True))
    metrics |= {name: getattr(summary, name) for name in ("strata", "empty_strata", "gap", "sizes_p_value")}
    return Review("A population's mean", list(_verdict(summary)), metrics, plots, listings)


def _verdict(summary: PopulationSummary) -> Iterator[str]:
    subject = "first arm's mean minus the second's" if summary.arms else "population's mean"
    yield (
        f"The {subject} is estimated at {summary.gmle:.4g}, with {100 * summary.level:g}% bounds from "
        f"{summary.bounds[0]:.4g} to {summary.bounds[1]:.4g}."
    )
    yield (
        f"Of {counted(summary.strata, 'stratum', 'strata')}, {summary.empty_strata:,} had no response"
        f"{' in at least one arm' if summary.arms else ''} ({summary.empty_strata / summary.strata:.1%})."
    )
    yield (
        f"Leaving the empty strata out would give {summary.naive:.4g}. "
        f"The estimate assumes {summary.sizes.replace('poisson', 'Poisson')} numbers of responses."
    )


def _panels(population: Population, figure: "Figure") -> list["Axes"]:
    panels = list(figure.subplots(1, len(population.arms), squeeze=False)[0])
    for axes, name in zip(panels, ARM_NAMES if len(panels) > 1 else (), strict=False):
        axes.set_title(f"{name} arm")
    return panels


def _draw_estimates(estimates: dict[str, float], summary: PopulationSummary, figure: "Figure") -> None:
    figure.set_figheight(2.8)
    axes = figure.subplots()
    axes.use_sticky_edges = False
    band = f"{100 * summary.level:g}% bounds"
    axes.axvspan(*summary.bounds, color=BLUE, alpha=0.15, linewidth=0, label=band)
    for place, (name, value) in enumerate(estimates.items()):
        axes.plot(value, place, "o", color=ORANGE if name in ("naive", "collapsed") else BLUE)
        axes.annotate(f"{value:.4g}", (value, place), (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(estimates)), list(estimates))
    axes.margins(x=0.12)
    axes.set(ylim=(len(estimates) - 0.5, -0.5), xlabel="first minus second" if summary.arms else "mean")
    figure.legend(loc="outside upper right")


def _draw_distribution(population: Population, figure: "Figure") -> None:
    for axes, arm in zip(_panels(population, figure), population.arms, strict=True):
        cut = arm.value.middle
        fit = arm.value.fits[cut]
        margin = axes.inset_axes((1.02, 0, 0.2, 1), sharey=axes)
        fitted, weights = fit.distribution, fit.distribution.mixture.weights
        # A point says nothing of the rates of the large strata that it gives, which are fitted apart.
        small = weights * fit.chances(fitted.response, fitted.rate)[fit.censored.size <= SMALL].sum(axis=0)
        large = fit.outcomes.size > SMALL
        rates = [fitted.rate, fit.posterior[large]]
        shares = [small, fit.outcomes.strata[large] / population.strata]
        top = min(1.0, 1.2 * _upper_quantile(np.concatenate(rates), np.concatenate(shares)))
        axes.scatter(fitted.response, fitted.rate, 2500 * small, BLUE, alpha=0.5, linewidths=0)
        bins = np.linspace(0, top, 21).tolist()
        margin.hist(rates, bins, weights=shares, stacked=True, color=[BLUE, ORANGE], orientation="horizontal")
        margin.set_axis_off()
        label = f"share of values above {arm.value.edges[cut + 1]:.4g}" if population.is_numeric else "rate"
        axes.set(ylim=(-0.08 * top, 1.08 * top), ylabel=label)
        if fit.censored.is_planned:
            axes.set(xlim=(-0.05, 1.08), xlabel="chance of a response, π")
        else:
            axes.set(xscale="log", xlabel="expected responses, λ")


def _upper_quantile(rates: Array, shares: Array) -> float:
    """The 99% quantile, so that rare rates are not squeezed against the axis."""
    order = np.argsort(rates)
    return max(rates[order][np.argmax(np.cumsum(shares[order]) >= 0.99 * shares.sum())], 1e-6)


def _draw_sizes(population: Population, figure: "Figure") -> None:
    figure.set_figheight(3.2)
    for axes, arm in zip(_panels(population, figure), population.arms, strict=True):
        fit = arm.value.fits[arm.value.middle]
        observed, expected = fit.by_size(fit.censored.strata), fit.by_size(fit.expected)
        sizes = np.arange(np.flatnonzero(np.maximum(observed, expected) >= 0.5).max() + 1)
        axes.bar(sizes, observed[sizes], color=BLUE, alpha=0.5, label="observed")
        axes.plot(sizes, expected[sizes], "o", ms=4, color=INK, label="fitted")
        is_crowded = len(sizes) * len(population.arms) > SMALL + 2
        ticks = np.union1d(sizes[:-2:2], sizes[-1:]) if is_crowded else sizes
        axes.set_xticks(ticks, [str(size) if size <= SMALL else f">{SMALL}" for size in ticks])
        axes.set(xlabel="responses", ylabel="strata")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
