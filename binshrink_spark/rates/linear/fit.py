"""Fits Chen and Lei's λ."""

from dataclasses import replace
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.learning.table import Batch, total
from binshrink_spark.rates.closing import ClosingSums, assembled
from binshrink_spark.rates.estimator import Data, Fit, FitSettings
from binshrink_spark.rates.linear.rule import (
    NAMED_TERMS,
    Centres,
    LinearRule,
    Risk,
    Terms,
    sure_terms,
)
from binshrink_spark.rates.rule import RiskSums


def fit_linear(data: Data, settings: FitSettings) -> Fit:
    table, totals, visitors = data.table, data.totals, data.visitors
    centres = Centres.of(totals, data.predicted_successes)

    def closing_sums(rows: Batch) -> ClosingSums:
        effective, its_centres = centres.discounted(rows, visitors)
        terms = sure_terms(effective, its_centres)
        return ClosingSums.of(rows, effective, totals, terms, terms[:NAMED_TERMS], settings.sampled_units)

    sums = total(table, closing_sums)
    first, second = sums.linear_risk().minimum().tolist()
    rule = LinearRule(centres, (first, second), settings.level, visitors)

    def risks(summed: Array) -> RiskSums:
        terms = Terms.of(summed)
        weight = first + (1 - first) * (1 - divide(terms.noise, terms.raw, 1.0))
        risk = np.nan_to_num(Risk.of(summed).at(first, second))
        return RiskSums(terms.units, terms.raw, terms.units * risk, terms.units * weight)

    fitted = assembled(data, settings, rule, sums, risks, recentre=totals.segments is None)
    # Without a prediction an estimate lies between two rates, and cannot leave [0, 1].
    if not (data.predicted and settings.count_outside):
        return fitted
    return replace(fitted, outside=total(table, partial(_outside, rule)))


def _outside(rule: LinearRule, rows: Batch) -> int:
    columns = rule.apply(rows)
    rates = np.array([columns[name] for name in rule.added_columns() or ["estimate"]])
    return int(((rates < 0) | (rates > 1)).any(axis=0).sum())
