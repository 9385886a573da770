"""Cross-fitting: chooses a learner's features, trains it for all folds at once, and predicts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.correlation import overall_correlations, unit_shares, within_level_correlation
from binshrink_spark.learning.features import Encoder, Spline, min_informative_size
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors, log_sizes
from binshrink_spark.learning.levels import (
    Crossing,
    TargetEncoding,
    case_weights,
    count_levels,
    has_many_levels,
    has_small_levels,
    outside,
)
from binshrink_spark.learning.regression import (
    fit_logistic,
)
from binshrink_spark.learning.shared_levels import LevelFolds, SharedLevels, innermost, is_nested
from binshrink_spark.learning.table import Batch, Table, labels_of
from binshrink_spark.learning.training import LearnerSettings, by_model, fit_on_sample, least_squares


class CrossFit(NamedTuple):
    learner: Learner | None  # None if every feature is constant
    table: Table  # one case per unit, with its prediction
    sample: tuple[Batch, Array] | None  # the training sample and its weights, if it can be predicted


def cross_fit(table: Table, sample: Batch, sample_weight: Array, settings: LearnerSettings) -> CrossFit:
    is_ols = settings.learner == "ols"
    # A correlation of 1 gives every unit the same weight, as in the paper.
    correlations = np.ones(len(sample.trials)) if is_ols else overall_correlations(sample, sample_weight)
    encoded = _encoded(sample, settings)
    encoder = _encoder(sample, sample_weight, encoded, settings)
    if not (encoder.terms or encoded):
        return CrossFit(None, table.with_prediction(None), (sample, sample_weight))
    shared = tuple(index for index in encoded if index in settings.may_share)
    inner = None if is_ols else innermost(sample, shared, encoded)
    # Only for rivals. Elsewhere large units often differ from small ones, and must not speak for them.
    if inner is not None and inner == settings.rivals:
        correlations[0] = within_level_correlation(
            sample, sample_weight, labels_of(sample, inner), correlations[0]
        )
    if encoded:
        table, with_sums = table.with_level_sums(encoded, correlations, None if is_ols else sample)
        sample = sample if with_sums is None else with_sums
    weights = case_weights(sample, correlations) * sample_weight
    unit_weights = divide(weights.sum(axis=1), unit_shares(sample, sample_weight).sum(axis=1))
    level_folds = None
    if inner is not None:
        level_folds = LevelFolds.choose(sample, inner, unit_weights[0], settings.folds, settings.seed)
    fold = sample.fold if level_folds is None else level_folds.of(sample)
    priors = _training_means(sample, weights, fold, settings.folds)
    encoding = TargetEncoding(
        encoded, priors, unit_weights, not is_ols, settings.detailed and not is_ols, correlations
    )
    features = Features(encoder, encoding, len(sample.covariates), level_folds=level_folds)
    models: Regression | Regressors
    if is_ols:
        models = least_squares(table, features, settings.folds)
    else:
        if encoding.detailed and len(encoded) > 1 and level_folds is None:
            features = replace(features, crossings=Crossing.all_of(encoding, sample, weights))
        models = fit_on_sample(sample, weights, features, settings)
    learner = Learner(features, models)
    if shared:
        learner = replace(learner, shared=_shared_levels(learner, shared, sample, weights, settings))
    rest = {
        index: sums.sum(axis=2) if index in shared else outside(sums, sample.fold)
        for index, sums in sample.level_folds.items()
    }
    predictable = (replace(sample, level_rest=rest), sample_weight) if len(rest) == len(encoded) else None
    return CrossFit(learner, table.with_prediction(learner), predictable)


def _encoded(sample: Batch, settings: LearnerSettings) -> tuple[int, ...]:
    """The covariates that are target encoded."""
    categories = sum(count_levels(sample.covariates[index]) > 1 for index in range(len(sample.covariates)))
    return tuple(
        index
        for index, values in enumerate(sample.covariates)
        if index not in settings.ignored
        and (
            has_many_levels(values)
            or (index in settings.may_share and has_small_levels(values, categories == 1))
            or (index == settings.rivals and count_levels(sample.covariates[index]) > 1)
        )
    )


def _encoder(
    sample: Batch, sample_weight: Array, encoded: tuple[int, ...], settings: LearnerSettings
) -> Encoder:
    few = [None if i in settings.ignored or i in encoded else x for i, x in enumerate(sample.covariates)]
    encoder = Encoder.fit(few, splines=settings.learner == "logistic")
    if settings.size_feature:
        trials = sample.trials * sample_weight
        pooled = divide((sample.successes * sample_weight).sum(axis=1), trials.sum(axis=1))[:, None]
        arms = zip(log_sizes(sample), trials * pooled * (1 - pooled), strict=True)
        informative = [
            np.maximum(size, min_informative_size(size, information)) for size, information in arms
        ]
        sizes = Encoder.fit([*[None] * len(few), *informative], splines=True)
        encoder = Encoder(encoder.terms + sizes.terms)
        if not (encoder.terms or encoded) and np.ptp(log_sizes(sample), axis=1).any():
            # A term that is flat over all sizes, so that a thin night's output keeps its `prediction`.
            largest = float(log_sizes(sample).max())
            encoder = Encoder((Spline(len(few), (largest, largest + 1)),))
    if sample.offset is not None:
        # A good context is also a sign of a good unit. A spline would run away at the few extreme offsets.
        lines = Encoder.fit([*[None] * (len(few) + len(sample.offset)), *sample.offset])
        encoder = Encoder(encoder.terms + lines.terms)
    return encoder


def _training_means(sample: Batch, weights: Array, fold: Array, folds: int) -> Array:
    """The mean rate that each model is trained on, by arm."""
    weight, rate = (by_model(sum_by(fold, x, folds)).T for x in (weights, weights * sample.rates))
    return divide(rate, weight, divide(rate[:, -1:], weight[:, -1:]))


def _shared_levels(
    learner: Learner, shared: tuple[int, ...], sample: Batch, weights: Array, settings: LearnerSettings
) -> SharedLevels:
    features, models = learner.features, learner.models
    if isinstance(models, Regression):
        coefficients = models.coefficients[0, :, features.encoder.width :]
    elif models.level_slopes is not None:
        coefficients = models.level_slopes
    else:
        # Trees have no slope, and that of a logistic regression on the same features stands in.
        design = features.for_training(features.design(sample), sample, settings.folds)
        fitted = fit_logistic(design, sample.rates[0], weights[0])[features.encoder.width :]
        coefficients = np.tile(fitted, (settings.folds + 1, 1))
    slopes = np.stack([coefficients[:, features.levels.mean_columns(index)] for index in shared], axis=1)
    rivals: tuple[int, ...] = ()
    if settings.rivals in shared:
        outer = (i for i in shared if i != settings.rivals and is_nested(sample, settings.rivals, i))
        rivals = (settings.rivals, *outer)
    return SharedLevels(shared, slopes, shared, rivals)
