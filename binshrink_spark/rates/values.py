"""Adds the value per trial to units whose rates are estimated."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed, Sums
from binshrink_spark.engine import batches
from binshrink_spark.learning.features import Covariate
from binshrink_spark.rates.units import amounts, columns
from binshrink_spark.rates.units.columns import SEGMENT, UNIT_HASH
from binshrink_spark.rates.units.units import Units
from binshrink_spark.values import choices
from binshrink_spark.values.amounts import AMOUNT, LARGEST, LARGEST_PRICED, PRICED, SUMS, UNPRICED, amounts_of
from binshrink_spark.values.model import SAMPLED_UNITS, ValueModel, ValuePosterior
from binshrink_spark.values.product import COLUMNS, ValuePerTrial
from binshrink_spark.values.summary import ValueSummary
from binshrink_spark.values.totals import Scaling, scaling_terms

RATE = ("estimate", "lower", "upper")
VARIANCE = "value_variance"  # of `value`; the frame has it, and the output does not
CREDIBLE = "value_credible"  # likewise: the amount without huge orders, and with what is imputed
THRESHOLD, RIVALS = "value_threshold", "value_rivals"
# Copies of what rivals' rates are compared by, which that comparison itself uses up.
RIVAL_RATES = {f"value_{name}": name for name in choices.RATE_INPUTS}
DISCOUNTED_BELOW = 0.5  # the share of a unit's amount that is used
NOTABLE_SHARE = 0.1  # of the total, in discounted orders


@dataclass(frozen=True)
class ValueRule:
    """What a fit leaves for the values of new units. They are scaled as the fitted ones were."""

    model: ValueModel
    scaling: Scaling


class Valued(NamedTuple):
    frame: Frame
    names: list[str]  # of the output's new columns
    rule: ValueRule
    summary: ValueSummary
    warnings: list[str]
    levels: Frame | None = None  # the table of roll-ups, with their values


def fit_values(frame: Frame, units: Units, level: float, alone: Collection[Level]) -> Valued:
    """`frame` has the RATE of each unit, and is read three times. The segments in `alone` add up alone."""
    frame, totals = frame.keep(), units.totals
    rows = frame.select(*_sent(frame), UNIT_HASH, columns.trials(0), columns.successes(0))
    sample = rows.where(col(PRICED) > 0).first(SAMPLED_UNITS, [col(UNIT_HASH)]).collect().sort_by(UNIT_HASH)
    model = ValueModel.fit(amounts_of(sample), batches.numbers(sample["estimate"]), _covariates(sample))

    segments = totals.segments or (None,)
    # Successes that are dated after the end of the data are not in the rates, but their amounts are here.
    given = units.table.census.given.successes.sum()
    trials = col(columns.trials(0)) * float(given / totals.successes.sum())
    rows = rows.with_columns({columns.trials(0): trials}) if units.lateness else rows
    sums = rows.reduce(partial(_sums, model, level, totals.positions))["total"].dense(len(segments))
    scaling = Scaling.of(sums[:, :3], segments, np.array([segment in alone for segment in segments]))
    total, _, _, discounted_units, discounted = sums.sum(axis=0).tolist()
    found = with_values(frame, units, level, ValueRule(model, scaling))
    summary = replace(
        found.summary,
        total=total,
        per_trial=float(total / given * totals.pooled[0]),
        per_success=float(total / given),
        spread=model.spread.between**0.5,
        discounted_units=int(discounted_units),
    )
    caution = (
        f"Column {units.options.value!r} owes {discounted / total:.0%} of its total to what looks like "
        f"{counted(int(discounted_units), 'huge order')}. The values add up to the total, so all are raised. "
        "To leave out an order that is an error or will not recur, use --where."
    )
    return found._replace(summary=summary, warnings=[caution] * (discounted > NOTABLE_SHARE * total))


def with_values(frame: Frame, units: Units, level: float, rule: ValueRule) -> Valued:
    options, names, sent = units.options, list(COLUMNS), _sent(frame)
    if has_threshold := options.value_threshold is not None:
        frame = frame.with_columns({THRESHOLD: amounts.threshold(options)})
        names, sent = [*names, *choices.CHANCES], [*sent, THRESHOLD]
    if options.best_by_value:
        frame = frame.with_columns({RIVALS: units.source.text(str(options.best_within))})
        names, sent = [*names, *choices.BEST], [*sent, *RIVAL_RATES]
    together = RIVALS if options.best_by_value else None
    frame = frame.with_computed(sent, partial(_columns, rule, level), [*names, VARIANCE, CREDIBLE], together)
    calls = None
    if has_threshold and options.false_discovery:
        frame, calls = choices.with_calls(frame.keep(), options.false_discovery)
        names.insert(names.index(choices.CHANCES[-1]) + 1, choices.CALL)
    summary = ValueSummary(str(options.value), threshold=options.value_threshold, calls=calls)
    return Valued(frame, names, rule, summary, [])


def with_rival_rates(compute: Callable[[pa.Table], Mapping[str, Array]], batch: pa.Table) -> dict[str, Array]:
    found = compute(batch)
    return {**found, **{copy: found[name] for copy, name in RIVAL_RATES.items()}}


def _sent(frame: Frame) -> list[str]:
    return [*RATE, *SUMS, LARGEST, LARGEST_PRICED, *_covariate_names(frame.columns)]


def _covariate_names(names: list[str]) -> list[str]:
    return [*amounts.covariate.among(names).values(), *[SEGMENT] * (SEGMENT in names)]


def _covariates(batch: pa.Table) -> list[Covariate]:
    return [batches.covariate(batch[name]) for name in _covariate_names(batch.column_names)]


def _per_success(model: ValueModel, batch: pa.Table) -> ValuePosterior:
    return model.posterior(amounts_of(batch), batches.numbers(batch["estimate"]), _covariates(batch))


def _per_trial(per_success: ValuePosterior, level: float, batch: pa.Table) -> ValuePerTrial:
    estimate, lower, upper = (batches.numbers(batch[name]) for name in RATE)
    return ValuePerTrial.of(estimate, lower, upper, level, per_success)


def _sums(model: ValueModel, level: float, segments: Mapping[Level, int], batch: pa.Table) -> Sums:
    """By segment: the `scaling_terms`, the discounted units, and the amount that they lose."""
    trials, amount, unpriced = (
        batches.numbers(batch[name]) for name in (columns.trials(0), AMOUNT, UNPRICED)
    )
    found = _per_success(model, batch)
    terms = scaling_terms(found, trials * _per_trial(found, level, batch).mean, amount, unpriced)
    is_discounted = found.used < DISCOUNTED_BELOW
    segment = (
        batches.labels(batch[SEGMENT]).positions(segments) if segments else np.zeros(len(batch), np.intp)
    )
    return {"total": Keyed.of(segment, [*terms, is_discounted, is_discounted * (1 - found.used) * amount])}


def _columns(rule: ValueRule, level: float, batch: pa.Table) -> dict[str, Array]:
    names = batch.column_names
    segment = batches.labels(batch[SEGMENT]) if SEGMENT in names else None
    per_success = rule.scaling.applied(_per_success(rule.model, batch), segment)
    per_trial = _per_trial(per_success, level, batch)
    amount, unpriced = (batches.numbers(batch[name]) for name in (AMOUNT, UNPRICED))
    credible = per_success.used * amount + unpriced * per_success.mean
    found = per_trial.columns() | {VARIANCE: per_trial.variance, CREDIBLE: credible}
    if THRESHOLD in names:
        found |= zip(choices.CHANCES, per_trial.chances(batches.numbers(batch[THRESHOLD])), strict=True)
    if RIVALS in names:
        rates = {name: batches.numbers(batch[copy]) for copy, name in RIVAL_RATES.items()}
        found |= choices.best_in_groups(rates, per_success, batches.labels(batch[RIVALS]))
    return found
