"""Fits Chen and Lei's λ by minimising SURE (Section 2.5)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.learning.features import Encoder
from binshrink_spark.learning.levels import has_many_levels
from binshrink_spark.learning.table import Batch, Table, Totals, total
from binshrink_spark.learning.training import LearnerSettings
from binshrink_spark.rates.closing import ClosingSums
from binshrink_spark.rates.estimator import Fit, FitSettings, PredictedUnits
from binshrink_spark.rates.linear.rule import NAMED_TERMS, Centres, LinearRule, Risk, Terms, sure_terms
from binshrink_spark.rates.prediction import (
    Progress,
    with_design_effect,
    with_first_sums,
    with_learner,
    without_learner,
)
from binshrink_spark.rates.rule import RiskSums


@dataclass(frozen=True)
class LinearFit(Fit):
    rule: LinearRule
    outside: int  # how many units have an estimate outside [0, 1]

    def warnings(self) -> list[str]:
        text = (
            f"{self.outside:,} units have a rate estimated outside [0, 1]. Clipping would break the totals, "
            "so they stand; --method adaptive stays within bounds."
        )
        related = (
            "Units' sizes are related to their rates. If traffic followed the successes, as under most ad "
            "servers, linear shrinks too little and its risk is too low; --method adaptive allows for that. "
            "If the trials were fixed in advance, say so with --fixed-trials."
        )
        return [text] * bool(self.outside) + [related] * bool(self.sizes_are_related)


def fit_linear(table: Table, totals: Totals, settings: FitSettings, progress: Progress) -> LinearFit:
    # The learner's sample is weighted by outcome, and this estimator draws a plain one.
    data = replace(_predicted(table, totals, settings, progress), sample=None)
    progress("Minimising SURE")
    needs_sample = settings.clustered or settings.fractional
    data = with_first_sums(data, data.predictor is not None, needs_sample)
    if data.sample:
        pooled = np.broadcast_to(totals.pooled[:, None], data.sample[0].trials.shape)
        data = with_design_effect(data, settings, pooled, frequent_apart=False)
    centres, design_effect = Centres.of(totals, data.predicted_successes), data.design_effect

    def closing_sums(rows: Batch) -> ClosingSums:
        effective, its_centres = centres.effective(rows, design_effect)
        terms = sure_terms(effective, its_centres)
        return ClosingSums.of(rows, effective, totals, terms, terms[:NAMED_TERMS], settings.sampled_units)

    sums = total(data.table, closing_sums)
    inference = sums.inference(data, settings, recentre=totals.segments is None)
    first, second = inference.risk.minimum().tolist()
    rule = LinearRule(centres, (first, second), settings.level, design_effect)

    def risks(summed: Array) -> RiskSums:
        terms = Terms.of(summed)
        weight = first + (1 - first) * (1 - divide(terms.noise, terms.raw, 1.0))
        risk = np.nan_to_num(Risk.of(summed).at(first, second))
        return RiskSums(terms.units, terms.raw, terms.units * risk, terms.units * weight)

    # Without a prediction an estimate lies between two rates, and cannot leave [0, 1].
    outside = total(data.table, partial(_outside, rule)) if data.predictor and settings.count_outside else 0
    return LinearFit(data, rule, inference, sums.diagnostics(totals, risks), None, outside)


def _predicted(table: Table, totals: Totals, settings: FitSettings, progress: Progress) -> PredictedUnits:
    """The cross-fitted prediction g of Section 2.4. Without a covariate that varies, there is none."""
    if settings.own_prediction or not settings.covariates:
        return without_learner(table, totals, settings)
    progress("Training the cross-fitted model")
    cases = table.sample()
    covariates = cases[0].covariates
    if not any(has_many_levels(x) or Encoder.fit([x]).terms for x in covariates[: settings.covariates]):
        return without_learner(table, totals, settings)
    # Centring removes a segment's mean anyway, and through ḡ it would hand a unit its own outcome.
    ignored = frozenset([settings.covariates] if totals.segments and has_many_levels(covariates[-1]) else [])
    learner = "ols" if settings.learner is None else settings.learner
    plan = LearnerSettings(learner, settings.folds, size_feature=False, ignored=ignored)
    return with_learner(table, totals, settings, cases, plan)


def _outside(rule: LinearRule, rows: Batch) -> int:
    columns = rule.apply(rows)
    rates = np.array([columns[name] for name in rule.added_columns() or ["estimate"]])
    return int(((rates < 0) | (rates > 1)).any(axis=0).sum())
