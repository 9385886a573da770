"""What a run of `estimate` has to say."""

from binshrink_spark.base.errors import counted
from binshrink_spark.base.labels import parts_of
from binshrink_spark.corrections.contexts.review import how_to_compare
from binshrink_spark.rates.estimator import Fit
from binshrink_spark.rates.review.plots import Point, plots, size_bands, size_name
from binshrink_spark.rates.review.summary import EstimateSummary, ScoreSummary, segment_figures
from binshrink_spark.runs.review import Listing, Review

LISTED_SEGMENTS = 50
UNITS_TO_JUDGE = 10  # SURE takes the pooled rate as fixed, and with fewer units that is far from true
TOTALS = (
    "successes",
    "trials",
    "pooled_rate",
    "common_difference",
    "segments",
    "prior_components",
    "differing_units",
)
TESTED = {"raw": "not shrinking", "pooled": "one rate for all", "status_quo": "the status quo"}


def review(fit: Fit, summary: EstimateSummary, status_quo: Point | None = None) -> Review:
    listings = [_bands(fit), *([_segments(fit)] if summary.segments else [])]
    verdict = [*_differing(summary), *calls_sentence(summary), _scope(summary)]
    drawn = plots(fit, status_quo)
    return Review("Shrunken rates", verdict, _metrics(summary), drawn, listings, _method(summary))


def error_removed(summary: EstimateSummary) -> float | None:
    raw = summary.risk["raw"]
    can_be_judged = raw > 0 and summary.units_with_risk >= UNITS_TO_JUDGE
    return 1 - summary.risk[summary.method] / raw if can_be_judged else None


def _scope(summary: EstimateSummary) -> str:
    if summary.common_difference is not None:
        return f"Compared the two arms in {counted(summary.units, 'unit')}, from {summary.trials:,} trials."
    return f"Estimated {counted(summary.units, 'rate')}, from {_counts(summary)}."


def _method(summary: EstimateSummary) -> list[str]:
    removed = error_removed(summary)
    what = "rates" if summary.common_difference is None else "differences"
    is_tiny = summary.units_with_risk < UNITS_TO_JUDGE
    if is_tiny:
        gain = "there are too few units to say how much error is removed"
    elif removed is None:
        gain = "no gain can be measured, as no unit has both a success and a failure"
    elif removed > 1:
        gain = (
            f"shrinking seems to help, but the share of the raw {what}' error that is left cannot be measured"
        )
    elif removed >= 0:
        gain = f"about {min(removed, 0.999):.1%} of the raw {what}' squared error is removed"
    else:
        gain = f"the squared error is estimated at {-removed:.1%} above that of the raw {what}"
    findings = [f"With the {summary.method} method, {gain}.", *_traffic(summary)]
    findings += [*_visitors(summary), *_dispersion(summary)]
    if is_tiny:
        return [*findings, _totals(summary)]
    errors = (
        f"Mean squared error: {summary.risk[summary.method]:.3g}, against {summary.risk['raw']:.3g} raw "
        f"and {summary.risk['pooled']:.3g} pooled."
    )
    # The tests of λ rest on SURE.
    trusts_sure = not (summary.traffic and summary.traffic.risk_by == "posterior")
    return [*findings, errors, _totals(summary), *_linear(summary) * trusts_sure]


def _differing(summary: EstimateSummary) -> list[str]:
    if summary.differing_units is None:
        return []
    if not summary.differing_units:
        return [
            "Nothing seems to differ: the gaps between the two arms are no larger than chance would leave."
        ]
    said = f"The arms seem to differ in roughly {summary.differing_units:,} of {summary.units:,} units"
    return [f"{said}, counting those where the evidence is weak."] * (summary.units >= UNITS_TO_JUDGE)


def _traffic(summary: EstimateSummary) -> list[str]:
    if (traffic := summary.traffic) is None or summary.method == "linear":
        return []
    if traffic.fixed_trials:
        use = ", and its size as a sign of its rate" * (traffic.trials_used == "all")
        return [f"As --fixed-trials promises, each unit's trials are taken as fixed in advance{use}."]
    is_timed = traffic.trials_used == "first_period"
    used = "The prior uses each unit's trials in the first period (--time). " * is_timed
    later = "later trials" if is_timed else "sizes"
    if not traffic.sizes_are_related:
        return [
            f"{used}Units' {later} seem unrelated to their rates, so nothing suggests that traffic "
            "followed successes."
        ]
    advice = (
        " For sharper ones, name the time of each row with --time, or add --fixed-trials if no unit's trials "
        "depended on its successes."
    )
    return [
        f"{used}Units' {later} are related to their rates, as when traffic follows successes. The estimates "
        "ignore that sign, and the intervals and chances hold whether or not it can be trusted."
        + advice
        * (not is_timed)
    ]


def calls_sentence(summary: EstimateSummary | ScoreSummary) -> list[str]:
    """What the verdict says of the decisions that were asked for."""
    winners = [summary.winners.sentence()] if summary.winners else []
    has_calls = summary.calls and summary.threshold is not None
    calls = [summary.calls.sentence(summary.units, summary.threshold)] if has_calls else []  # type: ignore[union-attr,arg-type]
    by = "By rate: " * bool(summary.value)
    return [*_adjusted(summary), *(by + sentence for sentence in [*calls, *winners])]


