"""Binomial counts with extra noise.

A count whose binomial variance is v has the variance v + dispersion * v² in all. The dispersion is thus about
the variance of the log odds from one period to the next.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import betaln, rel_entr

from binshrink_spark.base.arrays import Array, divide

EDGE = 1e-9  # no rate is nearer to 0 or 1
DISPERSIONS = (1e-6, 10.0)
OUTLIER = stats.chi2.isf(0.01, 1)
CAPPED_MEAN = stats.chi2.cdf(OUTLIER, 3) + 0.01 * OUTLIER  # of a chi-squared variable that is capped there


def rate_of(successes: Array, trials: Array) -> Array:
    return divide(successes, trials).clip(EDGE, 1 - EDGE)


def odds(rate: Array) -> Array:
    return rate / (1 - rate)


def shifted(rate: Array, odds_ratio: Array) -> Array:
    return (rate * odds_ratio / (1 - rate + rate * odds_ratio)).clip(EDGE, 1 - EDGE)


def scaled(rate: Array, factor: Array) -> Array:
    return (rate * factor).clip(EDGE, 1 - EDGE)


def weights(trials: Array, rate: Array, dispersion: Array | float) -> Array:
    """The binomial share of the variance. Counts that are multiplied by it vary as binomial ones do."""
    return 1 / (1 + dispersion * trials * rate * (1 - rate))


def deviance(successes: Array, trials: Array, rate: Array) -> Array:
    failures = np.maximum(trials - successes, 0)
    return 2 * np.maximum(rel_entr(successes, trials * rate) + rel_entr(failures, trials * (1 - rate)), 0)


def log_likelihood(successes: Array, trials: Array, rate: Array, dispersion: Array) -> Array:
    """Beta-binomial, without the binomial coefficient."""
    alpha, beta = 1 / (dispersion * (1 - rate)), 1 / (dispersion * rate)
    return betaln(alpha + successes, beta + trials - successes) - betaln(alpha, beta)


def shrunk_odds_ratio(successes: Array, trials: Array, prior: Array, spread: float) -> Array:
    """The posterior's odds over the prior's, whose log odds have the variance `spread`."""
    strength = 1 / (spread * prior * (1 - prior))
    return odds(rate_of(successes + strength * prior, trials + strength)) / odds(prior)


def fit_dispersion(successes: Array, trials: Array, rate: Array, known: Array | float = 0.0) -> float:
    """What must be added to the `known` dispersion to explain the deviances. Outliers count only in part."""
    seen = trials > 0
    variance, known = (trials * rate * (1 - rate))[seen], np.broadcast_to(known, seen.shape)[seen]
    deviances = deviance(successes[seen], trials[seen], rate[seen])

    def excess(log_dispersion: float) -> float:
        scaled = deviances / (1 + (np.exp(log_dispersion) + known) * variance)
        # A cell that expects next to no successes says next to nothing.
        return np.dot(variance / (1 + variance), np.minimum(scaled, OUTLIER) - CAPPED_MEAN)

    low, high = np.log(DISPERSIONS)
    if excess(low) <= 0:
        return DISPERSIONS[0]
    return (
        DISPERSIONS[1] if excess(high) >= 0 else float(np.exp(optimize.brentq(excess, low, high, xtol=1e-4)))
    )
