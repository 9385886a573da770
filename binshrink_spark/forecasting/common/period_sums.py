"""The sums over cells from which the common rate is found.

A first pass gives rough rates. A second holds each unit against its own past under those rates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.delays import DelayCurve
from binshrink_spark.forecasting.common.rate import (
    PSEUDO_COUNT,
    CommonRate,
    as_they_arrived,
    dense_blocks,
)
from binshrink_spark.forecasting.panel.histories import Histories

ROUGH_INFORMATION = 4  # the most that a cell counts for, before its unit's own level is known
GROUPS = 128  # units are summed in so many random groups, so that one that stands out can be told
NEW_CELLS = 3


@dataclass(frozen=True, eq=False)
class PeriodSums:
    """Weighted sums over cells, by period and group. The first group holds the new units."""

    successes: Array  # without the late ones
    trials: Array
    expected: Array
    reweighted: Array  # the expected successes again, by the weights' squares
    late: sparse.csr_matrix  # with a row for each period and group, and a column for each delay

    @classmethod
    def of(
        cls,
        histories: Histories,
        expected: Array,
        weights: Array,
        is_new: Array,
        shape: tuple[int, int],
        delay: DelayCurve | None,
    ) -> "PeriodSums":
        groups = np.where(is_new, 0, 1 + (histories.unit_hash % (shape[1] - 1))[histories.units])
        rows = histories.period_index * shape[1] + groups
        mean, size = histories.trials * expected, shape[0] * shape[1]
        terms = histories.successes_without(), histories.trials, mean, weights * mean
        successes, trials, mean, reweighted = (
            np.bincount(rows, weights * term, size).reshape(shape) for term in terms
        )
        late = sparse.csr_matrix((size, 0))
        if delay:
            cells = histories.late.cells
            lags = histories.late.arrivals - delay.periods[histories.period_index[cells]]
            places = rows[cells], np.searchsorted(delay.delays, lags)
            late = sparse.csr_matrix(
                (histories.late.successes * weights[cells], places), (size, len(delay.delays))
            )
        return cls(successes, trials, mean, reweighted, late)

    def __add__(self, other: "PeriodSums") -> "PeriodSums":
        return PeriodSums(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _is_new(histories: Histories, cells: int) -> Array:
    """Whether each cell is among the first few of a unit that was not there from the start."""
    has_trials = histories.trials > 0
    seen: Array = np.cumsum(has_trials) - has_trials
    left_censored = (has_trials & (histories.period_index == 0))[histories.starts]
    return (seen - seen[histories.starts][histories.units] < cells) & ~left_censored[histories.units]


def rough_sums(histories: Histories, pooled: Array, delay: DelayCurve | None) -> PeriodSums:
    rate = pooled[histories.period_index]
    return PeriodSums.of(
        histories, rate, _rough_weights(histories, rate), _is_new(histories, 1), (len(pooled), 2), delay
    )


def _rough_weights(histories: Histories, rate: Array) -> Array:
    return 1 / (1 + histories.trials * rate * (1 - rate) / ROUGH_INFORMATION)


def adjusted_sums(histories: Histories, rough: CommonRate) -> PeriodSums:
    expected, weights = rough.expected_rates(histories, rough.past_counts(histories))
    return PeriodSums.of(
        histories,
        expected,
        weights,
        _is_new(histories, NEW_CELLS),
        (len(rough.realised), 1 + GROUPS),
        rough.delay,
    )


def mix_sums(histories: Histories, pooled: Array, delay: DelayCurve | None) -> Array:
    """For each period, the successes and the trials that its units had in each earlier one.

    The diagonal holds the pseudo-counts. `Series` turns these into the odds of each period's units.
    """
    rate, count = pooled[histories.period_index], len(pooled)
    successes = as_they_arrived(histories, delay, np.ones_like(rate)) if delay else histories.successes
    past = histories.previous(histories.running(histories.trials * rate * (1 - rate)))
    weights = (
        _rough_weights(histories, rate) * histories.trials / (past + PSEUDO_COUNT) * ~_is_new(histories, 1)
    )
    sums = np.zeros((2, count, count))
    for run, places in dense_blocks(histories, count):
        shape = places[0][-1] + 1, count
        terms = [term[run] for term in (weights, successes, histories.trials)]
        if 20 * len(terms[0]) > np.prod(shape):
            flat = np.ravel_multi_index(places, shape)
            terms = [np.bincount(flat, term, shape[0] * count).reshape(shape) for term in terms]
        else:
            terms = [sparse.csr_matrix((term, places), shape) for term in terms]
        for total, term in zip(sums, terms[1:], strict=True):
            total += terms[0].T @ term
    return np.tril(sums, -1) + np.diag(PSEUDO_COUNT * np.bincount(histories.period_index, weights, count))
