"""Beta-binomial regression: a beta prior whose mean follows the prediction, fitted by maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit, logit, xlogy

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.gamma import log_rising

# A prediction of 0 or 1 has no logit, so each is kept within this distance of the pooled rate's.
LOGIT_REACH = 8.0
LOG_CONCENTRATIONS = np.arange(-8.0, 27.0, 2)
START_UNITS = 2000


@dataclass(frozen=True)
class BetaRegression:
    """The logit of the mean is linear in that of the prediction, and log(α + β) in both that and log n."""

    low: Array  # of each feature in the fit, beyond which it is not followed
    high: Array
    coefficients: Array  # two for the mean, then three for the concentration

    @classmethod
    def fit(cls, successes: Array, trials: Array, prediction: Array) -> "BetaRegression":
        from scipy.optimize import minimize

        pooled = logit((successes.sum() + 0.5) / (trials.sum() + 1))
        reach = np.array([[pooled - LOGIT_REACH, 0], [pooled + LOGIT_REACH, np.inf]])
        seen = _features(trials, prediction).clip(*reach)
        low, high = seen.min(axis=0), seen.max(axis=0)
        design = _design(seen, low, high)
        # The likelihood is flat at high concentrations, so the search must start near its peak.
        means = [(pooled, 0), ((low[0] + high[0]) / 2, (high[0] - low[0]) / 2)]
        starts = (np.array([*mean, size, 0, 0]) for mean in means for size in LOG_CONCENTRATIONS)
        few = [values[:: 1 + len(trials) // START_UNITS] for values in (design, successes, trials)]
        start = min(starts, key=lambda point: _deviance(point, *few)[0])
        best = minimize(_deviance, start, (design, successes, trials), "L-BFGS-B", True, tol=1e-12)
        return cls(low, high, best.x)

    def __call__(self, successes: Array, trials: Array, prediction: Array) -> Array:
        a, b = _shapes(_design(_features(trials, prediction), self.low, self.high), self.coefficients)
        return (successes + a) / (trials + a + b)


def _deviance(coefficients: Array, design: Array, successes: Array, trials: Array) -> tuple[float, Array]:
    """Half the deviance, and its gradient. Unlike the log-likelihood, it stays small at huge counts."""
    a, b = _shapes(design, coefficients)
    parts = (a, successes), (b, trials - successes), (a + b, trials)
    hit, miss, both = (xlogy(count, count / trials) - log_rising(shape, count) for shape, count in parts)
    by_a, by_b, by_both = (-shape * _digamma_rise(shape, count) for shape, count in parts)
    by_mean, by_concentration = (b * by_a - a * by_b) / (a + b), by_a + by_b - by_both
    return (hit + miss - both).sum(), np.r_[by_mean @ design[:, :2], by_concentration @ design]


def _digamma_rise(x: Array, count: Array) -> Array:
    """ψ(x + count) − ψ(x). For a large x that difference is rounding error, which misleads the search."""
    return np.where(x > 1e4, np.log1p(count / np.maximum(x - 0.5, 1)), digamma(x + count) - digamma(x))


def _features(trials: Array, prediction: Array) -> Array:
    return np.c_[logit(prediction.clip(0, 1)), np.log(np.maximum(trials, 1))]


def _design(features: Array, low: Array, high: Array) -> Array:
    """An intercept, and each feature from −1 to 1; 0 for one that varies only by rounding."""
    width = np.where(high - low > 1e-9, high - low, 0)
    return np.c_[np.ones(len(features)), divide(2 * features.clip(low, high) - low - high, width)]


def _shapes(design: Array, coefficients: Array) -> tuple[Array, Array]:
    score = (design[:, :2] @ coefficients[:2]).clip(-40, 40)
    concentration = np.exp((design @ coefficients[2:]).clip(*LOG_CONCENTRATIONS[[0, -1]]))
    return concentration * expit(score), concentration * expit(-score)
