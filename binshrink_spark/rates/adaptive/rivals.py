"""Rivals' posteriors given the level that they share, under which they are independent.

The ordinary prior describes a unit's own deviation and its level's error together. Where successes are few,
that sum has another shape than either part, so the own deviation gets a prior of its own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.shared_levels import (
    LEVERAGE,
    MARGIN,
    RIVALS_LEVERAGE,
    RIVALS_PREDICTION,
    leverage_of,
    odds_of,
)
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.adaptive.mixture import Components, LevelVariance, shares
from binshrink_spark.rates.adaptive.posterior import RateLikelihood, RatePosterior
from binshrink_spark.rates.adaptive.prior import TYPICAL_SPREAD, PriorSample

NODES, NODE_WEIGHTS = np.sqrt([0, 3, 3]) * [1, -1, 1], np.array([4, 1, 1]) / 6  # of Gauss and Hermite
MAX_NORMAL_SHARE = 0.7  # three nodes cannot stand for more of the variance


@dataclass(frozen=True)
class TwoLevelLikelihood(RateLikelihood):
    """A share of the prior's variance is a normal error in the location, which is integrated out."""

    normal_share: Array

    def __call__(self, location: Array, log_spread: Array) -> Components:
        sd = np.sqrt(self.normal_share) * np.exp(log_spread)
        rate = expit(location)
        drift = (0.5 - rate) * sd**2  # by which such an error would raise the mean
        steps = NODES[:, None, None] * sd - drift
        fit, by_location, by_spread = super().__call__(
            location + steps, log_spread + np.log1p(-self.normal_share) / 2
        )
        weights, total = shares(fit + np.log(NODE_WEIGHTS)[:, None, None])
        by_spread = by_spread + by_location * (steps - drift)
        by_location = by_location * (1 + rate * (1 - rate) * sd**2)
        return Components(total, (weights * by_location).sum(axis=0), (weights * by_spread).sum(axis=0))


def for_own_deviation(sample: PriorSample, prediction: Array) -> PriorSample:
    """The sample for that prior. Its leverages lack the margin that keeps the estimates in order."""
    rows, rate = sample.rows, prediction[0]
    leverage = leverage_of(odds_of(rows.extra[LEVERAGE]) / MARGIN)
    level = LevelVariance.of(leverage, np.maximum(rows.size, 1) * rate * (1 - rate))
    # A rough spread will do, since the share sets only the shape of the sum and not its variance.
    share = 1 - TYPICAL_SPREAD**2 / (level.factor * TYPICAL_SPREAD**2 + level.added)
    return replace(
        sample,
        rows=replace(rows, extra={**rows.extra, LEVERAGE: leverage}),
        compares=False,
        likelihood=partial(TwoLevelLikelihood, normal_share=np.minimum(share, MAX_NORMAL_SHARE)),
    )


def given_level(rows: Batch) -> Batch:
    """The rows with the prediction and the leverage that they would have if the level were known."""
    if RIVALS_PREDICTION not in rows.extra:
        return rows
    whole, of_rivals = odds_of(rows.extra[LEVERAGE]) / MARGIN, odds_of(rows.extra[RIVALS_LEVERAGE])
    extra = {**rows.extra, LEVERAGE: leverage_of((whole - of_rivals) / (1 + of_rivals))}
    return replace(rows, prediction=rows.extra[RIVALS_PREDICTION][None], extra=extra)


def shared_sd(rows: Batch, posterior: RatePosterior) -> Array:
    """How far the level's error moves a unit's posterior mean.

    With the raw rate's variance s² and weight w, the level has the variance h·s²/(1 − w), of which the mean
    follows the share (1 − w)². The posterior's own variance is w·s².
    """
    noise = posterior.mean * (1 - posterior.mean) / np.maximum(posterior.counts.trials, 1)
    return np.sqrt(rows.extra.get(RIVALS_LEVERAGE, 0.0) * np.maximum(noise - posterior.variance, 0.0))
