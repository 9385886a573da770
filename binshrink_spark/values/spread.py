"""How the log of a unit's mean amount scatters round its prediction.

One part is the unit's own log μ, which is normal. The other is the noise of its few orders, which is a
mixture of two normals, so that it can be as skewed as the amounts are. A few units are unusual, and lie
anywhere, as a campaign does whose conversions are leads with a token value.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from binshrink_spark.base.arrays import Array

# A weak normal prior for the fields of `ValueSpread`, which settles what few or equal units leave open.
PRIOR_MEANS = np.array([-2.0, -0.7, 0.85, -2.0, 1.0, 1.0])
PRIOR_SDS = np.array([2.0, 2.0, 0.1, 0.7, 1.0, 0.7])
BOUNDS = (-16.0, 4.0), (-16.0, 4.0), (0.5, 1.1), (-5.0, 0.0), (-4.0, 4.0), (0.0, 3.0)
MAX_BIAS = 1.5  # that of a lognormal order whose log has a standard deviation of 1.7
# The share of unusual units, and their variance. A unit needs about so many successes to show that it is one.
UNUSUAL_SHARE, UNUSUAL_VARIANCE, UNUSUAL_SUCCESSES = 1e-3, 9.0, 30


class Explanations(NamedTuple):
    """A row for each component of the noise, and a last one for the unit's being unusual."""

    chances: Array
    shifts: Array  # the mean of log μ, less the prediction
    variances: Array
    prior_weights: Array


@dataclass(frozen=True)
class ValueSpread:
    log_between: float  # of τ², the variance of log μ round the prediction
    log_within: float  # of s², the variance of the noise's main component, for one success
    decay: float  # s² falls as the successes to this power, which is below 1 where amounts have a heavy tail
    tail_log_odds: float  # of the noise's other component
    tail_shift: float  # of its mean, as a multiple of s
    tail_log_variance: float  # of its variance over s²
    ratio_variance: float = 0.0  # of log(τ²/s²), given the data

    @classmethod
    def first_guess(cls) -> "ValueSpread":
        return cls(*PRIOR_MEANS.tolist())

    @property
    def between(self) -> float:
        return float(np.exp(self.log_between))

    def components(self, successes: Array) -> tuple[Array, Array, Array]:
        """The noise's weights, means and variances. Its mean is 0. Part of a success is still one order."""
        tail, variance = (
            expit(self.tail_log_odds),
            np.exp(self.log_within) * np.maximum(successes, 1) ** -self.decay,
        )
        means = np.array([[-tail], [1 - tail]]) * self.tail_shift * np.sqrt(variance)
        return np.array([[1 - tail], [tail]]), means, np.exp([[0.0], [self.tail_log_variance]]) * variance

    def noise(self, successes: Array) -> Array:
        """Its variance."""
        weights, means, variances = self.components(np.ones(1))
        return (weights * (means**2 + variances)).sum() * np.maximum(successes, 1) ** -self.decay

    def bias(self, successes: Array) -> Array:
        """By how much the log of a mean amount falls short of log μ, although the mean itself does not."""
        weights, means, variances = self.components(successes)
        most = MAX_BIAS * np.maximum(successes, 1) ** -self.decay
        return np.minimum(np.logaddexp(*(np.log(weights) + means + variances / 2)), most)

    def posterior(self, residuals: Array, successes: Array, kept: Array) -> Explanations:
        """A residual counts with the share `kept` of its precision."""
        weights, means, noises = self.components(successes)
        means, noises = np.vstack([means, np.zeros(len(kept))]), np.vstack([noises, self.noise(successes)])
        between = np.array([[self.between], [self.between], [UNUSUAL_VARIANCE]])
        precision = kept / (noises + kept * between)
        logs = -(kept * np.log(noises + between) + precision * (residuals - means) ** 2) / 2
        logs[:2] += np.log(weights)
        logs[2] += _unusual_log_weight(successes * kept)
        own = between * precision
        # Morris's correction, for a weight that is itself uncertain.
        doubt = own * (1 - own) * self.ratio_variance
        variances = (1 - own) * (between + own * doubt / (1 + doubt) * ((residuals - means) ** 2 + between))
        return Explanations(softmax(logs, axis=0), own * (residuals - means), variances, 1 - own)

    def refitted(self, residuals: Array, successes: Array, weights: Array, is_last: bool) -> "ValueSpread":
        """The likeliest, searched for from this one.

        In the last round, the two standard deviations are their posterior means. Few units, or only large
        ones, leave them open, and the likeliest would then make the intervals too narrow.
        """
        from scipy.optimize import minimize  # slow to import, and workers never fit

        logs = np.log(np.maximum(successes, 1))
        unusual = (
            _unusual_log_weight(successes) - (np.log(UNUSUAL_VARIANCE) + residuals**2 / UNUSUAL_VARIANCE) / 2
        )

        def loss(point: Array) -> tuple[float, Array]:
            spread, offset = ValueSpread(*point), (point - PRIOR_MEANS) / PRIOR_SDS
            shares, means, noises = spread.components(successes)
            tail, variances, sd = shares[1, 0], noises + spread.between, np.sqrt(noises[0])
            scores = (residuals - means) / variances
            each = np.log(shares) - (np.log(variances) + scores**2 * variances) / 2
            likelihood = np.logaddexp(np.logaddexp(*each), unusual)
            chances = weights * np.exp(each - likelihood)
            by_mean, by_variance = chances * scores, chances * (scores**2 - 1 / variances) / 2
            by_scale, (main, other) = (by_variance * noises + by_mean * means / 2).sum(axis=0), by_mean @ sd
            slopes = [
                by_variance.sum() * spread.between,
                by_scale.sum(),
                -by_scale @ logs,
                chances[1].sum()
                - tail * chances.sum()
                - (main + other) * spread.tail_shift * tail * (1 - tail),
                other - tail * (main + other),
                by_variance[1] @ noises[1],
            ]
            return offset @ offset / 2 - weights @ likelihood, offset / PRIOR_SDS - slopes

        # In these units the search needs few steps, whatever the number of residuals.
        scale = PRIOR_SDS.clip(max=0.5) * 4 / np.sqrt(weights.sum() + 4)

        def scaled(point: Array) -> tuple[float, Array]:
            value, slopes = loss(point * scale)
            return value, slopes * scale

        bounds, settings = np.array(BOUNDS) / scale[:, None], {"ftol": 1e-14, "gtol": 1e-6, "maxcor": 30}
        found = minimize(
            scaled,
            astuple(self)[: len(scale)] / scale,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=settings,
        )
        best = found.x * scale
        return ValueSpread(*(_averaged(loss, best) if is_last else best).tolist())


def _averaged(loss: Callable[[Array], tuple[float, Array]], best: Array) -> Array:
    """Over a grid of both log variances, since units of one size show only their sum."""
    steps = PRIOR_SDS[:2] * np.array(list(product(np.linspace(-2.5, 2.5, 11), repeat=2)))
    chances = softmax([-loss(np.r_[best[:2] + step, best[2:]])[0] for step in steps])
    ratio_variance = np.cov(steps[:, 0] - steps[:, 1], aweights=chances, ddof=0)
    return np.r_[best[:2] + 2 * np.log(chances @ np.exp(steps / 2)), best[2:], ratio_variance]


def _unusual_log_weight(successes: Array) -> Array:
    return np.log(UNUSUAL_SHARE * (successes / (successes + UNUSUAL_SUCCESSES)) ** 2 + 1e-300)
