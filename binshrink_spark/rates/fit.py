"""The fit from start to end, in a fixed number of scans of any table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binshrink_spark.base.sums import Keyed, Record
from binshrink_spark.learning.crossfit import CrossFit, LearnerSettings, cross_fit
from binshrink_spark.learning.features import Encoder
from binshrink_spark.learning.levels import has_many_levels
from binshrink_spark.learning.table import Batch, Table, Totals, UnitSample, total
from binshrink_spark.rates.adaptive.fit import fit_adaptive
from binshrink_spark.rates.estimator import Data, Fit, FitSettings
from binshrink_spark.rates.linear.fit import fit_linear
from binshrink_spark.rates.linear.rule import predicted_successes
from binshrink_spark.rates.visitors import VisitorModel

SAMPLED_UNITS = 50_000
ESTIMATORS = {"linear": fit_linear, "adaptive": fit_adaptive}


def fit(
    table: Table, totals: Totals, settings: FitSettings, progress: Callable[[str], None] = lambda _: None
) -> Fit:
    adaptive = settings.method == "adaptive"
    name = settings.learner if settings.learner is not None else "logistic" if adaptive else "ols"
    learned, unseen = CrossFit(None, table, None), tuple[int, ...]()
    if not settings.own_prediction and (settings.covariates or adaptive):
        progress("Training the cross-fitted model")
        learned, unseen = _learn(table, totals, settings, name)
    progress("Minimising SURE")
    fitted = ESTIMATORS[settings.method](_data(learned, totals, settings), settings)
    predictor = None if learned.learner is None else name if isinstance(name, str) else type(name).__name__
    return replace(
        fitted,
        learner=learned.learner,
        predictor="prediction" if settings.own_prediction else predictor,
        unseen=unseen,
    )


def _learn(
    table: Table, totals: Totals, settings: FitSettings, learner: Any
) -> tuple[CrossFit, tuple[int, ...]]:
    adaptive = settings.method == "adaptive"
    sample, sample_weight = table.sample()
    named = sample.covariates[: settings.covariates]
    ignored: frozenset[int] = frozenset()
    if not adaptive:
        if not any(has_many_levels(values) or Encoder.fit([values]).terms for values in named):
            return CrossFit(None, table, None), ()
        # Centring removes a segment's mean anyway, and through ḡ it would hand a unit its own outcome.
        if totals.segments and has_many_levels(sample.covariates[-1]):
            ignored = frozenset({settings.covariates})
    learning = LearnerSettings(learner, settings.folds, adaptive and settings.size_feature, ignored, adaptive)
    unseen = tuple(index for index, values in enumerate(named) if _within_folds(values, sample))
    return cross_fit(table, sample, sample_weight, learning), unseen


@dataclass(frozen=True)
class FirstSums(Record):
    predicted_successes: Keyed | None
    sample: UnitSample | None


def _data(learned: CrossFit, totals: Totals, settings: FitSettings) -> Data:
    """`adaptive` takes its sample from the learner where that holds units, which saves a scan."""
    learner, table, sample = learned
    table, predicted = table if learner else table.by_unit(), settings.own_prediction or learner is not None
    adaptive, first = settings.method == "adaptive", FirstSums(None, None)
    needs_mean = settings.own_prediction if adaptive else predicted

    def first_sums(rows: Batch) -> FirstSums:
        drawn = UnitSample.of(SAMPLED_UNITS, rows, totals) if adaptive or settings.clustered else None
        return FirstSums(predicted_successes(rows, totals) if needs_mean else None, drawn)

    if adaptive and sample and sample[0].whole is None:
        sample = replace(sample[0], prediction=learner.predict(sample[0]) if learner else None), sample[1]
    elif adaptive or predicted or settings.clustered:
        first = total(table, first_sums)
        sample = None if first.sample is None else (drawn := first.sample.rows(totals), np.ones(len(drawn)))
    visitors = VisitorModel.fit(*sample, apart=adaptive) if settings.clustered and sample else None
    return Data(table, totals, predicted, sample, first.predicted_successes, visitors)


def _within_folds(values: Any, sample: Batch) -> bool:
    if isinstance(values, np.ndarray):
        return False
    levels = len(np.unique(values.codes))
    return levels > 1 and levels == len(np.unique(values.codes * (sample.fold.max() + 1) + sample.fold))
