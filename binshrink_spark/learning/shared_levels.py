"""Units that share a level, such as the arms of one test, and how to keep them in the order of their counts.

If each arm is predicted from its rivals in other folds, a good arm raises their predictions and not its own,
and can end up below them. Three things prevent that:

1. A unit's level sums leave out only the unit itself, so that all rivals see each other.
2. The unit's leverage h says how far its own rate would move such a prediction. The prior is widened by the
   level's remaining variance that h implies, which gives the unit that weight back. To first order, this is
   the posterior of a two-level model, and the prediction is still free of the unit's own successes.
3. Where levels are small, whole levels are dealt into the learner's folds, so that rivals share one model.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.learning.levels import PRIOR_UNITS, TargetEncoding, count_levels, weight_per_trial
from binshrink_spark.learning.table import Batch, exposure, labels_of

# Names in `Batch.extra`. The last two are for rivals: the leverage through the levels that they share, and
# the prediction from all the counts of those levels, the unit's own included.
LEVERAGE, RIVALS_LEVERAGE, RIVALS_PREDICTION = "leverage", "shared_leverage", "shared_prediction"
LEVEL_FOLD = "level_fold"  # likewise, where the engine has applied `LevelFolds`
# With the exact leverage, rivals whose true rates barely differ would tie, and rounding would order them.
MARGIN = 1.2
MAX_LEVERAGE = 0.95
LARGE_LEVEL = 100  # units; a model that was trained without so large a level might have seen none like it
SALTS = 20


@dataclass(frozen=True)
class LevelFolds:
    """Folds by a hash of one covariate's level."""

    covariate: int
    folds: int
    salt: int

    @classmethod
    def choose(
        cls, sample: Batch, inner: int, unit_weight: float, folds: int, seed: int
    ) -> "LevelFolds | None":
        """By the `innermost` covariate, if its levels are small."""
        if sample.level_folds[inner][0, 0].sum(axis=0).max() >= LARGE_LEVEL * unit_weight:
            return None
        # A handful of levels could all fall into one fold, and leave nothing to train on.
        some = labels_of(sample, inner).present()[: 2 * folds]
        choices = (cls(inner, folds, seed * SALTS + salt) for salt in range(SALTS))
        return max(choices, key=lambda choice: len(set(map(choice._fold, some))))

    def of(self, rows: Batch) -> Array:
        if LEVEL_FOLD in rows.extra:
            return rows.extra[LEVEL_FOLD].astype(np.intp)
        labels = labels_of(rows, self.covariate)
        present, position = np.unique(labels.codes, return_inverse=True)
        return np.array([self._fold(labels.levels[code]) for code in present], np.intp)[position]

    def _fold(self, level: str | None) -> int:
        return zlib.crc32(f"{self.salt}:{level}".encode(errors="replace")) % self.folds


@dataclass(frozen=True)
class SharedLevels:
    """For one arm only."""

    covariates: tuple[int, ...]  # the target-encoded covariates that have one value in each unit
    slopes: Array  # of the prediction in each shrunken mean: by model, covariate and mean
    with_own: tuple[int, ...]  # those whose level sums hold the unit's own counts
    rivals: tuple[int, ...] = ()  # the group of rivals, then the other covariates that rivals share

    def without_own(self, rows: Batch, encoding: TargetEncoding, but: tuple[int, ...] = ()) -> Batch:
        successes, trials = rows.unit_counts
        trials = trials if rows.offset is None else exposure(successes, trials, np.exp(rows.offset))
        own = np.stack([trials, successes], axis=1) * _per_trial(rows, encoding)
        rest = {
            index: np.maximum(rows.level_rest[index] - own, 0.0)
            for index in self.with_own
            if index not in but
        }
        return replace(rows, level_rest={**rows.level_rest, **rest})

    def leverages(self, rows: Batch, encoding: TargetEncoding, prediction: Array) -> dict[str, Array]:
        """For rows that are `without_own`. A unit without trials counts as one with a single trial."""
        per_trial = _per_trial(rows, encoding)
        weight, prior = np.maximum(rows.unit_counts[1][0], 1) * per_trial, encoding.priors[0].take(rows.fold)
        information, pulls = np.maximum(rows.unit_counts[1][0], 1) * prediction * (1 - prediction), {}
        for place, index in enumerate(self.covariates):
            (others, their_successes), pull = rows.level_rest[index][0], np.zeros(len(rows))
            for slopes, units in zip(self.slopes[:, place].T, PRIOR_UNITS, strict=False):
                strength = units * encoding.unit_weights[0]
                # How far one unit of this size moves the mean, as its rate changes. A unit that outweighs
                # its level often differs from it, unless they are rivals, and then gets no more leverage.
                step = weight / ((others if self.rivals else np.maximum(others, weight)) + strength)
                if encoding.logits:
                    # The logit's slope halfway to one more success, which is finite in a level with none.
                    mean = (their_successes + strength * prior + per_trial / 2) / (
                        others + strength + per_trial
                    )
                    step *= divide(prediction * (1 - prediction), mean * (1 - mean))
                pull += slopes.take(rows.fold) * step
            if encoding.logits:
                # One success raises the odds by the factor exp(pull/information), which a rival's own
                # success must match. Where successes are few, that is well above its first-order part.
                pull = information * np.expm1(divide(pull, information))
            pulls[index] = pull
        of_rivals = sum((pulls[index] for index in self.rivals), np.zeros(len(rows)))
        return {LEVERAGE: leverage_of(MARGIN * sum(pulls.values())), RIVALS_LEVERAGE: leverage_of(of_rivals)}

    def for_new_data(self) -> "SharedLevels":
        """New units are in no stored sums. Only the sums of their own groups of rivals are formed anew."""
        return replace(self, slopes=self.slopes[-1:], with_own=self.rivals[:1])


def innermost(sample: Batch, shared: tuple[int, ...], encoded: tuple[int, ...]) -> int | None:
    """The shared covariate with the most levels, if it is nested in all the encoded ones."""
    inner = max(shared, key=lambda index: count_levels(sample.covariates[index]), default=None)
    return inner if inner is not None and all(is_nested(sample, inner, outer) for outer in encoded) else None


def is_nested(sample: Batch, inner: int, outer: int) -> bool:
    """Whether each level of one covariate lies within a single level of the other."""
    within, around = (labels_of(sample, index).codes.astype(np.int64) for index in (inner, outer))
    return len(np.unique(within * (around.max() + 1) + around)) == len(np.unique(within))


def leverage_of(odds: Array | float) -> Array:
    odds = np.maximum(odds, 0.0)
    return np.minimum(odds / (1 + odds), MAX_LEVERAGE)


def odds_of(leverage: Array) -> Array:
    return leverage / (1 - leverage)


def _per_trial(rows: Batch, encoding: TargetEncoding) -> Array:
    assert encoding.correlations is not None
    return weight_per_trial(np.maximum(rows.unit_counts[1][0], 1), encoding.correlations[0])
