"""The sample and the list of strata, as one frame of checked rows."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from binshrink_spark.io.columns.arms import is_in_arm
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.columns.values import Checked, Problem
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.spark.columns import NEITHER_ARM


@dataclass(frozen=True)
class CheckedInput:
    """One input, with the values that it gives each row and the problems that they may have."""

    source: SparkSource
    keys: list[str]
    values: dict[str, Column]
    checks: Checks


@dataclass(frozen=True)
class StratumRows:
    frame: DataFrame
    keys: list[str]  # the columns that match a stratum's rows
    sample: CheckedInput
    listing: CheckedInput | None


def checked_rows(sample: SparkSource, listing: SparkSource | None, options: PopulationOptions) -> StratumRows:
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
    code = F.when(F.col("arm").isNull(), NEITHER_ARM).otherwise(first.checks.code)
    frame = _with_values(first, second or first, keys).withColumn("code", code)
    if second:
        shown = {f"shown{place}": second.source.column(name) for place, name in enumerate(second.keys)}
        others = _with_values(second, first, keys).withColumns({**shown, "code": F.lit(-second.checks.code)})
        others = others.drop(*second.source.frame.columns)
        frame = frame.drop(*sample.frame.columns).unionByName(others, allowMissingColumns=True)
    if options.share:
        stratum = Window.partitionBy(*keys, "code")
        share = F.max("share").over(stratum) if "share" in listed else F.col("share")
        frame = frame.withColumn("weight", share).withColumn("weighted", F.col("weight") * F.col("value"))
    return StratumRows(frame, keys, first, second)


def _survey(source: SparkSource, names: Iterable[str | None]) -> None:
    """Learn how all of an input's numbers are spelt in one scan, and not in one each."""
    source.survey(found for name in names if name for found in source.header.candidates(name))


def _is_listed(name: str, sample: SparkSource, listing: SparkSource) -> bool:
    """Whether to take a column from the list, which alone can speak for the empty strata."""
    if name in listing.names or name in sample.names:
        return name in listing.names
    return bool(listing.header.candidates(name) or not sample.header.candidates(name))


def _with_values(part: CheckedInput, peer: CheckedInput, keys: list[str]) -> DataFrame:
    """Keys match as text where the two inputs give them different types, as in 7 and "7"."""
    source = part.source
    matched = [
        source.column(name) if source.type_of(name) == peer.source.type_of(twin) else source.text(name)
        for name, twin in zip(part.keys, peer.keys, strict=True)
    ]
    return source.frame.withColumns(dict(zip(keys, matched, strict=True)) | part.values)


def _checked_input(
    source: SparkSource,
    unit: tuple[str, ...],
    attributes: dict[str, str],
    values: dict[str, Column],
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


def _bounded(source: SparkSource, name: str) -> Checked:
    """A number small enough that (share × value)² cannot overflow."""
    checked = source.number(name)
    huge = Problem(name, "number too large", "Rescale it to below 1e50.", F.abs(checked.value) >= 1e50)
    return Checked(checked.value, [*checked.problems, huge])


def _responses(source: SparkSource, options: PopulationOptions) -> tuple[dict[str, Column], list[Problem]]:
    if options.successes:
        trials = options.trials and source.resolve(options.trials, "--trials")
        successes = source.resolve(options.successes, "--successes")
        y, n, problems = count_pair(source, successes, trials, summed=bool(options.unit))
        value = F.lit(1.0)
    else:
        checked = _bounded(source, source.resolve(str(options.value), "--value"))
        y = n = F.lit(1).cast("long")
        value, problems = checked.value, checked.problems
    arm = F.lit(0)
    if options.arm:
        name = source.resolve(options.arm, "--arm")
        first, second = (is_in_arm(source, name, str(given)) for given in (options.first, options.second))
        arm = F.when(first, 0).when(second, 1)
    return {"arm": arm, "n": n, "y": y, "value": value}, problems
