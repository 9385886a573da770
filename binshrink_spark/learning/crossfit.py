"""Trains a learner for all folds at once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.features import Encoder, Spline, min_informative_size
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors, log_sizes
from binshrink_spark.learning.levels import (
    FEW_LEVELS,
    Crossing,
    TargetEncoding,
    case_weights,
    has_many_levels,
    has_small_levels,
    outside,
)
from binshrink_spark.learning.regression import (
    Equations,
    fit_logistic,
    gram,
    likeliest_ridge,
    logistic_equations,
)
from binshrink_spark.learning.regressors import fit_regressor
from binshrink_spark.learning.shared_levels import LevelFolds, SharedLevels, is_nested
from binshrink_spark.learning.table import DESIGN_CHUNK, Batch, Table, raw_variance, total


@dataclass(frozen=True)
class LearnerSettings:
    """What to learn, and from what."""

    learner: Any  # "ols", "logistic", "boosted" or a scikit-learn regressor
    folds: int
    size_feature: bool
    ignored: frozenset[int] = frozenset()
    detailed: bool = False  # choose a ridge for each term, and give a richer target encoding
    max_learner_bytes: int | None = None  # how much the engine can send to its executors
    # The covariates whose level sums may leave out only the unit itself, as `shared_levels` describes.
    may_share: frozenset[int] = frozenset()
    rivals: int | None = None  # the covariate that names each unit's group of rivals
    seed: int = 0


class CrossFit(NamedTuple):
    learner: Learner | None  # None if every feature is constant
    table: Table  # one case per unit, with its prediction
    sample: tuple[Batch, Array] | None  # the training sample and its weights, if it can be predicted


def cross_fit(table: Table, sample: Batch, sample_weight: Array, settings: LearnerSettings) -> CrossFit:
    is_ols = settings.learner == "ols"
    # A correlation of 1 gives every unit the same weight, as in the paper.
    correlations = np.ones(len(sample.trials)) if is_ols else _correlations(sample, sample_weight)
    encoded = _encoded(sample, settings)
    encoder = _encoder(sample, sample_weight, encoded, settings)
    if not (encoder.terms or encoded):
        return CrossFit(None, table.with_prediction(None), (sample, sample_weight))
    if encoded:
        table, with_sums = table.with_level_sums(encoded, correlations, None if is_ols else sample)
        sample = sample if with_sums is None else with_sums
    weights = case_weights(sample, correlations) * sample_weight
    unit_weights = divide(weights.sum(axis=1), _unit_shares(sample, sample_weight).sum(axis=1))
    shared = tuple(index for index in encoded if index in settings.may_share)
    level_folds = None
    if shared and not is_ols:
        level_folds = LevelFolds.choose(sample, shared, unit_weights[0], settings.folds, settings.seed)
    fold = sample.fold if level_folds is None else level_folds.of(sample)
    priors = _training_means(sample, weights, fold, settings.folds)
    encoding = TargetEncoding(
        encoded, priors, unit_weights, not is_ols, settings.detailed and not is_ols, correlations
    )
    features = Features(encoder, encoding, len(sample.covariates), level_folds=level_folds)
    models: Regression | Regressors
    if is_ols:
        models = _least_squares(table, features, settings.folds)
    else:
        if encoding.detailed and len(encoded) > 1 and level_folds is None:
            features = replace(features, crossings=Crossing.all_of(encoding, sample, weights))
        models = _fit_on_sample(sample, weights, features, settings)
    learner = Learner(features, models)
    if shared:
        learner = replace(learner, shared=_shared_levels(learner, shared, sample, weights, settings))
    rest = {
        index: sums.sum(axis=2) if index in shared else outside(sums, sample.fold)
        for index, sums in sample.level_folds.items()
    }
    predictable = (replace(sample, level_rest=rest), sample_weight) if len(rest) == len(encoded) else None
    return CrossFit(learner, table.with_prediction(learner), predictable)


def _unit_shares(sample: Batch, sample_weight: Array) -> Array:
    return divide(sample.trials, sample.unit_counts[1]) * sample_weight


def _correlations(sample: Batch, sample_weight: Array) -> Array:
    """Each arm's intraclass correlation 1/(m + 1) in a beta-binomial model, by unweighted moments."""
    successes, trials = sample.unit_counts
    share = _unit_shares(sample, sample_weight) * (trials >= 2)
    share = divide(share, share.sum(axis=1, keepdims=True))
    rates = divide(successes, trials)
    mean = (share * rates).sum(axis=1)
    excess = (rates - mean[:, None]) ** 2 - np.nan_to_num(raw_variance(successes, trials))
    return np.clip(divide((share * excess).sum(axis=1), mean * (1 - mean)), 0.0, 1.0)


