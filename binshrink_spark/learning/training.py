"""Trains one model for each held-out fold, and one on all folds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.learning.learner import Features, Regression, Regressors, take_out_means
from binshrink_spark.learning.levels import (
    FEW_LEVELS,
    case_weights,
    count_levels,
)
from binshrink_spark.learning.regression import (
    Equations,
    fit_logistic,
    gram,
    likeliest_ridge,
    logistic_equations,
)
from binshrink_spark.learning.regressors import FittedRegressor, fit_regressor
from binshrink_spark.learning.table import DESIGN_CHUNK, Batch, Table, exposure, total

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


@dataclass(frozen=True)
class LearnerSettings:
    """What to learn, and from what."""

    learner: "str | BaseEstimator"  # "ols", "logistic", "boosted" or a regressor
    folds: int
    size_feature: bool
    fixed_trials: bool = True  # whether no unit's trials depended on any successes
    always_predicts: bool = False  # a constant, if no feature varies but the units' sizes do
    ignored: frozenset[int] = frozenset()
    detailed: bool = False  # choose a ridge for each term, and give a richer target encoding
    max_learner_bytes: int | None = None  # how much the engine can send to its executors
    # The covariates whose level sums may leave out only the unit itself, as `shared_levels` describes.
    may_share: frozenset[int] = frozenset()
    rivals: int | None = None  # the covariate that names each unit's group of rivals
    seed: int = 0


def by_model(by_fold: Array) -> Array:
    """Turn sums by fold into sums over each model's training folds."""
    folds = len(by_fold)
    return np.tensordot(1 - np.eye(folds + 1, folds), by_fold, axes=1)


def fit_on_sample(
    sample: Batch, weights: Array, features: Features, settings: LearnerSettings
) -> Regression | Regressors:
    if settings.learner == "logistic":
        return _fit_logistic(sample, weights, features, settings)
    return _fit_regressors(sample, weights, features, settings)


def _training_sets(
    sample: Batch, weights: Array, features: Features, folds: int
) -> Iterator[tuple[int, Array, Array]]:
    """Each held-out fold, with the design and the weights. The model of all folds comes first."""
    design, fold = features.design(sample), features.folds_of(sample)
    for held_out in reversed(range(folds + 1)):
        yield held_out, features.for_training(design, sample, held_out), weights * (fold != held_out)


def _fit_logistic(sample: Batch, weights: Array, features: Features, settings: LearnerSettings) -> Regression:
    fixed = _fixed_coefficients(features, sample)
    fitted = np.zeros((len(weights), settings.folds + 1, len(fixed)))
    ridges: list[Array | None] = [None] * len(weights)
    for held_out, design, by_arm in _training_sets(sample, weights, features, settings.folds):
        free, of_fixed = _split(design, fixed)
        for arm, (rates, training) in enumerate(zip(sample.rates, by_arm, strict=True)):
            offset = of_fixed if sample.offset is None else of_fixed + sample.offset[arm]
            if held_out == settings.folds:
                start = fit_logistic(free, rates, training, offset=offset)
                if settings.detailed:
                    equations = logistic_equations(free, rates, training, start, offset)
                    terms = [span for _, span in features.encoder.spans()]
                    ridges[arm] = likeliest_ridge(equations, start, terms)
            elif training.any():
                start = fitted[arm, -1] * np.isnan(fixed)
            else:  # one fold holds every unit, so the mean rate stands in
                fitted[arm, held_out, :1] = fit_logistic(design[:1], rates, weights[arm])
                continue
            found = fit_logistic(free, rates, training, start, ridges[arm], offset)
            fitted[arm, held_out] = found + np.nan_to_num(fixed)
    return Regression(fitted, logistic=True)


