"""The review of a fusion: its verdict, the three effects by stratum, and λ against Γ."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.fusion.combine import Fusion, FusionSummary, SensitivityCurve
from binshrink_spark.fusion.strata import label
from binshrink_spark.runs.drawing import BLUE, GREY, INK, ORANGE
from binshrink_spark.runs.review import Listing, Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_STRATA = 30
LISTED_STRATA = 200
LISTED_COLUMNS = ("experiment", "observed", "estimate", "shrinkage", "share", "flag")


def review_fusion(fusion: Fusion, summary: FusionSummary) -> Review:
    caption = "The bars reach 1.96 standard errors each way. Those of the observed effect leave out its bias."
    title = f"Effects{_scope(fusion, PLOTTED_STRATA)}"
    plots = [Plot("effects", title, caption, partial(_draw_effects, fusion), shows_units=True)]
    if summary.sensitivity:
        caption = (
            "λ(Γ) is the weight that the observed effects deserve if hidden confounding can change "
            "the odds of treatment by up to a factor of Γ."
        )
        draw = partial(_draw_sensitivity, summary.sensitivity, summary)
        plots.append(Plot("sensitivity", "Sensitivity to hidden confounding", caption, draw))
    rows = [
        [label(fusion.strata[k]), *(fusion.columns[name][k] for name in LISTED_COLUMNS)]
        for k in _largest(fusion, LISTED_STRATA)
    ]
    metrics = {
        "shrinkage": summary.shrinkage,
        "dominates": None if summary.dominates is None else float(summary.dominates),
        "implied_gamma": summary.implied_gamma,
        "risk.experiment": summary.risk.experiment,
        "risk.estimate": summary.risk.estimate if np.isfinite(summary.risk.estimate) else None,
        "fused_strata": summary.fused_strata,
        **{f"flagged.{name}": count for name, count in summary.flagged.items()},
    }
    listing = Listing(
        f"Figures{_scope(fusion, LISTED_STRATA)}", ("stratum", *LISTED_COLUMNS), rows, shows_units=True
    )
    title = "An experiment fused with observational data"
    return Review(title, list(_verdict(summary)), metrics, plots, [listing])


def _verdict(summary: FusionSummary) -> Iterator[str]:
    method = summary.estimator if summary.gamma is None else f"Γ = {summary.gamma:g}"
    average = " on average" if "2" in summary.estimator else ""
    yield (
        f"Fused {summary.fused_strata:,} of {summary.strata:,} strata. Under {method}, "
        f"the observed effects get {summary.shrinkage:.1%} of the weight{average}."
    )
    risk = summary.risk
    if risk.experiment > 0 and np.isfinite(risk.estimate):
        change = risk.estimate / risk.experiment - 1
        remark = f"{change:+.1%}" if risk.estimate >= 0 else "noise can take an unbiased estimate below zero"
        yield (
            f"The estimated mean squared error is {risk.estimate:.3g}, "
            f"against {risk.experiment:.3g} for the experiment alone ({remark})."
        )
    yield {
        True: "The condition for beating the experiment alone holds, whatever the observed effects' bias.",
        False: "The condition for beating the experiment alone does not hold, so a gain is not guaranteed.",
        None: "No condition is known under which this estimator is sure to beat the experiment alone.",
    }[summary.dominates]
    yield _about_gamma(summary)


def _about_gamma(summary: FusionSummary) -> str:
    gamma = summary.implied_gamma
    if gamma is None:
        return f"There is no implied Γ. {summary.implied_gamma_reason}"
    bounded = "hidden confounding changed the odds of treatment by at most that factor"
    trust = "there were no hidden confounding" if gamma == 1 else bounded
    advice = " If you expect more, set --gamma." if summary.gamma is None else ""
    return f"The implied Γ is {gamma:.4g}: kappa1+ trusts the observed effects as if {trust}.{advice}"


def _largest(fusion: Fusion, count: int) -> Array:
    return np.sort(np.argsort(-fusion.columns["share"], kind="stable")[:count])


def _scope(fusion: Fusion, count: int) -> str:
    return " by stratum" if len(fusion.strata) <= count else f" of the {count} largest strata"


def _draw_effects(fusion: Fusion, figure: "Figure") -> None:
    shown = _largest(fusion, PLOTTED_STRATA)
    columns = {name: values[shown] for name, values in fusion.columns.items()}
    places = np.arange(len(shown))
    figure.set_figheight(max(3, 1.2 + 0.32 * len(shown)))
    axes = figure.subplots()
    axes.axvline(0, color="0.8", linewidth=1)
    for name, offset, colour in (("experiment", -0.2, BLUE), ("observed", 0.2, ORANGE)):
        error = 1.96 * np.sqrt(np.nan_to_num(columns[f"{name}_variance"]))
        axes.errorbar(columns[name], places + offset, None, error, "o", ms=4, lw=1, color=colour, label=name)
    axes.plot(columns["estimate"], places, "D", ms=5, color=INK, label="estimate")
    axes.set_yticks(places, [label(fusion.strata[k])[:40] for k in shown])
    axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel="treated minus control")
    figure.legend(loc="outside upper center", ncols=3)


def _draw_sensitivity(curve: SensitivityCurve, summary: FusionSummary, figure: "Figure") -> None:
    marked = {"implied Γ": (summary.implied_gamma, ORANGE), "--gamma": (summary.gamma, INK)}
    # The curve is flat once the weight has all but gone.
    spent = curve.gamma[curve.lambda_ >= 0.03 * curve.lambda_[0]].max()
    end = max(spent, 1.05, *((gamma or 1) ** 1.2 for gamma, _ in marked.values()))
    axes = figure.subplots()
    axes.plot(curve.gamma, curve.lambda_, color=BLUE, label="λ(Γ)")
    axes.axhline(summary.shrinkage, color=GREY, linestyle=":", label=f"weight used, {summary.shrinkage:.3f}")
    for name, (gamma, colour) in marked.items():
        if gamma:
            axes.axvline(gamma, color=colour, linestyle="--", label=f"{name}, {gamma:.4g}")
    if end > 20:
        axes.set_xscale("log")
    axes.set(xlim=(end**-0.01, end), ylim=(0, 1.02), xlabel="Γ", ylabel="weight on the observed effects")
    axes.legend()
