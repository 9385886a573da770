"""Whole units' counts by period, and sums over each unit's past."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from binshrink_spark.base.arrays import Array

PART_CELLS = 100_000  # enough to hide the cost of a call, and few enough to keep a worker small


@dataclass(frozen=True, eq=False)
class Histories:
    """A cell is one unit in one period. A unit's cells are adjacent, the earliest first."""

    lengths: Array  # each unit's number of cells, at least one
    unit_hash: Array  # a seeded hash of each unit's key
    period_index: Array  # each cell's place among the calendar's periods
    successes: Array
    trials: Array
    covariates: tuple[Array, ...] = ()  # numbers are floats, and a category's levels are integer hashes

    slots = property(lambda self: self.period_index)
    draws = property(lambda self: self.unit_hash)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def units(self) -> Array:
        """Each cell's unit."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def _order(self) -> Array:
        return (self.units << 32) + self.period_index

    @property
    def categories(self) -> list[Array]:
        return [values for values in self.covariates if values.dtype.kind == "i"]

    def of_units(self, kept: Array) -> "Histories":
        cells = kept[self.units]
        return Histories(
            self.lengths[kept],
            self.unit_hash[kept],
            self.period_index[cells],
            self.successes[cells],
            self.trials[cells],
            tuple(values[cells] for values in self.covariates),
        )

    def running(self, values: Array, fading: Array | None = None) -> Array:
        """Each cell's values plus its unit's earlier sums, which are first multiplied by its `fading`."""
        sums = np.array(values, dtype=float, order="C")
        cells, left = self.starts, self.lengths
        for step in range(1, int(self.lengths.max(initial=0))):
            cells, left = cells[left > step] + 1, left[left > step]
            sums[cells] += sums[cells - 1] if fading is None else sums[cells - 1] * fading[cells]
        return sums

    def previous(self, values: Array) -> Array:
        """The values of the unit's cell before each one; zero for its first."""
        shifted = np.roll(values, 1, axis=0)
        shifted[self.starts] = 0
        return shifted

    def last_before(self, units: Array, slots: Array) -> Array:
        """Each unit's last cell before its slot, or -1."""
        cells = np.searchsorted(self._order, (units << 32) + slots) - 1
        return np.where(cells >= self.starts[units], cells, -1)

    def uniforms(self) -> Array:
        """A number in [0, 1) for each cell, which depends on its key and slot alone (SplitMix64)."""
        bits = self.unit_hash.view(np.uint64)[self.units]
        bits = bits + self.period_index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        return (bits >> np.uint64(11)) / 2.0**53


def at(values: Array, cells: Array) -> Array:
    """The cells' values; zero where the cell is -1."""
    found = values[cells]
    found[cells < 0] = 0
    return found


def in_parts(
    periods: Array, unit_hash: Array, lengths: Array, arrays: Sequence[Array]
) -> Iterator[Histories]:
    """Units' periods, successes, trials and covariates, laid end to end, as parts of about PART_CELLS."""
    bounds = np.append(0, np.cumsum(lengths, dtype=np.int64))
    cuts = [*np.unique(bounds[:-1] // PART_CELLS, return_index=True)[1], len(lengths)]
    for first, end in pairwise(cuts):
        times, successes, trials, *covariates = (array[bounds[first] : bounds[end]] for array in arrays)
        units = np.repeat(np.arange(end - first), lengths[first:end])
        # A period in which no unit had a trial is no slot. Its cells join the slot before.
        slots = np.searchsorted(periods, times, "right").clip(1) - 1
        starts = np.flatnonzero(np.diff(units * len(periods) + slots, prepend=-1))
        if len(starts) < len(slots):
            successes, trials = (np.add.reduceat(counts, starts) for counts in (successes, trials))
            last = np.append(starts[1:], len(slots)) - 1
            units, slots, *covariates = (values[last] for values in (units, slots, *covariates))
        # Fractions that are summed in another order differ in their last digits.
        successes = np.round(successes, 6).astype(float)
        trials = np.maximum(trials, successes)  # a success that came late brings its trial
        yield Histories(np.bincount(units), unit_hash[first:end], slots, successes, trials, tuple(covariates))
