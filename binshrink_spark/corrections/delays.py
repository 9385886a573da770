"""How long successes take to arrive, as that was known before each period.

Let d[k] be the successes that took k periods, and c[k] those that took at most k, both among the trials that
are at least k periods old. The share that has arrived by age a is F(a) = ∏ (1 − d[k] / c[k]) over k > a.
This is the chain ladder of actuaries. A unit's own curve is F to a power, which is shrunk toward 1.

A command adds up `DelaySums` over batches of whole units, and fits a `DelayCurve` to the total. A second sum,
of `shape_likelihoods`, tells how far units differ. `as_known` then gives the counts to estimate from.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from binshrink_spark.base.arrays import Array, divide, ranges
from binshrink_spark.base.errors import InputError, counted

# The powers have a gamma prior with mean 1. Its shape is the best of these, or the usual one at first.
SHAPES = 2 ** np.arange(-1, 10, 0.5)
USUAL_SHAPE = 5.0
FIRST_REFIT = 4  # the periods after which the shape is first learned
STRAGGLERS = 0.2  # the share of the expected arrivals that a period past the end of the data may still show
TOO_YOUNG = 0.05  # a period tells nothing of the rate until this share of its successes has arrived
# A name in `Batch.extra`, whose trials then count for the share that has arrived: the trials that were made,
# and the standard error of those that count.
DELAYED = "delayed"


@dataclass(frozen=True, eq=False)
class LateSuccesses:
    """The successes that arrived after their trial's period, in the order of their cells."""

    cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    arrivals: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # period numbers, not indexes
    successes: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.cells)

    def of_cells(self, cells: Array, cell_count: int) -> "LateSuccesses":
        """The entries of these cells, which may repeat, numbered by their place among them."""
        if not len(self):
            return self
        lengths = np.bincount(self.cells, minlength=cell_count)
        rows = ranges((np.cumsum(lengths) - lengths)[cells], lengths[cells])
        return LateSuccesses(
            np.repeat(np.arange(len(cells)), lengths[cells]), self.arrivals[rows], self.successes[rows]
        )


class DatedSuccesses(NamedTuple):
    """A cell is one unit in one period. Each array has an entry for each cell."""

    units: Array  # numbered from 0
    period_index: Array  # the place of its trials' period among all that have any
    successes: Array  # including the late ones
    late: LateSuccesses

    def successes_without(self, is_left_out: Array | bool = True) -> Array:
        """Each cell's successes, less the chosen ones among the late."""
        if not len(self.late):
            return self.successes
        left_out = np.bincount(self.late.cells, self.late.successes * is_left_out, len(self.successes))
        return np.round(self.successes - left_out, 6).clip(0)


@dataclass(frozen=True, eq=False)
class DelaySums:
    prompt: Array  # for each period, the successes that arrived in it
    late: pd.Series  # the others, by the trial's period index and the delay

    @classmethod
    def of(cls, cells: DatedSuccesses, periods: Array) -> "DelaySums":
        index = cells.period_index[cells.late.cells]
        keys = [index, cells.late.arrivals - periods[index]]
        prompt = np.bincount(cells.period_index, cells.successes_without(), len(periods))
        return cls(prompt, pd.Series(cells.late.successes).groupby(keys).sum())

    def __add__(self, other: "DelaySums") -> "DelaySums":
        parts = [sums.late for sums in (self, other) if len(sums.late)]
        late = pd.concat(parts).groupby(level=[0, 1]).sum() if parts else self.late
        return DelaySums(self.prompt + other.prompt, late)


