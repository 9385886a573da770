"""One row per stratum, with the sums that the fit needs at each cut, and the checks of whole strata."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import (
    Expression,
    as_text,
    col,
    hash_of,
    lit,
    row_count,
    when,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.population.columns import ARMS, Cut
from binshrink_spark.population.mean import edges_for
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.outcomes import UNPLANNED
from binshrink_spark.population.rows import StratumRows

DRAWN_VALUES = 10_000


@dataclass(frozen=True)
class Strata:
    """`source` has the columns that the output repeats. Rows with a problem stay apart from their stratum."""

    source: Source
    is_grouped: bool
    arms: range
    edges: dict[str, Array]  # for each scale: "value" and, with shares, "weighted" and "weight"
    cuts: list[Cut]
    checks: Checks

    @property
    def sound(self) -> Frame:
        return self.source.frame.where((col("code") == 0) & (self.checks.code == 0))


def strata_of(rows: StratumRows, options: PopulationOptions) -> Strata:
    arms, source = range(2 if options.arm else 1), rows.sample.source
    is_grouped = _needs_summing(rows, options)
    is_fixed = all(part.source.cheap_to_rescan for part in (rows.sample, rows.listing) if part)
    if (options.value or options.share) and not is_fixed:
        # The cuts are drawn from the rows before those are summed, and both must see the same ones.
        rows = replace(rows, frame=rows.frame.drop(*source.frame.columns if is_grouped else ()).keep())
        is_fixed = True
    edges = {"value": _edges(rows, "value", False) if options.value else np.array([0.0, 0.0, 1.0])}
    if options.share:
        edges["weighted"] = _edges(rows, "weighted", not options.value)
        edges["weight"] = _edges(rows, "weight", False)
    cuts = [Cut(arm, scale, at) for arm in arms for scale in edges for at in range(len(edges[scale]) - 2)]
    sums = _terms(arms, cuts, edges) | {name: col(name) for name in rows.screen.terms}
    attributes = _attributes(options, arms)
    if is_grouped:
        frame = _grouped(rows, sums, attributes)
        source = replace(source, header=Header((rows.listing or rows.sample).keys))
    else:
        frame = rows.frame.with_columns({**sums, **attributes, "rows": lit(1)})
    constants = {"share": 1.0} | {ARMS[arm].planned: options.planned or UNPLANNED for arm in arms}
    frame = frame.with_columns({name: value for name, value in constants.items() if name not in attributes})
    if is_grouped or not is_fixed:
        frame = frame.keep()
    problems = _problems(rows, options, list(attributes) if is_grouped else [], arms)
    if is_grouped:
        # A stratum that is not in the list has no key of the list's type to show.
        keys = {
            name: as_text(key, source.time_zone) for name, key in zip(source.names, rows.keys, strict=True)
        }
        problems = [replace(problem, evidence={**keys, **problem.evidence}) for problem in problems]
    return Strata(replace(source, frame=frame), is_grouped, arms, edges, cuts, Checks(problems))


def _needs_summing(rows: StratumRows, options: PopulationOptions) -> bool:
    if not options.unit or options.unique_units:
        return False
    # For stored rows, checking that keys are unique is cheaper than summing by them, and stores nothing.
    is_stored = rows.sample.source.cheap_to_rescan and not rows.frame.is_computed
    may_be_unique = is_stored and options.trials and not (options.arm or rows.listing)
    return not may_be_unique or rows.frame.has_repeats(list(map(col, rows.keys)))


def _edges(rows: StratumRows, scale: str, has_failures: bool) -> Array:
    """Cuts at quantiles of the distinct values, drawn by their hash so that no row order can move them."""
    value = col(scale)
    values = rows.frame.select(scale, "code").where((col("code") == 0) & ~value.is_null())
    drawn = values.aggregate([scale], {}).first(DRAWN_VALUES, [hash_of(value)]).rows()
    seen = [row[0] for row in drawn] + [0.0] * (has_failures or not drawn)
    if len(drawn) == DRAWN_VALUES:
        seen += values.aggregate([], {"least": value.min(), "greatest": value.max()}).rows()[0]
    return edges_for(np.array(seen))


def _terms(arms: range, cuts: list[Cut], edges: dict[str, Array]) -> dict[str, Expression]:
    """What a row adds to each of its stratum's sums."""
    n, y, value = map(col, ("n", "y", "value"))
    is_in_arm = [col("arm") == arm for arm in arms]
    terms: dict[str, Expression] = {}
    for arm, to in zip(arms, ARMS, strict=False):
        own = {to.n: n, to.y: y, to.total: y * value, to.squares: y * value * value}
        terms |= {name: when(is_in_arm[arm], term, 0) for name, term in own.items()}
    for cut in cuts:
        responses, scale = n if cut.scale == "weight" else y, col(cut.scale)
        is_above = is_in_arm[cut.arm] & (scale > edges[cut.scale][cut.place + 1])
        terms |= {cut.above: when(is_above, responses, 0), cut.total: when(is_above, responses * scale, 0)}
    return terms


