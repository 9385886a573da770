"""What new units achieve in their first period, which may be far from what the others do now.

A model learns that only from many new units. Its forecast for one is therefore corrected by its misses on the
new units so far and, as far as those are few, by its misses on the present units when their past is hidden.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.changepoints import USUAL_SPREAD
from binshrink_spark.forecasting.panel.cases import Cases

# Before the data: the chance that new units differ from the others, and the variance of that difference.
DIFFERENT, DIFFERENCE = 0.5, 1.0
PRIOR_UNITS = 4  # the weight of the spread that is assumed before the data
# The common rate also falls as the older units wear out, so new units that differ may not follow its moves.
# This is the share of them that they do not follow, before the data, and the variance of that share.
UNFOLLOWED, UNFOLLOWED_VARIANCE = 1.0, 0.25
STEPS = 15
PAST = ("decayed_counts", "same_phase", "spans", "traffic", "first_trials", "age", "past_age", "idle")


def as_if_new(cases: Cases) -> Cases:
    return replace(cases, **{name: np.zeros_like(getattr(cases, name)) for name in PAST})


@dataclass(frozen=True, eq=False)
class Misses:
    """Some units' counts, and the log odds that a model gives them as new units."""

    successes: Array
    trials: Array
    weights: Array
    log_odds: Array
    moves: Array  # of the common log odds, since each case


@dataclass(frozen=True)
class NewUnits:
    offset: float = 0.0  # to add to the log odds
    error: float = 0.0  # the variance of that offset
    spread: float = USUAL_SPREAD**2  # the variance among the units

    @classmethod
    def fit(cls, present: Misses, new: Misses) -> "NewUnits":
        alike = cls(error=DIFFERENCE)._updated(present)
        wide = replace(alike, error=alike.error + DIFFERENCE)
        other = wide._updated(new)
        # The same likelihood, under the narrower prior.
        error = 1 / (1 / other.error - 1 / wide.error + 1 / alike.error)
        same = cls(alike.offset + (other.offset - alike.offset) * error / other.error, error)
        # The evidence for a prior is its ratio to its posterior, at any one point.
        for_other, for_same = (
            prior._log_density(alike.offset) - posterior._log_density(alike.offset)
            for prior, posterior in ((wide, other), (alike, same))
        )
        chance, gap = expit(logit(DIFFERENT) + for_other - for_same), other.offset - same.offset
        error += chance * (other.error - error + (1 - chance) * gap**2)
        # A spread that few units have shown is uncertain, which widens the tails as in Student's t.
        spread = other.spread * (1 + 2 / (PRIOR_UNITS + len(new.trials)))
        return cls(float(same.offset + chance * gap), float(error), spread)

    def _log_density(self, offset: float) -> float:
        return float(-((offset - self.offset) ** 2 / self.error + np.log(self.error)) / 2)

    def _updated(self, misses: Misses) -> "NewUnits":
        """By quasi-likelihood for the offset and by moments for the spread, with this one as the prior."""
        prior, precision = (
            np.array([self.offset, UNFOLLOWED]),
            1 / np.array([self.error, UNFOLLOWED_VARIANCE]),
        )
        columns, found, spread = np.array([np.ones_like(misses.moves), misses.moves]), prior, self.spread
        # Scaled to the number of equal weights that would tell as much.
        weights = misses.weights * misses.weights.sum() / (misses.weights @ misses.weights + EDGE)
        for _ in range(STEPS):
            rate = expit(misses.log_odds + found @ columns).clip(EDGE, 1 - EDGE)
            residual, information = misses.successes - misses.trials * rate, misses.trials * rate * (1 - rate)
            pairs = (misses.trials - 1).clip(0) * rate * (1 - rate)
            damping = 1 / (1 + pairs * spread)
            weighted = columns * weights * damping
            covariance = np.linalg.inv((weighted * information) @ columns.T + np.diag(precision))
            found = found + (covariance @ (weighted @ residual - precision * (found - prior))).clip(-1, 1)
            parts = weights * (damping * spread) ** 2
            excess = parts @ (residual**2 - information) + PRIOR_UNITS * self.spread
            spread = np.clip(excess / (parts @ (information * pairs) + PRIOR_UNITS), 1e-4, 4)
        return NewUnits(float(found[0]), float(covariance[0, 0]), float(spread))

    def head_start(self, cases: Cases) -> Array:
        """The part of the offset that a unit with a past still has. It fades with the log of the age."""
        youth = 1 - np.log1p(cases.age) / np.log1p(cases.elapsed.clip(1))
        return self.offset * youth.clip(0) * (cases.idle > 0)

    def __call__(self, rate: Array) -> tuple[Array, float]:
        """The corrected rates, and the variance of their log odds."""
        return expit(logit(rate) + self.offset).clip(EDGE, 1 - EDGE), self.error + self.spread