def _encoded(sample: Batch, settings: LearnerSettings) -> tuple[int, ...]:
    """The covariates that are target encoded."""
    categories = sum(_count_levels(sample, index) > 1 for index in range(len(sample.covariates)))
    return tuple(
        index
        for index, values in enumerate(sample.covariates)
        if index not in settings.ignored
        and (
            has_many_levels(values)
            or (index in settings.may_share and has_small_levels(values, categories == 1))
            or (index == settings.rivals and _count_levels(sample, index) > 1)
        )
    )


def _count_levels(sample: Batch, covariate: int) -> int:
    values = sample.covariates[covariate]
    return len(np.unique(values.codes)) if isinstance(values, Labels) else 0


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
    weight, rate = (_training(sum_by(fold, x, folds)).T for x in (weights, weights * sample.rates))
    return divide(rate, weight, divide(rate[:, -1:], weight[:, -1:]))


def _shared_levels(
    learner: Learner, shared: tuple[int, ...], sample: Batch, weights: Array, settings: LearnerSettings
) -> SharedLevels:
    features, models = learner.features, learner.models
    if isinstance(models, Regression):
        coefficients = models.coefficients[0, :, features.encoder.width :]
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


def _training(by_fold: Array) -> Array:
    """Sums by fold as sums by model: all but one fold, and then all of them."""
    folds = len(by_fold)
    return np.tensordot(1 - np.eye(folds + 1, folds), by_fold, axes=1)


def _fit_on_sample(
    sample: Batch, weights: Array, features: Features, settings: LearnerSettings
) -> Regression | Regressors:
    design, fold = features.design(sample), features.folds_of(sample)
    fixed = _fixed_coefficients(features, sample)
    fitted: list[list[Any]] = [[] for _ in weights]
    ridges: list[Any] = [None] * len(weights)
    # The model of all folds comes first, as the others start from it.
    for held_out in reversed(range(settings.folds + 1)):
        features.for_training(design, sample, held_out)
        for arm, (models, rates, weight) in enumerate(zip(fitted, sample.rates, weights, strict=True)):
            training = weight * (fold != held_out)
            if models and not training.any():
                models.append(_constant(settings.learner, design, rates, weight))
            elif settings.learner == "logistic":
                free, offset = _split(design, fixed)
                offset = offset if sample.offset is None else offset + sample.offset[arm]
                start = (
                    models[0] * np.isnan(fixed)
                    if models
                    else fit_logistic(free, rates, training, offset=offset)
                )
                if settings.detailed and not models:
                    equations = logistic_equations(free, rates, training, start, offset)
                    ridges[arm] = likeliest_ridge(
                        equations, start, [span for _, span in features.encoder.spans()]
                    )
                models.append(
                    fit_logistic(free, rates, training, start, ridges[arm], offset) + np.nan_to_num(fixed)
                )
            else:
                # The model that is saved must be like the folds', on which the rule is fitted.
                share = 1.0 if models else 1 - 1 / settings.folds
                models.append(fit_regressor(settings.learner, design[1:], rates, training, share))
                if len(models) == 1 and not isinstance(settings.learner, str):
                    _check_size(models[0], (settings.folds + 1) * len(weights), settings.max_learner_bytes)
    ordered = [models[::-1] for models in fitted]
    if settings.learner == "logistic":
        return Regression(np.array(ordered), logistic=True)
    return Regressors(ordered, boosted=settings.learner == "boosted")


