"""The intraclass correlation 1/(m + 1) of a beta-binomial model, which caps a unit's weight."""

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.levels import weight_per_trial
from binshrink_spark.learning.table import Batch, raw_variance

STEPS = 6


def unit_shares(sample: Batch, sample_weight: Array) -> Array:
    """How many units each case stands for."""
    return divide(sample.trials, sample.unit_counts[1]) * sample_weight


def overall_correlations(sample: Batch, sample_weight: Array) -> Array:
    """By arm, from unweighted moments about the mean of all units."""
    successes, trials = sample.unit_counts
    share = unit_shares(sample, sample_weight) * (trials >= 2)
    share = divide(share, share.sum(axis=1, keepdims=True))
    rates = divide(successes, trials)
    mean = (share * rates).sum(axis=1)
    excess = (rates - mean[:, None]) ** 2 - np.nan_to_num(raw_variance(successes, trials))
    return np.clip(divide((share * excess).sum(axis=1), mean * (1 - mean)), 0.0, 1.0)


def within_level_correlation(sample: Batch, sample_weight: Array, labels: Labels, overall: float) -> float:
    """For one arm, from weighted moments about each level's mean.

    Where the units of a level are alike, a large one says far more of the level than `overall` allows.
    The result is raised by about a standard error, so that a few levels leave `overall` nearly as it is.
    """
    units = np.flatnonzero(sample.unit_counts[1][0] >= 2)
    units = units[np.unique(sample.unit_hash[units], return_index=True)[1]]
    (successes, trials), level = (counts[0, units] for counts in sample.unit_counts), labels.codes[units]
    rates, noise = successes / trials, raw_variance(successes, trials)

    def of_level(values: Array) -> Array:
        return np.bincount(level, values)[level]

    found, freedom = overall, len(level) - len(np.unique(level))
    for _ in range(STEPS if freedom else 0):
        weight = trials * weight_per_trial(trials, found)
        share = sample_weight[units] * weight / of_level(sample_weight[units] * weight)
        mean = of_level(share * rates)
        # What a variance of each unit's rate adds to the expected square of its distance from that mean.
        of_noise, of_spread = (
            variance * (1 - 2 * share) + of_level(share**2 * variance)
            for variance in (noise, mean * (1 - mean))
        )
        precision = sample_weight[units] * weight**2
        moments = divide(precision @ ((rates - mean) ** 2 - of_noise), precision @ of_spread, overall)
        found = min(max(float(moments), 0.0) + overall / np.sqrt(freedom), overall)
    return found
