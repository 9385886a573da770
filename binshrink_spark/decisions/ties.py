"""The chance that a group's rivals are exactly equal, in which case they share the chance of being best.

Pearson's statistic of a group is χ² if they are, and (1 + Iτ²) times that if their log odds spread by τ,
where I is a rival's information. How common each τ is, zero included, is learned from all the groups.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from binshrink_spark.base.arrays import Array, divide

SPREADS = 0.0125 * 2.0 ** np.arange(8)
PSEUDO_COUNTS = 0.25  # of each spread and of equality, so that a few groups rule out none
FITTED_GROUPS = 20_000
STATISTICS = ("pearson", "freedom", "information")
NEVER_TIED = np.r_[0.0, np.ones(len(SPREADS))]  # the weights of a model that was saved without any


def statistics(group: Array, successes: Array, trials: Array) -> Array:
    """The STATISTICS of each group."""
    total = np.bincount(group, trials)
    rate = divide(np.bincount(group, successes), total)
    variance, freedom = rate * (1 - rate), np.maximum(np.bincount(group, trials > 0) - 1, 0)
    squares = np.bincount(group, divide((successes - trials * rate[group]) ** 2, trials))
    size = divide(total - divide(np.bincount(group, trials**2), total), freedom)
    return np.stack([divide(squares, variance), freedom, size * variance])


def fit_weights(groups: Mapping[str, Array]) -> Array:
    """Of equality and of each of the SPREADS, from the STATISTICS of some groups."""
    from binshrink_spark.base.mixture import fit_mixture  # slow to import, and workers never fit

    factors = _bayes_factors(groups)
    likelihood = np.vstack([np.c_[np.ones(len(factors[0])), *factors], np.eye(len(factors) + 1)])
    return fit_mixture(
        likelihood, np.r_[np.ones(len(factors[0])), [PSEUDO_COUNTS] * (len(factors) + 1)]
    ).weights


def kept_share(groups: Mapping[str, Any], lead: Any, weights: Array) -> Any:
    """How much of their distance from even the chances keep. `lead` is the leader's, as a share of the most.

    A leader is ahead at most as surely as the rivals differ at all. Where counts are small, the rivals'
    prior has already allowed for equal ones, so this is a limit and not a further factor.
    """
    equal, *others = weights.tolist()
    differ = sum(weight * factor for weight, factor in zip(others, _bayes_factors(groups), strict=True))
    return np.minimum((differ + 1e-300) / (differ + 1e-300 + equal) / (lead + 1e-12), 1.0)


def spread_variance(groups: Mapping[str, Array], weights: Array) -> Array:
    """Each group's posterior mean of τ²."""
    chances = weights[1:, None] * np.array(_bayes_factors(groups))
    return SPREADS**2 @ chances / (weights[0] + chances.sum(axis=0))


def _bayes_factors(groups: Mapping[str, Any]) -> list[Any]:
    pearson, freedom, information = (groups[name] for name in STATISTICS)
    ratios = (information * spread**2 for spread in SPREADS.tolist())
    logs = ((pearson * ratio / (1 + ratio) - freedom * np.log1p(ratio)) / 2 for ratio in ratios)
    return [np.exp(np.minimum(log, 600.0)) for log in logs]
