"""Stops a scheduled job before it publishes, if its input has changed too much or its command objects."""

from contextlib import suppress

from binshrink_spark.base.errors import InputError
from binshrink_spark.runs.mlflow.record import metrics_of
from binshrink_spark.runs.mlflow.run import Run
from binshrink_spark.runs.next_step import explain_command
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome


def check_guard(options: JobOptions, outcome: Outcome, run: Run | None, data: object) -> list[str]:
    """Raise if the guard is set and has a reason to stop the job. Return warnings otherwise."""
    advice = []
    if outcome.incident:
        command = explain_command(data, options, outcome, outcome.incident)
        advice.append(f"To see which segments had the latest incident, run: {command}")
    if options.guard is None or run is None:
        return [*outcome.objections, *advice]
    name = run.name
    try:
        run.store.ping()
        with run.store.explained():
            last = run.last_good()
    except InputError as error:
        raise InputError(
            f"The guard cannot read the last good run, so nothing was published. {error}"
        ) from None
    moves = _moves(*last, outcome, options.guard) if last else []
    if reasons := [*moves, *outcome.objections]:
        with suppress(Exception):  # a chart across nights should show the bad one
            run.log_figures(metrics_of(outcome, outcome.review(outcome.summary)), [])
        said = " ".join(reasons)
        command = explain_command(data, options, outcome, () if moves else outcome.incident)
        raise InputError(
            f"The guard stopped the job: {said[0].lower()}{said[1:]} Nothing was published. "
            "If the change is real, run once without the guard: leave out --guard, or set `guard` to null in "
            "a config or a scheduled job."
            + (f" To see which segments changed, run: {command}" if command else "")
        )
    if not last:
        advice.append(f"The guard found no earlier good run named {name!r} to compare with.")
    return advice


def _moves(run_id: str, metrics: dict[str, float], outcome: Outcome, factor: float) -> list[str]:
    figures = [
        ("number of units", metrics.get("units"), outcome.units),
        ("pooled rate", metrics.get("overall_rate"), outcome.pooled_rate),
    ]
    moves = " and ".join(
        f"the {name} moved from {before:,.10g} to {now:,.10g}"
        for name, before, now in figures
        if before is not None and now is not None and _moved(before, now, factor)
    )
    return [f"{moves}, more than a factor of {factor:g} since the last good run ({run_id})."] if moves else []


def _moved(before: float, now: float, factor: float) -> bool:
    low, high = sorted([abs(before), abs(now)])
    return high > factor * low
