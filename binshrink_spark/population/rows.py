"""The sample and the list of strata, as one frame of checked rows."""

from collections.abc import Iterable
from dataclasses import dataclass

from binshrink_spark.base.expressions import (
    Expression,
    col,
    first_of,
    lit,
    when,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.screening import Screen
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Checked, Problem
from binshrink_spark.population.columns import NEITHER_ARM
from binshrink_spark.population.options import PopulationOptions


@dataclass(frozen=True)
class CheckedInput:
    """One input, with the values that it gives each row and the problems that they may have."""

    source: Source
    keys: list[str]
    values: dict[str, Expression]
    checks: Checks


@dataclass(frozen=True)
class StratumRows:
    frame: Frame
    keys: list[str]  # the columns that match a stratum's rows
    sample: CheckedInput
    listing: CheckedInput | None
    screen: Screen  # of the sample


def checked_rows(sample: Source, listing: Source | None, options: PopulationOptions) -> StratumRows:
    given = {"share": options.share, "planned": options.planned}
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    listed = {role: name for role, name in named.items() if listing and _is_listed(name, sample, listing)}
    own = {role: name for role, name in named.items() if role not in listed}
    _survey(sample, [options.successes, options.trials, options.value, *own.values()])
    if listing:
        _survey(listing, listed.values())
    first = _checked_input(sample, options.unit, own, *_responses(sample, options))
    second = _checked_input(listing, options.unit, listed, {}, [], " in --strata") if listing else None
    keys = [f"key{place}" for place in range(len(first.keys))]
    screen = Screen(sample, first.keys, (first.values["y"], first.values["n"]) if options.trials else None)
    code = when(col("arm").is_null(), NEITHER_ARM, first.checks.code)
    frame = _with_values(first, second or first, keys).with_columns({"code": code, **screen.terms})
    if second:
        shown = {f"shown{place}": second.source.column(name) for place, name in enumerate(second.keys)}
        others = _with_values(second, first, keys).with_columns({**shown, "code": -second.checks.code})
        others = others.drop(*second.source.frame.columns)
        others = others.keep() if "share" in listed else others  # which is then read twice in each pass
        frame = frame.drop(*sample.frame.columns).union(others)
    if "share" in listed:
        shares = others.aggregate([*keys, "code"], {"weight": col("share").max()})
        frame = frame.join(shares, [*keys, "code"], "left")
    elif options.share:
        frame = frame.with_columns({"weight": col("share")})
    if options.share:
        frame = frame.with_columns({"weighted": col("weight") * col("value")})
    return StratumRows(frame, keys, first, second, screen)


def _survey(source: Source, names: Iterable[str | None]) -> None:
    """Learn how all of an input's numbers are spelt in one scan, and not in one each."""
    source.survey(found for name in names if name for found in source.header.candidates(name))


def _is_listed(name: str, sample: Source, listing: Source) -> bool:
    """Whether to take a column from the list, which alone can speak for the empty strata."""
    if name in listing.names or name in sample.names:
        return name in listing.names
    return bool(listing.header.candidates(name) or not sample.header.candidates(name))


def _with_values(part: CheckedInput, peer: CheckedInput, keys: list[str]) -> Frame:
    """Keys match as text where the two inputs give them different types, as in 7 and "7"."""
    source = part.source
    matched = [
        source.column(name)
        if source.stored_type(name) == peer.source.stored_type(twin)
        else source.text(name)
        for name, twin in zip(part.keys, peer.keys, strict=True)
    ]
    return source.frame.with_columns(dict(zip(keys, matched, strict=True)) | part.values)


def _checked_input(
    source: Source,
    unit: tuple[str, ...],
    attributes: dict[str, str],
    values: dict[str, Expression],
    problems: list[Problem],
    place: str = "",
) -> CheckedInput:
    keys = [source.resolve(name, f"--unit{place}") for name in unit]
    for role, given in attributes.items():
        name = source.resolve(given, f"--{role}{place}")
        checked = _bounded(source, name) if role == "share" else source.count(name)
        negative = Problem(name, f"negative {role}", "Give a number from 0 up.", checked.value < 0)
        values, problems = values | {role: checked.value}, [*problems, *checked.problems, negative]
    return CheckedInput(source, list(dict.fromkeys(keys)), values, Checks(problems))


def _bounded(source: Source, name: str) -> Checked:
    """A number small enough that (share × value)² cannot overflow."""
    checked = source.number(name)
    huge = Problem(name, "number too large", "Rescale it to below 1e50.", abs(checked.value) >= 1e50)
    return Checked(checked.value, [*checked.problems, huge])


def _responses(source: Source, options: PopulationOptions) -> tuple[dict[str, Expression], list[Problem]]:
    if options.successes:
        trials = options.trials and source.resolve(options.trials, "--trials")
        successes = source.resolve(options.successes, "--successes")
        y, n, problems = count_pair(source, successes, trials, summed=bool(options.unit))
        value = lit(1.0)
    else:
        checked = _bounded(source, source.resolve(str(options.value), "--value"))
        y = n = lit(1).cast("bigint")
        value, problems = checked.value, checked.problems
    arm = lit(0)
    if options.arm:
        name = source.resolve(options.arm, "--arm")
        first, second = (source.is_in_arm(name, str(given)) for given in (options.first, options.second))
        arm = first_of([(first, 0), (second, 1)])
    return {"arm": arm, "n": n, "y": y, "value": value}, problems