@dataclass(frozen=True, eq=False)
class DelayCurve:
    """An origin is the index of a period, and has the curve that was known before it. The last is today."""

    periods: Array  # the numbers of those with trials, in order
    trials: Array  # in each
    first_is_summed: bool  # the first period stands for earlier ones too, so its delays are not known
    now: int  # the last period whose arrivals the data hold
    delays: Array  # those that occur, in order
    triangle: Array  # the successes of each period: the prompt ones, and then those with each delay
    shapes: Array  # of the powers' prior, at each origin
    saved: Array | None = None  # F by age from an earlier fit, which then holds at every origin

    @classmethod
    def fit(
        cls,
        sums: DelaySums,
        periods: Array,
        trials: Array,
        first_is_summed: bool = False,
        last: int | None = None,
        saved: Array | None = None,
    ) -> "DelayCurve":
        """The arrivals are complete at least up to the period `last`, which by default is the last of all."""
        index, lags = (np.array([key[level] for key in sums.late.index], np.int64) for level in (0, 1))
        delays = np.union1d(lags, np.arange(1, 0 if saved is None else len(saved)))
        triangle = np.column_stack([sums.prompt, np.zeros((len(periods), len(delays)))])
        triangle[index, np.searchsorted(delays, lags) + 1] = sums.late
        shapes, now = np.full(len(periods) + 1, USUAL_SHAPE), int(periods[-1] if last is None else last)
        curve = cls(periods, trials, first_is_summed, now, delays, triangle.round(4), shapes, saved)
        return replace(curve, now=curve._end_of_arrivals())

    def _end_of_arrivals(self) -> int:
        """Arrivals may go on after the last trial. They end where they fall far short of those expected.

        The latest arrival would not do, since one wrong date or a period just begun would move it.
        """
        periods = self.periods
        arrivals = periods[:, None] + self.delays
        is_later = (arrivals > self.now) & (self.triangle[:, 1:] > 0)
        ends, places = np.unique(np.append(self.now, arrivals[is_later]), return_inverse=True)
        seen = np.bincount(places, np.append(0, self.triangle[:, 1:][is_later])).cumsum()
        shares = self.shares_by_age(ends[:, None] - periods)
        expected = (shares - shares[0]) @ self.totals
        return int(ends[np.argmax(-np.log(STRAGGLERS) * seen - (1 - STRAGGLERS) * expected)])

    def require_successes(self, noun: str) -> None:
        count = len(self.periods)
        if not self.known(count)[int(self.first_is_summed) :].any():
            remedy = "choose a longer --period" if self.first_is_summed else "give more history"
            raise InputError(
                f"No success has arrived for the trials of the last {counted(count, noun)}, so the rate "
                f"cannot be told from the delay. Check the column of --success-time, or {remedy}."
            )

    @cached_property
    def as_of(self) -> Array:
        """For each origin, the last period whose arrivals are known."""
        return np.append(self.periods - 1, self.now)

    def origins_of(self, arrivals: Array) -> Array:
        """The first origin at which each arrival is known."""
        return np.searchsorted(self.as_of, arrivals)

    @cached_property
    def columns(self) -> Array:
        """By origin and period: the last column of the triangle that is known."""
        return np.searchsorted(self.delays, self.as_of[:, None] - self.periods, "right")

    @cached_property
    def _running(self) -> Array:
        return self.triangle.cumsum(axis=1)

    def known(self, origin: int) -> Array:
        """The successes of each earlier period that had arrived."""
        return self._running[np.arange(origin), self.columns[origin, :origin]]

    @cached_property
    def _ladder(self) -> tuple[Array, Array, Array]:
        """By origin and delay: d, c, and the share of the periods that are too young to show the delay."""
        origins = np.arange(len(self.as_of))
        old = np.searchsorted(self.periods, self.as_of[:, None] - self.delays, "right")
        is_counted = (origins[:-1] >= self.first_is_summed)[:, None]
        exactly, at_most = (
            np.take_along_axis(np.pad((counts[:, 1:] * is_counted).cumsum(axis=0), ((1, 0), (0, 0))), old, 0)
            for counts in (self.triangle, self._running)
        )
        # The longest delays are seen in the first period alone, which must not decide if it is a small one.
        typical = [np.median(self.known(origin)) if origin else 0 for origin in range(len(origins))]
        return exactly, np.maximum(at_most, np.c_[typical]) + 1, 1 - old / np.c_[origins.clip(1)]

    @cached_property
    def _hazards(self) -> Array:
        """−log(1 − d / c), summed over the delays up to each column of the triangle."""
        if self.saved is not None:
            shares = self.saved.take(np.append(0, self.delays), mode="clip")
            return np.tile(np.log(shares / shares[0]), (len(self.as_of), 1))
        exactly, at_most, _ = self._ladder
        return np.pad(-np.log1p(-exactly / at_most), ((0, 0), (1, 0))).cumsum(axis=1)

    @cached_property
    def arrived(self) -> Array:
        """By origin and period: F at the period's age."""
        return np.exp(np.take_along_axis(self._hazards, self.columns, 1) - self._hazards[:, -1:])

    def arrived_before(self, origin: int) -> Array:
        """For each period, the share that had arrived at the origin before, by this origin's curve."""
        return np.exp(self._hazards[origin, self.columns[origin - 1]] - self._hazards[origin, -1])

    @cached_property
    def old_periods(self) -> Array:
        """At each origin, how many earlier periods are not TOO_YOUNG. They are the first ones."""
        return np.tril(self.arrived >= TOO_YOUNG, -1).sum(axis=1)

    @cached_property
    def first_informed(self) -> int:
        """The first origin at which a period of some size was not TOO_YOUNG, by today's curve.

        Earlier origins have not yet seen the usual delay, and so take the rate to be next to nothing.
        """
        trials = np.tril(np.tile(self.trials, (len(self.as_of), 1)), -1)
        trials[:, : int(self.first_is_summed)] = 0
        is_old = self.shares_by_age(self.as_of[:, None] - self.periods) >= TOO_YOUNG
        has_enough = np.sum(trials * is_old, axis=1) > TOO_YOUNG * trials.max(axis=1)
        return int(np.argmax([*has_enough[:-1], True]))

    @property
    def next_informed(self) -> Array:
        """For each period, the first informed origin after it."""
        return np.arange(1, len(self.as_of)).clip(self.first_informed)

    @property
    def variance(self) -> Array:
        """At each origin, the variance that the curve's sampling error adds to the log of every rate."""
        exactly, at_most, young = self._ladder
        return np.sum(exactly * (young / at_most) ** 2, axis=1)

    def shares_by_age(self, ages: Array) -> Array:
        """F, as it is known now."""
        return np.exp(self._hazards[-1, np.searchsorted(self.delays, ages, "right")] - self._hazards[-1, -1])

    def rate(self, origin: int) -> float:
        """Of all the trials before the origin, as it was known then."""
        known, trials = self.known(origin), (self.arrived[origin] * self.trials)[:origin]
        return float((known.sum() + 0.5) / (np.maximum(trials, known).sum() + 1))

    @property
    def pooled(self) -> Array:
        """For each period, the rate of all trials so far, as it was known just after that period."""
        return np.array(list(map(self.rate, self.next_informed)))

    @property
    def totals(self) -> Array:
        """The successes that each period is expected to bring in the end.

        Where little has arrived, the pooled rate says more of them than the arrivals do (Bornhuetter and
        Ferguson).
        """
        today = len(self.periods)
        return self.known(today) + (1 - self.arrived[today]) * self.trials * self.rate(today)

    def unit_sums(self, cells: DatedSuccesses, origins: Array) -> tuple[Array, Array]:
        """Each unit's late successes before its origin, and those that it would have on the common curve.

        Read backward in time, a success is at risk from its age down to its delay, where it has its event.
        """
        late, index, origin = cells.late, cells.period_index, origins[cells.units]
        is_counted = (index < origin) & (index >= self.first_is_summed)
        is_known = late.arrivals <= self.as_of[origin[late.cells]]
        at_risk = cells.successes_without(~is_known) * self._hazards[origin, self.columns[origin, index]]
        expected = np.bincount(cells.units, at_risk * is_counted, len(origins))

        successes, origin = late.successes * is_known * is_counted[late.cells], origin[late.cells]
        column = np.searchsorted(self.delays, late.arrivals - self.periods[index[late.cells]], "right")
        upto, before = self._hazards[origin, column], self._hazards[origin, column - 1]
        # It is at risk for only a part of the step that holds its event.
        spared = upto - 1 + divide(upto - before, np.expm1(upto - before), 1.0)
        units = cells.units[late.cells]
        expected -= np.bincount(units, successes * spared, len(origins))
        return np.bincount(units, successes, len(origins)), expected.clip(0)

    @cached_property
    def steps(self) -> Array:
        """At each origin, the hazard of the delay at which a late success arrives, on average."""
        hazards = np.diff(self._hazards, axis=1)
        weights = np.diff(np.exp(self._hazards - self._hazards[:, -1:]), axis=1)
        return divide(np.sum(weights * hazards, axis=1), weights.sum(axis=1)).clip(1e-6)

    def as_known(self, cells: DatedSuccesses, trials: Array, origins: Array) -> tuple[Array, Array, Array]:
        """The successes of each cell that had arrived by its unit's origin, and the trials they are out of.

        A cell that is TOO_YOUNG has neither. Also each unit's power, which is above 1 for a slow one.
        """
        observed, expected = self.unit_sums(cells, origins)
        shapes = self.shapes[origins]
        powers = power_of((observed + shapes) / (expected + shapes), self.steps[origins])
        origin = origins[cells.units]
        successes = cells.successes_without(cells.late.arrivals > self.as_of[origin[cells.late.cells]])
        shares = self.arrived[origin, cells.period_index]
        trials, is_old = np.maximum(trials * shares ** powers[cells.units], successes), shares >= TOO_YOUNG
        return successes * is_old, trials * is_old, powers

    @property
    def _refits(self) -> list[int]:
        """The origins at which the shape is learned: each doubling of the history, and the last."""
        count = len(self.periods)
        return [
            *(FIRST_REFIT << step for step in range(count.bit_length()) if FIRST_REFIT << step < count),
            count,
        ]

    def shape_likelihoods(self, cells: DatedSuccesses) -> Array:
        """The `shape_likelihood` of these units at each refit."""
        units = cells.units.max(initial=-1) + 1
        sums = (self.unit_sums(cells, np.full(units, origin)) for origin in self._refits)
        return np.array([shape_likelihood(*pair) for pair in sums])

    def with_shapes(self, likelihoods: Array) -> "DelayCurve":
        best = best_shape(likelihoods)
        latest = np.searchsorted(self._refits, np.arange(len(self.as_of)), "right")
        return replace(self, shapes=np.append(USUAL_SHAPE, best)[latest])


def power_of(ratio: Any, step: Array | float) -> Any:
    """From a unit's late successes over those expected, as an array or an expression.

    The power is nearly that ratio, unless a single delay holds many of the successes.
    """
    usual = step / np.expm1(step)
    return np.log1p(step / np.maximum(1 / ratio - 1 + usual, usual / 100)) / step


def shape_likelihood(observed: Array, expected: Array) -> Array:
    """For each of the SHAPES: the negative binomial log likelihood of these `DelayCurve.unit_sums`."""
    observed, expected, shape = observed[expected > 0], expected[expected > 0], SHAPES[:, None]
    values, repeats = np.unique(observed, return_counts=True)
    found = (gammaln(shape + values) - gammaln(shape) - values * np.log(shape)) @ repeats
    return found - np.sum((shape + observed) * np.log1p(expected / shape), axis=1)


def best_shape(likelihoods: Array) -> Array:
    return SHAPES[np.argmax(likelihoods - np.log(SHAPES / USUAL_SHAPE) ** 2 / 8, axis=-1)]
