"""What a run of `validate` has to say."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from math import isfinite

from binshrink_spark.base.errors import counted
from binshrink_spark.runs.review import Listing, Review
from binshrink_spark.validation.compare import Comparison, MethodScore, ValidationSummary, told_apart
from binshrink_spark.validation.plots import plots

METRICS = ("rank", "holdout_mse", "risk_ratio", "risk_ratio_se", "weighted_risk_ratio", "weighted_mean")


def review(found: Comparison, summary: ValidationSummary) -> Review:
    outcome, trust = [*_outcome(found)], [*_trust(summary)]
    verdict = [*(outcome + trust if summary.trusted else trust + outcome), *_scope(summary)]
    listings = [_ranking(summary), _totals(summary)]
    return Review("Methods compared on held-out trials", verdict, _metrics(summary), plots(found), listings)


def _outcome(found: Comparison) -> Iterator[str]:
    summary, losses = found.summary, found.losses
    ranked, ours = summary.ranked, summary.method
    best, own = next(iter(ranked)), ranked[ours]
    if not isfinite(own.risk_ratio):
        yield "The methods cannot be compared with the raw rate: the scored units show none of its error."
        return
    place = f"ranks {own.rank} of {len(ranked)}"
    error = f"{ratio_text(own.risk_ratio, own.risk_ratio_se)} times the raw rate's squared error"
    loses = "" if own.tied_with_best else f"loses to {best}: it "
    yield f"On held-out trials {ours} {loses}{place}, with {error}."
    tied = [name for name, entry in ranked.items() if entry.tied_with_best and name != best]
    rest = f"cannot be told apart from {_listed(tied)}" if tied else "is clearly ahead of every other method"
    yield f"The leader, {best} ({ranked[best].risk_ratio:.3f}), {rest} at the {100 * summary.level:g}% level."
    if tied and summary.repeats == 1 and summary.held_out != "periods":
        yield "More --repeats would average out the luck of this one split."

    if informed := [name for name, entry in ranked.items() if entry.uses_covariates]:
        blind = next(name for name in ranked if name not in informed)
        yield (
            f"Only {_listed(informed)} use the covariates. "
            f"The best method without them is {blind} ({ranked[blind].risk_ratio:.3f})."
        )
    rivals = {"raw": "the raw rate", "status_quo": "the status quo", "beta_regression": "beta_regression"}
    for other, title in rivals.items():
        if other in ranked:
            side = "beats" if own.rank < ranked[other].rank else "is worse than"
            clear = told_apart(losses, ours, other, summary.level)
            yield f"{ours} {side if clear else 'cannot be told apart from'} {title}."

    heavy = min(ranked, key=lambda name: losses.total(name, weighted=True))
    behind = told_apart(losses, ours, heavy, summary.level, weighted=True)
    leader = f"{heavy} ({ranked[heavy].weighted_risk_ratio:.3f})"
    relation = "loses to" if behind else "cannot be told apart from"
    standing = "leads" if heavy == ours else f"{relation} {leader}"
    ratio = ratio_text(own.weighted_risk_ratio, own.weighted_risk_ratio_se)
    yield f"Weighted by trials, {ours} has {ratio} times the raw rate's error, and {standing}."


def _trust(summary: ValidationSummary) -> Iterator[str]:
    """If traffic followed successes, trials that are held out at random have helped to set a unit's size."""
    remedy = "Name the time of each row with --time, and the last periods are held out instead."
    if not summary.trusted:
        yield (
            "Trust this ranking only if each unit's trials were fixed in advance, since units' sizes are "
            "related to their rates. If traffic followed successes, a random split rewards the raw rate, "
            "shrinking too little and using size, as close_gauss and close_npmle do. Only another method's "
            f"gain over the raw rate then holds, and no loss does. {remedy}"
        )
    elif summary.held_out != "periods" and summary.fixed_trials:
        yield f"A random split takes --fixed-trials as true, and rewards it even if it is false. {remedy}"
    elif summary.held_out != "periods":
        yield "Units' sizes seem unrelated to their rates, so every comparison can be trusted."


def _scope(summary: ValidationSummary) -> Iterator[str]:
    yield f"The totals add up under {_listed([name for name, s in summary.ranked.items() if s.adds_up])}."
    splits = "once" if summary.repeats == 1 else f"{summary.repeats} times"
    how = f"were split {splits}, with {100 * summary.holdout:g}% of their {summary.held_out} held out"
    if summary.held_out == "periods":
        how = (
            f"were scored on each of {counted(summary.repeats, 'split')} in time, by a fit on all earlier "
            f"periods. The held-out periods have about {100 * summary.holdout:g}% of the trials"
        )
    yield f"{summary.units_validated:,} units {how}. Each ± is one standard error, from how the units differ."
    if summary.baseline_sample:
        yield (
            "The binomial rivals, Xie's and CLOSE were fitted on a seeded sample of at most "
            f"{summary.baseline_sample:,} units, and scored on all."
        )
    for name, entry in summary.methods.items():
        if not isinstance(entry, MethodScore):
            yield f"{name} does not apply. {entry.not_applicable}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def ratio_text(value: float, error: float, sign: str = " ± ") -> str:
    """A table leaves the spaces out of `sign`, so that its cells do not wrap."""
    if not isfinite(value):
        return ""
    digits = 3 if abs(value) < 100 else 0
    return f"{value:,.{digits}f}" + (f"{sign}{error:,.{digits}f}" if isfinite(error) else "")


def _ranking(summary: ValidationSummary) -> Listing:
    ratios = "risk / raw", "weighted by trials"
    header = "rank", "method", "holdout MSE", *ratios, "tied with best", "adds up", "covariates"
    rows: list[Sequence[str | float]] = [
        (
            entry.rank,
            name,
            entry.holdout_mse,
            ratio_text(entry.risk_ratio, entry.risk_ratio_se, "±"),
            ratio_text(entry.weighted_risk_ratio, entry.weighted_risk_ratio_se, "±"),
            entry.tied_with_best,
            entry.adds_up,
            entry.uses_covariates,
        )
        for name, entry in summary.ranked.items()
    ]
    refused = [name for name in summary.methods if name not in summary.ranked]
    rows += [("", name, "", "not applicable", "", "", "", "") for name in refused]
    return Listing("Methods, best first", header, rows, on_terminal=True, is_output=True)


def _totals(summary: ValidationSummary) -> Listing:
    rows = [
        (name, of.weighted_mean, of.observed_mean, 0 if of.adds_up else of.weighted_mean - of.observed_mean)
        for name, of in summary.ranked.items()
    ]
    header = "method", "estimated", "observed", "gap"
    return Listing("Weighted means, from a fit on all the trials", header, rows)


def _metrics(summary: ValidationSummary) -> dict[str, float | None]:
    own = summary.ranked[summary.method]
    metrics = {
        "units_validated": summary.units_validated,
        "pooled_rate": summary.pooled_rate,
        "error_removed": 1 - own.risk_ratio,
        "tied_with_best": float(own.tied_with_best),
        **{f"{key}.{name}": asdict(entry)[key] for name, entry in summary.ranked.items() for key in METRICS},
    }
    return {name: value if isfinite(value) else None for name, value in metrics.items()}
