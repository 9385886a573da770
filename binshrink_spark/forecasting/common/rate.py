"""The common rate, which all units share in a period, and units' counts relative to it.

An origin is the index of a period to forecast. What holds at an origin depends on nothing that came later, so
a backtest may use the whole series.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.corrections.delays import DelayCurve
from binshrink_spark.forecasting.common.level_incidents import LevelIncidents
from binshrink_spark.forecasting.panel.histories import Histories

# Units' true rates differ, so a cell tells of the common rate as if it held at most so much information.
CELL_INFORMATION = 20
PSEUDO_COUNT = 2  # added to a unit's relative successes and failures
DENSE_CELLS = 2_000_000


def deviance(successes: Array, trials: Array, rates: Array | float) -> Array:
    failures = trials - successes
    return 2 * (
        xlogy(successes, divide(successes, trials * rates, 1.0))
        + xlogy(failures, divide(failures, trials * (1 - rates), 1.0))
    )


@dataclass(frozen=True)
class SmootherSettings:
    cycle: int | None
    pattern_shrinkage: float  # the cycles without a pattern that are added to those seen
    half_life: float
    carry_over: float  # the share of a period's surprise that lasts into the next


@dataclass(frozen=True, eq=False)
class CommonRate:
    """The past is revised when a change proves to last, and when successes arrive late.

    Each revision starts a version, which is a row of `rates`, `counted` and `clock`. They have a column for
    each period.
    """

    forecast: Array  # at each origin
    variance: Array  # of each forecast's log odds about the truth
    ahead: Array  # by origin and step of the horizon: the forecast's log odds, less those of the first step
    version: Array  # in force at each origin
    rates: Array  # with their sampling noise shrunk away; for an incident, the rate that was expected
    counted: Array  # False for an incident
    clock: Array  # the time by which counts decay, in which incidents and nearly empty periods do not pass
    observed: Array  # each period's rate as it is known now, noise and incidents included
    information: Array  # the inverse of its log odds' sampling variance
    changes: tuple[int, ...]  # the periods in which a lasting change began
    shocks: float  # the part of the last variance that more trials would not remove
    smoother: SmootherSettings  # the one that has done best
    pattern: Array  # its factor on the odds in each phase
    delay: DelayCurve | None = None
    level_incidents: LevelIncidents = field(default_factory=LevelIncidents)
    shortfall: float = 0.0  # of the last period's log odds, where successes seem to be still on their way

    @property
    def realised(self) -> Array:
        """Each period's rate as it is known now."""
        return self.rates[-1]

    @property
    def incidents(self) -> Array:
        return ~self.counted[-1]

    def first_seen(self, by_version: Array) -> Array:
        """Each period's entry in the version that held just after it, or that first knew the rate."""
        origins = self.delay.next_informed if self.delay else slice(1, None)
        return by_version[self.version[origins], np.arange(len(self.realised))]

    @cached_property
    def _exposures(self) -> tuple[Array, Array]:
        """By period and earlier period: a trial's and a success's part in the relative failures."""
        assert self.delay is not None
        weights = np.tril(self.rates[self.version[1:]] * self.first_seen(self.counted))
        return weights * self.delay.arrived[1:], self.first_seen(self.rates * self.counted)

    def first_counts(self, histories: Histories) -> tuple[Array, Array]:
        """Each cell's successes and trials as they counted just after its period."""
        if self.delay is None:
            return histories.successes, histories.trials
        late, index = histories.late, histories.period_index
        successes = histories.successes_without(late.arrivals > self.delay.as_of[index[late.cells] + 1])
        return successes, np.maximum(histories.trials * np.diag(self.delay.arrived, -1)[index], successes)

    def past_counts(self, histories: Histories) -> Array:
        """For each cell, its unit's relative counts so far, as they were known just after its period."""
        index = histories.period_index
        rate, counted = (self.first_seen(values)[index] for values in (self.rates, self.counted))
        if self.delay is None:
            return histories.running(
                relative_counts(histories.successes * counted, histories.trials * counted, rate)
            )
        by_trial, by_success = self._exposures
        pairs = (
            as_they_arrived(histories, self.delay, weights)
            for weights in ((1 - rate) * counted, by_success[index])
        )
        successes, overcounted = histories.running(np.column_stack(list(pairs))).T
        return np.column_stack([successes, (_convolved(histories, by_trial) - overcounted).clip(0)])

    def expected_rates(self, histories: Histories, past_counts: Array) -> tuple[Array, Array]:
        """Each cell's rate by its unit's earlier cells and its period's rate, and its weight in a sum."""
        successes, failures = histories.previous(past_counts).T + PSEUDO_COUNT
        rate = self.first_seen(self.rates)[histories.period_index]
        expected = rate * successes / (rate * successes + (1 - rate) * failures)
        variance = 1 / CELL_INFORMATION + (1 - expected) / successes + expected / failures
        return expected, 1 / (1 + histories.trials * expected * (1 - expected) * variance)


def relative_counts(successes: Array, trials: Array, rates: Array) -> Array:
    """Successes and failures, weighted so that a ratio of their sums is odds relative to the rates.

    This is Mantel and Haenszel's weighting. It serves rates near 1 as well as those near 0.
    """
    return np.stack([successes * (1 - rates), (trials - successes) * rates], 1)


def as_they_arrived(histories: Histories, delay: DelayCurve, weights: Array) -> Array:
    """The weighted successes, each moved to the first cell of its unit after which it was known."""
    late = histories.late
    units = histories.units[late.cells]
    before = histories.last_before(units, delay.origins_of(late.arrivals) - 1)
    cells = np.maximum(before + 1, late.cells)
    has_cell = cells < (histories.starts + histories.lengths)[units]
    moved = np.bincount(cells[has_cell], (late.successes * weights[late.cells])[has_cell], len(weights))
    return histories.successes_without() * weights + moved


def dense_blocks(histories: Histories, period_count: int) -> list[tuple[slice, tuple[Array, Array]]]:
    """Runs of cells that fit a matrix of units by periods, with each cell's place in it."""
    edges = [*histories.starts[:: max(DENSE_CELLS // period_count, 1)], len(histories.trials)]
    runs = map(slice, edges[:-1], edges[1:])
    return [
        (run, (histories.units[run] - histories.units[run.start], histories.period_index[run]))
        for run in runs
    ]


def _convolved(histories: Histories, weights: Array) -> Array:
    """For each cell, its unit's trials in every period, summed with the row of weights for its own."""
    found = np.zeros(len(histories.trials))
    for run, places in dense_blocks(histories, len(weights)):
        trials = np.zeros((places[0][-1] + 1, len(weights)))
        trials[places] = histories.trials[run]
        found[run] = (trials @ weights.T)[places]
    return found
