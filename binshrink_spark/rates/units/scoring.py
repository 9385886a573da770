"""Applies a fitted rule to every unit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, col, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.best import Winners, published
from binshrink_spark.decisions.calls import words
from binshrink_spark.decisions.rivals import with_best
from binshrink_spark.engine.output import output_of
from binshrink_spark.io.writing.output import Output
from binshrink_spark.learning.table import contrast
from binshrink_spark.rates.linear.rule import Centres, LinearRule
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.layout import shown_columns
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units
from binshrink_spark.rates.values import RIVAL_RATES, Valued, with_rival_rates


class Scored(NamedTuple):
    output: Output
    renamed: list[str]  # a warning for each of the input's columns that had to change its name
    winners: Winners | None  # under --best-within
    tie_weights: Array | None  # likewise
    values: Valued | None


def scored(
    units: Units,
    table: CaseTable,
    rule: Rule,
    names: list[str],
    valued: Callable[[Frame], Valued] | None = None,
) -> Scored:
    """The columns that identify a unit, and then these of the rule's. `table` is derived from the units'.

    Under --value, `valued` adds the values to the units' rates.
    """
    winners, ties = None, None
    if rivals := units.options.best_within:
        compute, group = table.on_arrow(rule.apply), units.source.text(rivals)
        computed = names
        if units.options.best_by_value:
            compute, computed = partial(with_rival_rates, compute), [*names, *RIVAL_RATES]
        frame, winners, ties = with_best(table.frame, table.sent, compute, computed, group, rule.tie_weights)
    elif isinstance(rule, LinearRule) and not (
        table.predictor or rule.design_effect.applies or rule.centres.segments
    ):
        frame = _by_expressions(table, rule)
    else:
        frame = table.with_columns(rule.apply, names)
    own = {name: words(col(name)) if name == "call" else col(name) for name in published(names)}
    if units.lateness:
        own |= _as_they_stand(table.arms)
    if values := valued(frame) if valued else None:
        frame, own = values.frame, own | {name: col(name) for name in values.names}
    sums = [name for name, key in shown_columns(units.options, units.source.names) if key]
    return Scored(*output_of(frame, units.shown, sums, own), winners, ties, values)


def _as_they_stand(arms: int) -> dict[str, Expression]:
    """The raw rate of the input's own counts, and the share of each arm's successes that has arrived."""
    y, n = ([col(name) for name in family.first(arms)] for family in columns.GIVEN)
    names = ["arrived"] if arms == 1 else ["arrived_first", "arrived_second"]
    arrived = {name: col(columns.trials(arm)) / n[arm] for arm, name in enumerate(names)}
    return {"raw_rate": contrast([y[arm] / n[arm] for arm in range(arms)])} | arrived


def _by_expressions(table: CaseTable, rule: LinearRule) -> Frame:
    """With one centre and the prediction at hand, the rows need no trip through Python."""
    families = (*columns.OWN, columns.prediction)
    y, n, g = ([col(name).cast("double") for name in family.first(table.arms)] for family in families)
    centres = rule.centres
    numbers: list[Any] = [
        None if x is None else x[:, 0].tolist() for x in (centres.rate, centres.prediction, centres.trials)
    ]
    prediction = None if centres.prediction is None else g
    return table.frame.with_columns(rule.columns(y, n, prediction, Centres({}, *numbers), _divide))


def _divide(numerator: Expression, denominator: Expression, otherwise: float) -> Expression:
    return when(denominator > 0, numerator / denominator, None if math.isnan(otherwise) else otherwise)
