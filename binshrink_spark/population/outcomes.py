"""The distinct outcomes of the strata, and their probabilities under each model for the sizes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import betainc, gammaln, pdtrc, xlog1py, xlogy

from binshrink_spark.base.arrays import Array

# Up to this many responses, an outcome is kept exactly. A larger stratum had next to no chance of
# being empty, so the model for the sizes needs to know only that it is larger.
SMALL = 16
# Larger sizes are rounded to this many classes for each doubling, and their log-odds to this step.
CLASSES_PER_DOUBLING = 4
LOG_ODDS_STEP = 0.05
UNPLANNED = -1


@dataclass(frozen=True)
class OutcomeCounts:
    """A row for each distinct outcome. For a class of large strata, size and rate are its means."""

    strata: Array
    size: Array
    rate: Array  # 0 where the size is
    planned: Array  # UNPLANNED under Poisson sizes

    def __getitem__(self, rows: Array) -> "OutcomeCounts":
        return OutcomeCounts(*(getattr(self, item.name)[rows] for item in fields(self)))

    @property
    def is_planned(self) -> bool:
        return UNPLANNED not in self.planned


def censored(small: OutcomeCounts, large: Mapping[int, int]) -> OutcomeCounts:
    """Every outcome that could occur, seen or not, with SMALL + 1 standing for all larger sizes.

    `large` counts the larger strata for each planned size.
    """
    plans = np.union1d(small.planned, list(large))
    sizes, successes = (index[: -SMALL - 1] for index in np.tril_indices(SMALL + 2))
    strata = np.zeros((len(plans), len(sizes)))
    place = np.rint(small.size * (small.size + 1) / 2 + small.rate * small.size).astype(int)
    np.add.at(strata, (np.searchsorted(plans, small.planned), place), small.strata)
    strata[:, -1] = [large.get(plan, 0) for plan in plans]
    size, rate = np.tile([sizes, successes / np.maximum(sizes, 1)], len(plans))
    every = OutcomeCounts(strata.ravel(), size.astype(int), rate, np.repeat(plans, len(sizes)))
    return every[every.size <= every.planned] if every.is_planned else every


def probabilities(outcomes: OutcomeCounts, response: Array, rate: Array) -> Array:
    """The probability of each censored outcome (rows) at each point (columns). `response` is λ or π."""
    levels, level = np.unique(response, return_inverse=True)
    rates, which = np.unique(rate, return_inverse=True)
    size = outcomes.size[:, None]
    of_rate = np.exp(log_binomial(outcomes.rate[:, None] * size, size, rates))
    of_rate[outcomes.size > SMALL] = 1
    return _size_probabilities(outcomes, levels)[:, level] * of_rate[:, which]


def _size_probabilities(outcomes: OutcomeCounts, response: Array) -> Array:
    size, planned = outcomes.size[:, None], outcomes.planned[:, None]
    if outcomes.is_planned:
        exact = np.exp(log_binomial(size, planned, response))
        beyond = betainc(SMALL + 1, np.maximum(planned - SMALL, 1), response)
    else:
        exact = np.exp(xlogy(size, response) - response - gammaln(size + 1))
        beyond = pdtrc(SMALL, response)
    return np.where(size > SMALL, beyond, exact)


def log_binomial(successes: Array, trials: Array, rate: Array) -> Array:
    failures = trials - successes
    ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    return ways + xlogy(successes, rate) + xlog1py(failures, -rate)