def _adjusted(summary: EstimateSummary | ScoreSummary) -> list[str]:
    decides = summary.threshold is not None or bool(summary.winners)
    return [how_to_compare(summary.adjusted_for, "each was shown", decides)] if summary.adjusted_for else []


def _dispersion(summary: EstimateSummary) -> list[str]:
    if summary.dispersion is None:
        return []
    return [
        f"The fractional successes have {summary.dispersion:.2g} times the variance of whole ones, "
        "and the estimates and intervals allow for that."
    ]


def _visitors(summary: EstimateSummary) -> list[str]:
    return [summary.visitors.sentence(summary.trials)] if summary.visitors else []


def _linear(summary: EstimateSummary) -> list[str]:
    linear = summary.linear
    first, second = linear.lambda_
    fitted = f"Chen and Lei's linear rule weighs the raw rate by λ₁ = {first:.3g}"
    if linear.learner:
        whose = "your" if linear.learner == "prediction" else f"the {linear.learner} learner's"
        fitted += f" and {whose} prediction by λ₂ = {second:.3g}"
    if summary.method != "linear" and linear.learner not in (None, "prediction"):
        fitted += " (--method linear uses the paper's prediction, and so finds another λ)"
    tests = [
        f"{'' if p < 1 - linear.region.level else 'not '}clearly better than {TESTED[name]} (p {_p(p)})"
        for name, p in linear.p_values.items()
    ]
    return [f"{fitted}.", f"That rule is {', and '.join(tests)}."]


def _p(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {value:.2g}"


def _totals(summary: EstimateSummary) -> str:
    discounted = summary.visitors and summary.visitors.discounted_successes
    if discounted and summary.common_difference is None:
        return (
            f"Visitors who behave like bots have lost their weight, so the estimates add up to "
            f"{summary.successes - discounted:,.0f} successes in {summary.trials:,} trials. That is "
            f"{abs(discounted):,.0f} {'fewer' if discounted > 0 else 'more'} than were counted."
        )
    if discounted:
        return (
            "Visitors who behave like bots have lost their weight, so the estimates need not average to the "
            f"Mantel–Haenszel difference of the real counts, {summary.common_difference:.3g}."
        )
    if summary.common_difference is None and summary.delay:
        return (
            "With each trial counted for the share of its successes that has arrived, the estimates add up "
            f"to the successes so far. The pooled rate in the end is {100 * summary.pooled_rate:.3g}%."
        )
    if summary.common_difference is None:
        return f"The estimates add up to the {_counts(summary)} ({100 * summary.pooled_rate:.3g}%)."
    if summary.method == "linear":
        return (
            f"Each arm's estimates add up to its total. The pooled rates differ by {summary.pooled_rate:.3g}."
        )
    return (
        f"The estimates average to the Mantel–Haenszel difference, {summary.common_difference:.3g}. "
        f"The pooled rates differ by {summary.pooled_rate:.3g}."
    )


def _counts(summary: EstimateSummary) -> str:
    count = summary.successes
    successes = (
        counted(count, "success", "successes") if isinstance(count, int) else f"{count:,.2f} successes"
    )
    return f"{successes} in {summary.trials:,} trials"


def _metrics(summary: EstimateSummary) -> dict[str, float | None]:
    linear, region = summary.linear, summary.linear.region
    metrics = {
        "error_removed": error_removed(summary),
        **{name: getattr(summary, name) for name in TOTALS},
        **{f"risk.{name}": value for name, value in summary.risk.items()},
        **{f"p_value.{name}": value for name, value in linear.p_values.items()},
        "dispersion": summary.dispersion,
        **(summary.calls.metrics if summary.calls else {}),
        **(summary.winners.metrics if summary.winners else {}),
        **(summary.visitors.metrics if summary.visitors else {}),
    }
    for index, (name, (low, high)) in enumerate([("lambda1", region.lambda1), ("lambda2", region.lambda2)]):
        metrics[name] = linear.lambda_[index]
        metrics[f"{name}.unconstrained"] = linear.lambda_unconstrained[index]
        metrics |= {f"{name}.lower": low, f"{name}.upper": high}
    return metrics


def _bands(fit: Fit) -> Listing:
    names, figures = size_bands(fit)
    rows = list(zip(names, *figures, strict=True))
    header = (size_name(fit), "units", "raw risk", "risk", "weight")
    return Listing("Units with two trials or more, by size", header, rows)


def _segments(fit: Fit) -> Listing:
    figures = segment_figures(fit).drop(columns=["successes", "reconciled"]).rename(index=_label)
    rows = list(figures.nlargest(LISTED_SEGMENTS, "trials").itertuples(name=None))
    title = "Segments" if len(rows) == len(figures) else f"The {len(rows)} segments with the most trials"
    return Listing(
        title, ("segment", "units", "trials", "pooled rate", "raw risk", "risk"), rows, shows_units=True
    )


def _label(segment: str) -> str:
    return ", ".join("(null)" if part is None else part for part in parts_of(segment))
