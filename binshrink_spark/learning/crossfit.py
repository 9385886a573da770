"""Trains a learner for all folds at once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.features import Encoder, Spline, min_informative_size
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors, log_sizes
from binshrink_spark.learning.levels import Crossing, TargetEncoding, case_weights, has_many_levels, outside
from binshrink_spark.learning.regression import (
    Equations,
    fit_logistic,
    gram,
    likeliest_ridge,
    logistic_equations,
)
from binshrink_spark.learning.regressors import fit_regressor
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


class CrossFit(NamedTuple):
    learner: Learner | None  # None if every feature is constant
    table: Table  # one case per unit, with its prediction
    sample: tuple[Batch, Array] | None  # the training sample and its weights, if it can be predicted


def cross_fit(table: Table, sample: Batch, sample_weight: Array, settings: LearnerSettings) -> CrossFit:
    is_ols = settings.learner == "ols"
    # A correlation of 1 gives every unit the same weight, as in the paper.
    correlations = np.ones(len(sample.trials)) if is_ols else _correlations(sample, sample_weight)
    features = _features(sample, sample_weight, correlations, settings)
    if not features.used:
        return CrossFit(None, table.with_prediction(None), (sample, sample_weight))
    if features.levels.covariates:
        table, with_sums = table.with_level_sums(
            features.levels.covariates, correlations, None if is_ols else sample
        )
        sample = sample if with_sums is None else with_sums
    models: Regression | Regressors
    if is_ols:
        models = _least_squares(table, features, settings.folds)
    else:
        weights = case_weights(sample, correlations) * sample_weight
        if features.levels.detailed and len(features.levels.covariates) > 1:
            features = replace(features, crossings=Crossing.all_of(features.levels, sample, weights))
        models = _fit_on_sample(sample, weights, features, settings)
    learner = Learner(features, models)
    rest = {index: outside(sums, sample.fold) for index, sums in sample.level_folds.items()}
    predictable = (
        (replace(sample, level_rest=rest), sample_weight)
        if len(rest) == len(features.levels.covariates)
        else None
    )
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


def _features(
    sample: Batch, sample_weight: Array, correlations: Array, settings: LearnerSettings
) -> Features:
    wanted = [None if i in settings.ignored else values for i, values in enumerate(sample.covariates)]
    many = tuple(i for i, values in enumerate(wanted) if values is not None and has_many_levels(values))
    few = [None if i in many else values for i, values in enumerate(wanted)]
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
        if not (encoder.terms or many) and np.ptp(log_sizes(sample), axis=1).any():
            # A term that is flat over all sizes, so that a thin night's output keeps its `prediction`.
            largest = float(log_sizes(sample).max())
            encoder = Encoder((Spline(len(few), (largest, largest + 1)),))

    weights = case_weights(sample, correlations) * sample_weight
    weight, rate = (
        _training(sum_by(sample.fold, x, settings.folds)).T for x in (weights, weights * sample.rates)
    )
    priors = divide(rate, weight, divide(rate[:, -1:], weight[:, -1:]))
    unit_weights = divide(weights.sum(axis=1), _unit_shares(sample, sample_weight).sum(axis=1))
    logits = settings.learner != "ols"
    return Features(
        encoder, TargetEncoding(many, priors, unit_weights, logits, logits and settings.detailed), len(few)
    )


def _training(by_fold: Array) -> Array:
    """Sums by fold as sums by model: all but one fold, and then all of them."""
    folds = len(by_fold)
    return np.tensordot(1 - np.eye(folds + 1, folds), by_fold, axes=1)


def _fit_on_sample(
    sample: Batch, weights: Array, features: Features, settings: LearnerSettings
) -> Regression | Regressors:
    design = features.design(sample)
    fitted: list[list[Any]] = [[] for _ in weights]
    ridges: list[Any] = [None] * len(weights)
    # The model of all folds comes first, as the others start from it.
    for held_out in reversed(range(settings.folds + 1)):
        features.for_training(design, sample, held_out)
        for arm, (models, rates, weight) in enumerate(zip(fitted, sample.rates, weights, strict=True)):
            training = weight * (sample.fold != held_out)
            if models and not training.any():
                models.append(_constant(settings.learner, design, rates, weight))
            elif settings.learner == "logistic":
                start = models[0] if models else fit_logistic(design, rates, training)
                if settings.detailed and not models:
                    equations = logistic_equations(design, rates, training, start)
                    ridges[arm] = likeliest_ridge(
                        equations, start, [span for _, span in features.encoder.spans()]
                    )
                models.append(fit_logistic(design, rates, training, start, ridges[arm]))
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