def _attributes(options: PopulationOptions, arms: range) -> dict[str, Expression]:
    """What every row of a stratum, or of its arm, must agree on."""
    attributes = {"share": col("share")} if options.share else {}
    if isinstance(options.planned, str):
        attributes |= {ARMS[arm].planned: when(col("arm") != arm, None, col("planned")) for arm in arms}
    return attributes


def _grouped(rows: StratumRows, sums: dict[str, Expression], attributes: dict[str, Expression]) -> Frame:
    figures = {name: term.checked_sum() for name, term in sums.items()}
    for name, value in attributes.items():
        figures |= {name: value.max(), f"{name}_varies": value.max() != value.min()}
    figures["rows"] = row_count()
    shown = list(rows.keys)
    if rows.listing:
        is_of_list = col("arm").is_null()
        figures["is_listed"] = is_of_list.max()
        for place, key in enumerate(rows.keys):
            if rows.frame.stored_type(name := f"shown{place}") != rows.frame.stored_type(key):
                shown[place], figures[name] = name, col(name).max_by(when(is_of_list, 1))
    frame = rows.frame.aggregate([*rows.keys, "code"], figures)
    return frame.with_columns(dict(zip(plain_names(len(shown)), map(col, shown), strict=True)))


def _problems(rows: StratumRows, options: PopulationOptions, merged: list[str], arms: range) -> list[Problem]:
    """`merged` are the attributes that came from several rows."""
    problems = []
    if rows.listing:
        remedy = "Add them to --strata, or leave them out with --where."
        problems.append(Problem(rows.listing.keys[0], "stratum not in the list", remedy, ~col("is_listed")))
    for name in merged:
        role, given = ("share", options.share) if name == "share" else ("planned size", options.planned)
        column = str(given)
        remedy = f"Give a stratum's whole {role} on each of its rows, or once in --strata."
        problems += [
            Problem(column, f"{role} varies within a stratum", remedy, col(f"{name}_varies")),
            Problem(
                column, f"no {role}", f"An empty stratum or arm needs one too. {remedy}", col(name).is_null()
            ),
        ]
    if options.successes and options.trials and options.unit:
        y, n = (rows.sample.source.resolve(name, "") for name in (options.successes, options.trials))
        problems += [excess(y, n, col(ARMS[arm].y), col(ARMS[arm].n)) for arm in arms]
    if options.planned:
        remedy = "--planned is how many were asked in a stratum. If there was no such limit, leave it out."
        column = str(options.trials or options.successes or options.value)
        too_many = reduce(or_, (col(ARMS[arm].n) > col(ARMS[arm].planned) for arm in arms))
        problems.append(Problem(column, "more responses than planned", remedy, too_many))
    return [replace(problem, condition=problem.condition & (col("code") == 0)) for problem in problems]
