"""One row per stratum, with the sums that the fit needs at each cut, and the checks of whole strata."""

from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.engine.spark.cache import Cache
from binshrink_spark.engine.spark.keys import any_repeat
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.columns.spark_values import checked_sum
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.population.mean import edges_for
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.outcomes import UNPLANNED
from binshrink_spark.population.spark.columns import ARMS, Cut
from binshrink_spark.population.spark.rows import StratumRows

DRAWN_VALUES = 10_000


@dataclass(frozen=True)
class Strata:
    """`source` has the columns that the output repeats. Rows with a problem stay apart from their stratum."""

    source: SparkSource
    is_grouped: bool
    arms: range
    edges: dict[str, Array]  # for each scale: "value" and, with shares, "weighted" and "weight"
    cuts: list[Cut]
    checks: Checks

    @property
    def sound(self) -> DataFrame:
        return self.source.frame.where((F.col("code") == 0) & (F.lit(self.checks.code) == 0))


def strata_of(rows: StratumRows, options: PopulationOptions, cache: Cache) -> Strata:
    arms, source = range(2 if options.arm else 1), rows.sample.source
    is_grouped = _needs_summing(rows, options)
    is_fixed = all(part.source.cheap_to_rescan for part in (rows.sample, rows.listing) if part)
    if (options.value or options.share) and not is_fixed:
        # The cuts are drawn from the rows before those are summed, and both must see the same ones.
        rows = replace(rows, frame=cache.keep(rows.frame.drop(*source.frame.columns if is_grouped else ())))
        is_fixed = True
    edges = {"value": _edges(rows, "value", False) if options.value else np.array([0.0, 0.0, 1.0])}
    if options.share:
        edges["weighted"] = _edges(rows, "weighted", not options.value)
        edges["weight"] = _edges(rows, "weight", False)
    cuts = [Cut(arm, scale, at) for arm in arms for scale in edges for at in range(len(edges[scale]) - 2)]
    sums = _terms(arms, cuts, edges)
    attributes = _attributes(options, arms)
    if is_grouped:
        frame = _grouped(rows, sums, attributes)
        source = replace(source, header=Header((rows.listing or rows.sample).keys))
    else:
        frame = rows.frame.withColumns({**sums, **attributes, "rows": F.lit(1)})
    planned = F.lit(options.planned or UNPLANNED)
    constants = {"share": F.lit(1.0)} | {ARMS[arm].planned: planned for arm in arms}
    frame = frame.withColumns(constants | {name: F.col(name) for name in attributes})
    if is_grouped or not is_fixed:
        frame = cache.keep(frame)
    checks = Checks(_problems(rows, options, list(attributes) if is_grouped else [], arms))
    return Strata(replace(source, frame=frame), is_grouped, arms, edges, cuts, checks)


def _needs_summing(rows: StratumRows, options: PopulationOptions) -> bool:
    if not options.unit or options.unique_units:
        return False
    # Checking that keys are unique is cheaper than summing by them, and leaves nothing to store.
    may_be_unique = (
        rows.sample.source.cheap_to_rescan and options.trials and not (options.arm or rows.listing)
    )
    return not may_be_unique or any_repeat(rows.frame, F.xxhash64(*rows.keys))


def _edges(rows: StratumRows, scale: str, has_failures: bool) -> Array:
    """Cuts at quantiles of the distinct values, drawn by their hash so that no row order can move them."""
    values = rows.frame.where("code = 0").select(F.col(scale).alias("z")).dropna()
    drawn = values.distinct().orderBy(F.xxhash64("z")).take(DRAWN_VALUES)
    seen = [row.z for row in drawn] + [0.0] * (has_failures or not drawn)
    if len(drawn) == DRAWN_VALUES:
        seen += values.agg(F.min("z"), F.max("z")).collect()[0]
    return edges_for(np.array(seen))


def _terms(arms: range, cuts: list[Cut], edges: dict[str, Array]) -> dict[str, Column]:
    """What a row adds to each of its stratum's sums."""
    terms: dict[str, str] = {}
    for arm, to in zip(arms, ARMS, strict=False):
        own = {to.n: "n", to.y: "y", to.total: "y * value", to.squares: "y * value * value"}
        terms |= {name: f"IF(arm = {arm}, {term}, 0)" for name, term in own.items()}
    for cut in cuts:
        responses, edge = "n" if cut.scale == "weight" else "y", float(edges[cut.scale][cut.place + 1])
        above = f"IF(arm = {cut.arm} AND {cut.scale} > {edge!r}D, {responses}, 0)"
        terms |= {cut.above: above, cut.total: f"coalesce({above} * {cut.scale}, 0)"}
    return {name: F.expr(term) for name, term in terms.items()}


def _attributes(options: PopulationOptions, arms: range) -> dict[str, Column]:
    """What every row of a stratum, or of its arm, must agree on."""
    attributes = {"share": F.col("share")} if options.share else {}
    if isinstance(options.planned, str):
        attributes |= {ARMS[arm].planned: F.expr(f"IF(arm != {arm}, NULL, planned)") for arm in arms}
    return attributes


def _grouped(rows: StratumRows, sums: dict[str, Column], attributes: dict[str, Column]) -> DataFrame:
    columns = {name: checked_sum(term) for name, term in sums.items()}
    for name, value in attributes.items():
        columns |= {name: F.max(value), f"{name}_varies": F.max(value) != F.min(value)}
    columns["rows"] = F.count("*")
    names = dict(zip(plain_names(len(rows.keys)), rows.keys, strict=True))
    if rows.listing:
        columns["is_listed"] = F.max(F.col("arm").isNull())
        kinds = rows.frame.schema
        for place, name in enumerate(names):
            if kinds[f"shown{place}"].dataType != kinds[names[name]].dataType:
                names[name] = f"shown{place}"
                columns[names[name]] = F.first(names[name], ignorenulls=True)
    frame = rows.frame.groupBy(*rows.keys, "code").agg(*(of.alias(to) for to, of in columns.items()))
    return frame.withColumnsRenamed({old: new for new, old in names.items()})


def _problems(rows: StratumRows, options: PopulationOptions, merged: list[str], arms: range) -> list[Problem]:
    """`merged` are the attributes that came from several rows."""
    problems = []
    if rows.listing:
        remedy = "Add them to --strata, or leave them out with --where."
        problems.append(Problem(rows.listing.keys[0], "stratum not in the list", remedy, ~F.col("is_listed")))
    for name in merged:
        role, given = ("share", options.share) if name == "share" else ("planned size", options.planned)
        column = str(given)
        remedy = f"Give a stratum's whole {role} on each of its rows, or once in --strata."
        problems += [
            Problem(column, f"{role} varies within a stratum", remedy, F.col(f"{name}_varies")),
            Problem(column, f"no {role}", f"An empty stratum or arm needs one too. {remedy}", F.isnull(name)),
        ]
    if options.successes and options.trials and options.unit:
        y, n = (rows.sample.source.resolve(name, "") for name in (options.successes, options.trials))
        problems += [excess(y, n, F.col(ARMS[arm].y), F.col(ARMS[arm].n)) for arm in arms]
    if options.planned:
        remedy = "--planned is how many were asked in a stratum. If there was no such limit, leave it out."
        column = str(options.trials or options.successes or options.value)
        too_many = F.expr(" OR ".join(f"{ARMS[arm].n} > {ARMS[arm].planned}" for arm in arms))
        problems.append(Problem(column, "more responses than planned", remedy, too_many))
    return [replace(problem, condition=problem.condition & (F.col("code") == 0)) for problem in problems]
