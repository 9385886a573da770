"""Cross-fitting: chooses a learner's features, trains it for all folds at once, and predicts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.correlation import overall_correlations, unit_shares, within_level_correlation
from binshrink_spark.learning.features import Encoder, min_informative_size
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors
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
from binshrink_spark.learning.sizes import log_sizes
from binshrink_spark.learning.table import Batch, Table, labels_of
from binshrink_spark.learning.training import LearnerSettings, by_model, fit_on_sample, least_squares

LATER_UNITS = 20  # so many that start later, each with an outcome to expect, may have a rate of their own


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
        is_kept = settings.always_predicts and np.ptp(sample.trials, axis=1).any()
        constant = (
            _constant(sample, case_weights(sample, correlations) * sample_weight, settings)
            if is_kept
            else None
        )
        return CrossFit(constant, table.with_prediction(constant), (sample, sample_weight))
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
    detailed = settings.detailed and not is_ols
    encoding = TargetEncoding(
        encoded, priors, unit_weights, not is_ols, detailed, correlations, settings.fixed_trials
    )
    typical = _typical_sizes(sample, sample_weight) if settings.size_feature else None
    features = Features(encoder, encoding, len(sample.covariates), (), level_folds, typical)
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


def _constant(sample: Batch, weights: Array, settings: LearnerSettings) -> Learner:
    """One mean for all folds. Means of the other folds would differ only by each unit's own luck."""
    mean = divide((weights * sample.rates).sum(axis=1), weights.sum(axis=1))
    priors = np.tile(mean[:, None], settings.folds + 1)
    features = Features(Encoder(()), TargetEncoding((), priors, mean, False), len(sample.covariates))
    return Learner(features, Regression(priors[..., None], logistic=False))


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
        informative = [_informative_sizes(size, information) for size, information in arms]
        sizes = Encoder.fit([*[None] * len(few), *informative], splines=True)
        encoder = Encoder(encoder.terms + sizes.terms)
    if sample.offset is not None:
        # A good context is also a sign of a good unit. A spline would run away at the few extreme offsets.
        lines = Encoder.fit([*[None] * (len(few) + len(sample.offset)), *sample.offset])
        encoder = Encoder(encoder.terms + lines.terms)
    return encoder


def _informative_sizes(sizes: Array, information: Array) -> Array:
    """Units that start later have no size. A handful of them must not set the rate of all new ones."""
    sizes = np.maximum(sizes, min_informative_size(sizes, information))
    is_later = np.isnan(sizes)
    if is_later.all() or np.minimum(information[is_later], 1).sum() >= LATER_UNITS:
        return sizes
    return np.where(is_later, np.nanmedian(sizes), sizes)


def _typical_sizes(sample: Batch, sample_weight: Array) -> Array:
    """The mean log size of each arm, over the units that show one."""
    sizes = log_sizes(sample)
    weight = unit_shares(sample, sample_weight) * ~np.isnan(sizes)
    return divide((weight * np.nan_to_num(sizes)).sum(axis=1), weight.sum(axis=1))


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