def _fixed_coefficients(features: Features, sample: Batch) -> Array:
    """NaN for those to be fitted. A few levels cannot show what their means are worth, so those get 1."""
    encoding, start = features.levels, features.encoder.width
    fixed = np.full(len(features.design(sample[:0])), np.nan)
    for index in encoding.covariates:
        if _count_levels(sample, index) < FEW_LEVELS:
            first = start + encoding.mean_columns(index)[0]
            fixed[first : first + 3] = 1.0, 0.0, 0.0
    return fixed


def _split(design: Array, fixed: Array) -> tuple[Array, Array | float]:
    """The design with only its free features, and the offset that the others add."""
    if np.isnan(fixed).all():
        return design, 0.0
    return design * np.isnan(fixed)[:, None], np.nan_to_num(fixed) @ design


def _check_size(model: Any, copies: int, limit: int | None) -> None:
    if limit is not None and (size := len(cloudpickle.dumps(model))) * copies > limit:
        raise InputError(
            f"The fitted regressor takes {size / 1e6:,.0f} MB, and its {copies} copies, one for each fold, "
            "would pass the 128 MB that Spark Connect can send to the executors. Use a smaller model, fewer "
            "--folds or --learner boosted, or compute the predictions yourself and give them as --prediction."
        )


def _constant(learner: Any, design: Array, rates: Array, weight: Array) -> Any:
    """When one fold holds every unit there is nothing to learn from, and the mean rate stands in."""
    if learner == "logistic":
        return np.pad(fit_logistic(design[:1], rates, weight), (0, len(design) - 1))
    return float(divide(weight @ rates, weight.sum()))


def _least_squares(table: Table, features: Features, folds: int) -> Regression:
    grams = total(
        table, lambda rows: sum(_grams(features, folds, chunk) for chunk in rows.chunks(DESIGN_CHUNK))
    )
    by_model = np.asarray(grams) if features.levels.covariates else _training(np.asarray(grams))
    arms = zip(by_model.swapaxes(0, 1), features.levels.priors[:, -1], strict=True)
    return Regression(
        np.array([[_solve(model, mean) for model in arm] for arm, mean in arms]), logistic=False
    )


def _grams(features: Features, folds: int, rows: Batch) -> Array:
    """The Gram matrices of the design and the rate, by model and arm.

    Without level means all models share one design, and each fold is summed just once, by itself.
    """
    rows = rows[np.argsort(rows.fold.astype(np.int16), kind="stable")]
    design, weights = features.design(rows), case_weights(rows, np.ones(len(rows.trials)))
    by_model, ends, grams = bool(features.levels.covariates), np.searchsorted(rows.fold, range(folds + 1)), []
    for k in range(folds + by_model):
        cases = rows.fold != k if by_model else slice(ends[k], ends[k + 1])
        part = (features.for_training(design, rows, k) if by_model else design)[:, cases]
        arms = zip(rows.rates[:, cases], weights[:, cases], strict=True)
        grams.append([gram(np.vstack([part, rates]), weight) for rates, weight in arms])
    return np.array(grams)


def _solve(moments: Array, otherwise: float) -> Array:
    """Centre the features first, so that a level which the training folds lack predicts the mean."""
    if moments[0, 0] <= 0:
        return np.pad([otherwise], (0, len(moments) - 2))
    means = moments[0, 1:] / moments[0, 0]
    covariance = moments[1:, 1:] - moments[0, 0] * np.outer(means, means)
    varies = (np.diag(covariance) > 1e-12 * np.diag(moments)[1:])[:-1]
    slopes = Equations(covariance[:-1, :-1] * np.outer(varies, varies), covariance[-1, :-1]).solve()
    return np.concatenate([[means[-1] - means[:-1] @ slopes], slopes])