def _fit_regressors(
    sample: Batch, weights: Array, features: Features, settings: LearnerSettings
) -> Regressors:
    slopes = _level_slopes(sample, weights, features, settings) if features.level_folds else None
    fitted: list[list[float | FittedRegressor]] = [[] for _ in weights]
    for held_out, design, by_arm in _training_sets(sample, weights, features, settings.folds):
        odds_ratio = take_out_means(design[features.encoder.width :], slopes, np.array([held_out]))
        exposures = 1.0 if slopes is None else exposure(sample.rates, 1.0, odds_ratio)
        arms = zip(fitted, sample.rates / exposures, by_arm * exposures, weights * exposures, strict=True)
        for models, rates, training, weight in arms:
            # The model that is saved must be like the folds', on which the rule is fitted.
            share = 1.0 if models else 1 - 1 / settings.folds
            if training.any():
                models.append(fit_regressor(settings.learner, design[1:], rates, training, share))
            else:
                models.append(float(divide(weight @ rates, weight.sum())))
            if len(models) == 1 and not isinstance(settings.learner, str):
                _check_size(models[0], (settings.folds + 1) * len(weights), settings.max_learner_bytes)
    return Regressors([models[::-1] for models in fitted], settings.learner == "boosted", slopes)


def _level_slopes(sample: Batch, weights: Array, features: Features, settings: LearnerSettings) -> Array:
    """Those that a logistic regression gives the level means, and zero for the other level columns."""
    encoding = features.levels
    slopes = _fit_logistic(sample, weights, features, settings).coefficients[0, :, features.encoder.width :]
    means = [column for index in encoding.covariates for column in encoding.mean_columns(index)]
    return slopes * np.isin(np.arange(slopes.shape[1]), means)


def _fixed_coefficients(features: Features, sample: Batch) -> Array:
    """NaN for those to be fitted. A few levels cannot show what their means are worth, so those get 1."""
    encoding, start = features.levels, features.encoder.width
    fixed = np.full(len(features.design(sample[:0])), np.nan)
    for index in encoding.covariates:
        if count_levels(sample.covariates[index]) < FEW_LEVELS:
            first = start + encoding.mean_columns(index)[0]
            fixed[first : first + 3] = 1.0, 0.0, 0.0
    return fixed


def _split(design: Array, fixed: Array) -> tuple[Array, Array | float]:
    """The design with only its free features, and the offset that the others add."""
    if np.isnan(fixed).all():
        return design, 0.0
    return design * np.isnan(fixed)[:, None], np.nan_to_num(fixed) @ design


def _check_size(model: object, copies: int, limit: int | None) -> None:
    if limit is not None and (size := len(cloudpickle.dumps(model))) * copies > limit:
        raise InputError(
            f"The fitted regressor takes {size / 1e6:,.0f} MB, and its {copies} copies, one for each fold, "
            "would pass the 128 MB that Spark Connect can send to the executors. Use a smaller model, fewer "
            "--folds or --learner boosted, or compute the predictions yourself and give them as --prediction."
        )


def least_squares(table: Table, features: Features, folds: int) -> Regression:
    grams = total(
        table, lambda rows: sum(_grams(features, folds, chunk) for chunk in rows.chunks(DESIGN_CHUNK))
    )
    of_models = np.asarray(grams) if features.levels.covariates else by_model(np.asarray(grams))
    arms = zip(of_models.swapaxes(0, 1), features.levels.priors[:, -1], strict=True)
    return Regression(
        np.array([[_solve(model, mean) for model in arm] for arm, mean in arms]), logistic=False
    )


def _grams(features: Features, folds: int, rows: Batch) -> Array:
    """The Gram matrices of the design and the rate, by model and arm.

    Without level means all models share one design, and each fold is summed just once, by itself.
    """
    rows = rows[np.argsort(rows.fold.astype(np.int16), kind="stable")]
    design, weights = features.design(rows), case_weights(rows, np.ones(len(rows.trials)))
    of_models, ends, grams = (
        bool(features.levels.covariates),
        np.searchsorted(rows.fold, range(folds + 1)),
        [],
    )
    for k in range(folds + of_models):
        cases = rows.fold != k if of_models else slice(ends[k], ends[k + 1])
        part = (features.for_training(design, rows, k) if of_models else design)[:, cases]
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
