"""What a unit's size says of its rate, for a unit without trials and for another length of window.

A fit learns that from the sizes of one window. A unit without trials is no tiny unit, but one whose size is
unknown. And in a window of another length, every size stands for a larger or smaller one of the fit's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.features import knot_shares
from binshrink_spark.learning.learner import Learner, with_odds_ratio
from binshrink_spark.learning.shared_levels import RIVALS_PREDICTION
from binshrink_spark.learning.sizes import FIRST_TRIALS, log_sizes
from binshrink_spark.learning.table import Batch

# Names in `Batch.extra`: what the prior adds to the unit's log size, and to the variance of its log odds.
SIZE_SHIFT, SIZE_VARIANCE = "size_shift", "size_variance"
CURVE_KNOTS = 25
UNITS_TO_COMPARE = 100  # fewer new units cannot show how their window compares with the fit's
SHIFTS, FINE_SHIFTS = np.log(2) * np.arange(-10, 11), np.log(2) * np.arange(-7, 8) / 12
CLEAR_GAIN = 4.0  # in the log-likelihood


@dataclass(frozen=True)
class SizeCurve:
    """What a learner adds to the log odds of a unit of typical size. The arms' log sizes are averaged."""

    of_first_period: bool  # or else of all the trials
    knots: Array
    log_odds: Array  # by arm and knot
    of_late_start: Array  # by arm
    of_unknown: Array  # by arm: what gives the mean rate over units of all sizes
    variance: float  # of the log odds, over those units

    @classmethod
    def of(cls, learner: Learner, units: Batch, weights: Array, cases: Batch) -> "SizeCurve | None":
        """The partial dependence over some `cases`. `units` give the sizes."""
        typical, sizes = learner.features.typical_sizes, log_sizes(units)
        known = sizes.mean(axis=0)[units.trials.any(axis=0) & ~np.isnan(sizes[0])]
        if typical is None or not len(known):
            return None

        def mean_log_odds(size: float) -> Array:
            return learner.at_sizes(typical - typical.mean() + size).mean_log_odds(cases)

        knots = np.unique(np.quantile(known, knot_shares(CURVE_KNOTS)))
        base, late, *along = map(mean_log_odds, [typical.mean(), np.nan, *knots])
        curve = cls(FIRST_TRIALS in units.extra, knots, (np.array(along) - base).T, late - base, base, 0.0)
        # Many of a window's smallest units are at the end of their run, and say little of a new one.
        expected = units.trials.sum(axis=0) * (expit(base) * expit(-base)).mean()
        added, evidence = curve.at(sizes), weights * expected / (expected + 1)
        mean_rate = np.average(expit(base[:, None] + added), axis=1, weights=evidence)
        variance = np.cov(added.mean(axis=0), aweights=weights * (expected > 0), ddof=0)
        return replace(
            curve, of_unknown=logit(mean_rate.clip(1e-12, 1 - 1e-12)) - base, variance=float(variance)
        )

    def at(self, sizes: Array) -> Array:
        size = sizes.mean(axis=0)
        found = np.array([np.interp(size, self.knots, arm) for arm in self.log_odds])
        return np.where(np.isnan(size), self.of_late_start[:, None], found)


@dataclass(frozen=True)
class SizeEffect:
    """A shift makes log sizes comparable with the fit's. Where it is None, no size counts as known."""

    typical: float  # the log of a unit's trials
    curve: SizeCurve | None = None
    is_predicted: bool = True  # whether the learner has seen the sizes, as it has in the fit
    curve_shift: float | None = 0.0
    prior_shift: float | None = 0.0

    def applied(self, rows: Batch) -> Batch:
        trials, curve = rows.trials.sum(axis=0), self.curve
        known = (trials > 0) & (self.prior_shift is not None)
        shift = np.where(known, self.prior_shift or 0.0, self.typical - np.log(np.maximum(trials, 1)))
        rows = replace(rows, extra={**rows.extra, SIZE_SHIFT: shift})
        if curve is None or rows.prediction is None:
            return rows
        is_given = FIRST_TRIALS in rows.extra or not curve.of_first_period
        known = (trials > 0) & (is_given and self.curve_shift is not None)
        sizes = log_sizes(rows) + (self.curve_shift or 0.0)
        unknown = ~known | np.isnan(sizes[0])  # a late start has a mean of its own, but shows no size
        if self.is_predicted and not unknown.any():
            return rows
        of_known = 0.0 if self.is_predicted else curve.at(sizes)
        odds_ratio = np.exp(np.where(known, of_known, curve.of_unknown[:, None]))
        extra = {**rows.extra, SIZE_VARIANCE: curve.variance * unknown}
        if RIVALS_PREDICTION in extra:
            extra[RIVALS_PREDICTION] = with_odds_ratio(extra[RIVALS_PREDICTION], odds_ratio[0])
        return replace(rows, prediction=with_odds_ratio(rows.prediction, odds_ratio), extra=extra)


def likeliest_shift(log_likelihood: Callable[[float | None], float]) -> float | None:
    """No shift, unless another is clearly likelier. Sizes that clearly mislead count as unknown."""
    near = max(SHIFTS.tolist(), key=log_likelihood)
    shifts = [0.0, None, *(near + FINE_SHIFTS).tolist()]
    return max(shifts, key=lambda shift: log_likelihood(shift) + CLEAR_GAIN * (shift == 0))
