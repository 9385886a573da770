"""A fitted learner: one model for each held-out fold, then one trained on all folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Level
from binshrink_spark.learning.features import Covariate, Encoder, Indicators
from binshrink_spark.learning.levels import Crossing, TargetEncoding, outside
from binshrink_spark.learning.regressors import FittedRegressor, Trees, as_cases
from binshrink_spark.learning.shared_levels import (
    LEVERAGE,
    RIVALS_LEVERAGE,
    RIVALS_PREDICTION,
    LevelFolds,
    SharedLevels,
)
from binshrink_spark.learning.sizes import log_sizes
from binshrink_spark.learning.table import CHUNK, DESIGN_CHUNK, Batch

AVERAGED_CASES = 500


@dataclass(frozen=True)
class Features:
    encoder: Encoder
    levels: TargetEncoding
    covariates: int  # how many the rows bring; each arm's log size comes after them, then its offset
    crossings: tuple[Crossing, ...] = ()
    level_folds: LevelFolds | None = None  # the learner's folds, where they are not the units' own
    typical_sizes: Array | None = None  # the log sizes by arm that a unit without trials is given
    sees_sizes: bool = True  # if not, every unit is given those

    def folds_of(self, rows: Batch) -> Array:
        return rows.fold if self.level_folds is None else self.level_folds.of(rows)

    def inputs(self, rows: Batch) -> list[Covariate]:
        sizes = log_sizes(rows)
        if self.typical_sizes is not None:
            is_seen = rows.unit_counts[1].any(axis=0) & self.sees_sizes
            sizes = np.where(is_seen, sizes, self.typical_sizes[:, None])
        return [*rows.covariates, *sizes, *(() if rows.offset is None else rows.offset)]

    def design(self, rows: Batch) -> Array:
        """The design with room for the level means, which depend on the model."""
        spare = self.levels.width + len(self.crossings) * len(rows.trials)
        return self.encoder.design(self.inputs(rows), len(rows), spare)

    def for_training(self, design: Array, rows: Batch, held_out: int) -> Array:
        """Fill in level means that know neither the case's own fold nor the held-out one.

        Leaving out only the case would let a flexible learner work its outcome out from the mean.
        """
        also = None if self.level_folds else held_out  # held-out levels then lie apart from the others
        sums = {index: outside(sums, rows.fold, also) for index, sums in rows.level_folds.items()}
        design[self.encoder.width :] = self._by_level(rows, sums, np.full(len(rows), held_out))
        return design

    def level_columns(self, rows: Batch) -> Array:
        return self._by_level(rows, rows.level_rest, rows.fold)

    def _by_level(self, rows: Batch, sums: Mapping[int, Array], model: Array) -> Array:
        return np.concatenate(
            [self.levels.columns(sums, model), *(item.columns(rows) for item in self.crossings)]
        )

    @property
    def used(self) -> set[int]:
        return {term.covariate for term in self.encoder.terms} | set(self.levels.covariates)

    @property
    def uses_size(self) -> bool:
        return self.sees_sizes and any(
            0 <= index - self.covariates < len(self.levels.priors) for index in self.used
        )


@dataclass(frozen=True)
class Regression:
    coefficients: Array  # by arm, model and feature
    logistic: bool

    def predict(self, features: Features, rows: Batch) -> Array:
        inputs, means = features.inputs(rows), features.level_columns(rows)
        width = features.encoder.width
        scores = np.einsum("fn,anf->an", means, self.coefficients[:, :, width:][:, rows.fold])
        scores += [features.encoder.linear_predictor(inputs, arm, rows.fold) for arm in self.coefficients]
        return expit(scores + (0.0 if rows.offset is None else rows.offset)) if self.logistic else scores

    def last(self) -> "Regression":
        return replace(self, coefficients=self.coefficients[:, -1:])


@dataclass(frozen=True)
class Regressors:
    """Trees follow a level's mean in steps, which would put the units of a small level out of order.

    Such means therefore have slopes on the log odds, and the regressors predict the rate without them.
    """

    models: Sequence[Sequence[float | FittedRegressor]]  # by arm and model
    boosted: bool = False  # our own trees, which can be saved without code
    level_slopes: Array | None = None  # by model and level column

    def predict(self, features: Features, rows: Batch) -> Array:
        design, width = features.design(rows), features.encoder.width
        design[width:] = features.level_columns(rows)
        odds_ratio = take_out_means(design[width:], self.level_slopes, rows.fold)
        predicted = np.empty(rows.trials.shape)
        for fold in np.unique(rows.fold):
            cases = rows.fold == fold
            inputs = as_cases(design[1:, cases])
            for arm, models in enumerate(self.models):
                model = models[fold]
                predicted[arm, cases] = model if isinstance(model, float) else np.ravel(model.predict(inputs))
        return with_odds_ratio(predicted.clip(0, 1), odds_ratio)

    def last(self) -> "Regressors":
        last = [models[-1] for models in self.models]
        return Regressors(
            [[Trees.of(m) if self.boosted and not isinstance(m, float) else m] for m in last],
            level_slopes=None if self.level_slopes is None else self.level_slopes[-1:],
        )


def with_odds_ratio(rate: Array, odds_ratio: Array | float) -> Array:
    return rate * odds_ratio / (1 + rate * (odds_ratio - 1))


def take_out_means(level_columns: Array, slopes: Array | None, model: Array) -> Array | float:
    """Blank the columns that have a slope, and return the odds ratio that they give each case."""
    if slopes is None:
        return 1.0
    odds_ratio = np.exp((slopes[model].T * level_columns).sum(axis=0))
    level_columns *= slopes[model].T == 0
    return odds_ratio


@dataclass(frozen=True)
class Learner:
    features: Features
    models: Regression | Regressors
    shared: SharedLevels | None = None

    @property
    def is_costly(self) -> bool:
        return isinstance(self.models, Regressors)

    @property
    def named_levels(self) -> dict[int, tuple[Level, ...]]:
        terms = (*self.features.encoder.terms, *self.features.crossings)
        return {term.covariate: term.levels for term in terms if isinstance(term, Indicators | Crossing)}

    @property
    def level_folds(self) -> LevelFolds | None:
        return self.features.level_folds

    @property
    def whole_levels(self) -> frozenset[int]:
        """The covariates whose level sums must cover all the rows, the unit's own included."""
        return frozenset(self.shared.with_own if self.shared else ())

    @property
    def extras(self) -> tuple[str, ...]:
        """What `apply` adds to a batch's `extra`."""
        if self.shared is None:
            return ()
        return (LEVERAGE, RIVALS_LEVERAGE, RIVALS_PREDICTION) if self.shared.rivals else (LEVERAGE,)

    def apply(self, rows: Batch) -> Batch:
        """The rows with each case's rate in each arm, from a model that did not see its unit."""
        parts = [self._applied(chunk) for chunk in rows.chunks(DESIGN_CHUNK if self.is_costly else CHUNK)]
        found = {name: np.hstack([part[name] for part in parts]) for name in ("prediction", *self.extras)}
        return replace(rows, prediction=found.pop("prediction"), extra={**rows.extra, **found})

    def _applied(self, rows: Batch) -> dict[str, Array]:
        rows, encoding = replace(rows, fold=self.features.folds_of(rows)), self.features.levels
        if self.shared is None:
            return {"prediction": self._predict(rows)}
        others = self.shared.without_own(rows, encoding)
        found = {"prediction": self._predict(others)}
        if rivals := self.shared.rivals:
            found[RIVALS_PREDICTION] = self._predict(self.shared.without_own(rows, encoding, but=rivals))[0]
        return found | self.shared.leverages(others, encoding, found["prediction"][0])

    def _predict(self, rows: Batch) -> Array:
        return self.models.predict(self.features, rows).clip(0, 1)

    def at_sizes(self, sizes: Array | None) -> "Learner":
        """The learner that takes every unit to have these log sizes."""
        return replace(self, features=replace(self.features, typical_sizes=sizes, sees_sizes=False))

    def mean_log_odds(self, cases: Batch) -> Array:
        """By arm, of some of these cases, as if their levels were unseen. It gives partial dependences."""
        cases = cases[:AVERAGED_CASES]
        unseen = np.zeros((len(cases.trials), 2, len(cases)))
        rest = dict.fromkeys(self.features.levels.covariates, unseen)
        return logit(self._predict(replace(cases, level_rest=rest)).mean(axis=1).clip(1e-12, 1 - 1e-12))

    def for_new_data(self) -> "Learner":
        """Only the model trained on all folds, to be used with every case in fold 0.

        New units may come from another length of window, so their sizes are left to the rule.
        """
        levels = replace(self.features.levels, priors=self.features.levels.priors[:, -1:])
        crossings = tuple(replace(item, effects=item.effects[:, -1:]) for item in self.features.crossings)
        features = replace(
            self.features, levels=levels, crossings=crossings, level_folds=None, sees_sizes=False
        )
        return Learner(features, self.models.last(), self.shared and self.shared.for_new_data())
