"""Fits every method to one table, and measures them all in two further scans."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from binshrink_spark.base.sums import Sums
from binshrink_spark.learning.table import Batch, Table, Totals, contrast
from binshrink_spark.rates.adaptive.rule import AdaptiveRule
from binshrink_spark.rates.fit import FitSettings, fit
from binshrink_spark.rates.linear.rule import LinearRule, Risk
from binshrink_spark.validation.baselines import Remembered, fit_baselines
from binshrink_spark.validation.baselines.regression import BetaRegression
from binshrink_spark.validation.scores import Estimates, HeldOut, holdout_losses, weighted_totals

BASELINE_UNITS = 50_000
REPLICATES = 10  # no confidence region is reported
NO_PREDICTION = "There is nothing to predict from: no covariate varies, and size is constant or left out."
# Measured like a method but not ranked: `linear` at λ = (0, 1).
LINEAR_PREDICTION = "linear_prediction"

Measure = Callable[[Batch, Estimates], Sums]


def informed_methods(settings: FitSettings, totals: Totals) -> set[str]:
    """The methods that see this run's covariates, segments or own prediction."""
    predicting = {"adaptive", "beta_regression", "linear", "prediction", "status_quo"}
    if totals.segments is not None:
        return predicting | {"pooled"}
    return predicting if settings.covariates or settings.own_prediction else set()


@dataclass(frozen=True)
class FittedMethods:
    sums: Sums  # what was measured, by method
    refused: dict[str, str]  # why each of the other methods does not apply
    sure: Risk  # of `linear`
    sizes_are_related: bool


def fit_methods(
    table: Table,
    totals: Totals,
    settings: FitSettings,
    status_quo: tuple[float, float] | None,
    units: int | None = None,
    held_out: HeldOut = "trials",
) -> FittedMethods:
    """`linear` and `adaptive` have their own predictions, and so a scan each, which the others share.

    `units` sets the buckets of a training part's losses. Without it, the sums are `weighted_totals`.
    """
    settings = replace(settings, replicates=REPLICATES, count_outside=False)
    # Its estimates are the same with that promise, which spares it the test for a warning.
    linear = fit(table, totals, replace(settings, method="linear", fixed_trials=True))
    adaptive = fit(table, totals, replace(settings, method="adaptive", sampled_units=BASELINE_UNITS))
    assert isinstance(linear.rule, LinearRule) and isinstance(adaptive.rule, AdaptiveRule)
    measure: Measure = (
        partial(holdout_losses, units, held_out=held_out, pooled=totals.pooled) if units else weighted_totals
    )
    sums = linear.table.reduce(partial(_with_linear, linear.rule, status_quo, measure))

    centres = linear.rule.centres
    predicted_mean = contrast(centres.rate if centres.prediction is None else centres.prediction)[-1]
    assert adaptive.sample is not None
    sample = adaptive.rule.design_effect.effective(adaptive.sample)
    baselines, refused = fit_baselines(sample.successes, sample.trials, float(predicted_mean))
    predictions = () if sample.prediction is None else sample.prediction
    regressions = list(map(BetaRegression.fit, sample.successes, sample.trials, predictions))
    sums |= adaptive.table.reduce(
        partial(_with_adaptive, adaptive.rule, Remembered(baselines), regressions, measure)
    )
    if not regressions:
        refused |= dict.fromkeys(["prediction", "beta_regression"], NO_PREDICTION)
    return FittedMethods(sums, refused, linear.linear_risk, bool(adaptive.sizes_are_related))


def _with_linear(
    rule: LinearRule, status_quo: tuple[float, float] | None, measure: Measure, rows: Batch
) -> Sums:
    estimates = {"raw": rows.rates, "pooled": np.broadcast_to(rule.centres.at(rows).rate, rows.trials.shape)}
    by_arm = ["estimate"] if len(rows.trials) == 1 else ["estimate_first", "estimate_second"]
    for name, point in {"linear": rule.lambda_, LINEAR_PREDICTION: (0, 1), "status_quo": status_quo}.items():
        if point:
            columns = replace(rule, lambda_=point).apply(rows)
            estimates[name] = np.stack([columns[column] for column in by_arm])
    return measure(rows, estimates)


def _with_adaptive(
    rule: AdaptiveRule,
    baselines: Remembered,
    regressions: list[BetaRegression],
    measure: Measure,
    rows: Batch,
) -> Sums:
    effective = rule.design_effect.effective(rows)
    estimates = baselines(effective.successes, effective.trials)
    if rows.prediction is not None:
        estimates["prediction"] = rows.prediction
        by_arm = zip(regressions, effective.successes, effective.trials, rows.prediction, strict=True)
        estimates["beta_regression"] = np.stack([rule(y, n, g) for rule, y, n, g in by_arm])
    return measure(rows, estimates | {"adaptive": rule.estimate(rows)[None]})
