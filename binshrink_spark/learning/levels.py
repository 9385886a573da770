"""Target encoding: a category with many levels enters a learner through its levels' mean rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.features import Covariate
from binshrink_spark.learning.table import Batch

MANY_LEVELS = 50
FEW_LEVELS = 10  # too few, below this, to learn how much weight their means deserve
SMALL_LEVEL_UNITS, TINY_LEVEL_UNITS = 30, 8
# A level's mean is shrunk by this many average units. A detailed learner gets both means, to choose between.
PRIOR_UNITS = (0.25, 4.0)
MAX_CROSSED_LEVELS = 10_000


def count_levels(values: Covariate) -> int:
    return len(np.unique(values.codes)) if isinstance(values, Labels) else 0


def has_many_levels(values: Covariate) -> bool:
    return count_levels(values) > MANY_LEVELS


def has_small_levels(values: Covariate, is_only_category: bool) -> bool:
    """Such a level's indicator would differ so much from fold to fold as to put its units out of order."""
    levels = count_levels(values)
    if levels >= FEW_LEVELS:
        return len(values) <= SMALL_LEVEL_UNITS * levels
    # The means of few levels are trusted as they are, which would count twice what two categories share.
    return is_only_category and levels > 2 and len(values) <= TINY_LEVEL_UNITS * levels


def weight_per_trial(unit_trials: Any, correlation: Any) -> Any:
    """A unit counts as n(m + 1)/(n + m) trials, where the correlation is 1/(m + 1). Needs n ≥ 1."""
    return 1 / (1 + (unit_trials - 1) * correlation)


def case_weights(rows: Batch, correlations: Array) -> Array:
    return rows.trials * weight_per_trial(np.maximum(rows.unit_counts[1], 1), correlations[:, None])


def outside(by_fold: Array, own: Array, held_out: int | None = None) -> Array:
    """Each case's sums over the folds other than its own and the held-out one."""
    fold = np.arange(by_fold.shape[2])[:, None]
    return np.einsum("asfn,fn->asn", by_fold, (fold != own) & (fold != held_out))


@dataclass(frozen=True)
class TargetEncoding:
    covariates: tuple[int, ...]
    priors: Array  # the mean rate of each model's training folds, by arm
    unit_weights: Array  # an average unit's weight in each arm
    logits: bool
    detailed: bool = False  # with a second mean, and the level's own weight
    correlations: Array | None = None  # by arm, which set the units' weights
    shows_weights: bool = True  # where traffic follows clicks, the others' weight tells of a unit's own luck

    @property
    def width(self) -> int:
        return len(self.covariates) * len(self.priors) * (3 if self.detailed else 1)

    def mean_columns(self, covariate: int) -> list[int]:
        """Where a covariate's shrunken means lie among the columns, for one arm."""
        first = self.covariates.index(covariate) * (3 if self.detailed else 1)
        return list(range(first, first + 1 + self.detailed))

    def columns(self, sums: Mapping[int, Array], model: Array) -> Array:
        """All are zero for an unseen level."""
        columns = [np.zeros((0, len(model)))]
        for level in (sums[index] for index in self.covariates):
            columns += [self.effect(level, model, units) for units in PRIOR_UNITS[: 1 + self.detailed]]
            if self.detailed:
                columns.append(np.log1p(divide(level[:, 0], self.unit_weights[:, None])) * self.shows_weights)
        return np.concatenate(columns)

    def effect(self, sums: Array, model: Array, prior_units: float) -> Array:
        """How far each case's shrunken mean lies from the prior."""
        prior, strength = self.priors[:, model], prior_units * self.unit_weights[:, None]
        return self._scaled(
            divide(sums[:, 1] + strength * prior, sums[:, 0] + strength, prior)
        ) - self._scaled(prior)

    def _scaled(self, rate: Array) -> Array:
        return logit(np.clip(rate, 1e-15, 1 - 1e-15)) if self.logits else rate


@dataclass(frozen=True)
class Crossing:
    """What the other many-level covariates add to each level's mean, as hard skills lower a student's.

    With it a learner can take that out again. It is measured on the training sample.
    """

    covariate: int
    levels: tuple[Level, ...]
    effects: Array  # by arm, model and level; the last, for any other level, is zero

    @classmethod
    def all_of(cls, means: TargetEncoding, sample: Batch, weights: Array) -> tuple["Crossing", ...]:
        by_model = []
        for held_out in range(means.priors.shape[1]):
            model, weight = np.full(len(sample), held_out), weights * (sample.fold != held_out)
            effects = {
                index: means.effect(
                    outside(sample.level_folds[index], sample.fold, held_out), model, PRIOR_UNITS[1]
                )
                for index in means.covariates
            }
            by_model.append(
                {
                    index: [*(weight * (sum(effects.values()) - own)), *weight]
                    for index, own in effects.items()
                }
            )
        return tuple(
            cls._of(index, sample, [terms[index] for terms in by_model], means) for index in means.covariates
        )

    @classmethod
    def _of(cls, index: int, sample: Batch, terms: list[list[Array]], means: TargetEncoding) -> "Crossing":
        labels = sample.covariates[index]
        assert isinstance(labels, Labels)
        present = labels.present()
        cases = np.bincount(labels.positions(numbered(present)))
        levels = tuple(
            present[at] for at in np.argsort(-cases, kind="stable")[:MAX_CROSSED_LEVELS] if cases[at] > 1
        )
        position = labels.positions(numbered(levels))
        sums = np.array([sum_by(position, columns, len(levels) + 1).T for columns in terms])
        effect, weight = np.split(sums.swapaxes(0, 1), 2)
        effects = divide(effect, weight + PRIOR_UNITS[1] * means.unit_weights[:, None, None])
        effects[..., -1] = 0.0
        return cls(index, levels, effects)

    @cached_property
    def _positions(self) -> dict[Level, int]:
        return numbered(self.levels)

    def columns(self, rows: Batch) -> Array:
        labels = rows.covariates[self.covariate]
        assert isinstance(labels, Labels)
        return self.effects[:, rows.fold, labels.positions(self._positions)]
