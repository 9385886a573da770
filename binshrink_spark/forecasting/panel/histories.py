"""Whole units' counts by period, and sums over each unit's past."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from binshrink_spark.base.arrays import Array, ranges
from binshrink_spark.corrections.delays import DatedSuccesses, LateSuccesses

PART_CELLS = 100_000  # enough to hide the cost of a call, and few enough to keep a worker small


@dataclass(frozen=True, eq=False)
class Histories:
    """A cell is one unit in one period. A unit's cells are adjacent, the earliest first."""

    lengths: Array  # each unit's number of cells, at least one
    unit_hash: Array  # a seeded hash of each unit's key
    period_index: Array  # each cell's place among the calendar's periods
    successes: Array  # including the late ones
    trials: Array
    covariates: tuple[Array, ...] = ()  # numbers are floats, and a category's levels are integer hashes
    late: LateSuccesses = field(default_factory=LateSuccesses)
    served: Array | None = None  # the trials as they were, once `LevelIncidents` has restated the counts

    @property
    def traffic(self) -> Array:
        return self.trials if self.served is None else self.served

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

    @property
    def dated(self) -> DatedSuccesses:
        return DatedSuccesses(self.units, self.period_index, self.successes, self.late)

    def beginnings(self, units: Array, lengths: Array) -> "Histories":
        """The first `lengths` cells of these units. A unit that is named twice becomes two."""
        cells = ranges(self.starts[units], lengths)
        return Histories(
            lengths,
            self.unit_hash[units],
            self.period_index[cells],
            self.successes[cells],
            self.trials[cells],
            tuple(values[cells] for values in self.covariates),
            self.late.of_cells(cells, len(self.trials)),
            None if self.served is None else self.served[cells],
        )

    def successes_without(self, is_left_out: Array | bool = True) -> Array:
        """Each cell's successes, less the chosen ones among the late."""
        return self.dated.successes_without(is_left_out)

    @cached_property
    def _by_step(self) -> tuple[Array, Array, Array]:
        """The cells as all units' first ones, then all second ones and so on, the longest units first.

        Also each cell's place in that order, and the number of cells in each step.
        """
        longest = np.argsort(-self.lengths, kind="stable")
        counts = len(self.lengths) - np.cumsum(np.bincount(self.lengths))[:-1]
        steps = np.repeat(np.arange(len(counts)), counts)
        cells = self.starts[longest][ranges(np.zeros_like(counts), counts)] + steps
        places = np.empty_like(cells)
        places[cells] = np.arange(len(cells))
        return cells, places, counts

    def running(self, values: Array, decay: Array | None = None) -> Array:
        """Each cell's values plus its unit's earlier sums, which are first multiplied by its `decay`."""
        cells, places, counts = self._by_step
        sums, starts = np.asarray(values, float).take(cells, axis=0), np.cumsum(counts) - counts
        decay = None if decay is None else decay.take(cells, axis=0)
        for before, start, count in zip(starts, starts[1:], counts[1:], strict=False):
            earlier, rows = sums[before : before + count], slice(start, start + count)
            sums[rows] += earlier if decay is None else earlier * decay[rows]
        return sums.take(places, axis=0)

    def previous(self, values: Array) -> Array:
        """The values of the unit's cell before each one; zero for its first."""
        shifted = np.roll(values, 1, axis=0)
        shifted[self.starts] = 0
        return shifted

    def last_before(self, units: Array, period_index: Array) -> Array:
        """Each unit's last cell before its period, or -1."""
        cells = np.searchsorted(self._order, (units << 32) + period_index) - 1
        return np.where(cells >= self.starts[units], cells, -1)

    def unit_uniforms(self) -> Array:
        """A number in [0, 1) for each unit, which depends on its key alone."""
        return (self.unit_hash.view(np.uint64) >> np.uint64(11)) / 2.0**53

    def uniforms(self) -> Array:
        """A number in [0, 1) for each cell, which depends on its key and period alone (SplitMix64)."""
        bits = self.unit_hash.view(np.uint64)[self.units]
        bits = bits + self.period_index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        return (bits >> np.uint64(11)) / 2.0**53


def at(values: Array, cells: Array) -> Array:
    """The cells' values; zero where the cell is -1."""
    found = values.take(cells, axis=0)
    found[cells < 0] = 0
    return found


def part_bounds(lengths: Array) -> Iterator[tuple[int, int]]:
    """The first unit and the end of each run of units that holds about PART_CELLS cells."""
    starts = np.cumsum(lengths, dtype=np.int64) - lengths
    return pairwise([*np.unique(starts // PART_CELLS, return_index=True)[1], len(lengths)])


def in_parts(
    periods: Array,
    unit_hash: Array,
    lengths: Array,
    arrays: Sequence[Array],
    late: Sequence[Array] | None = None,
) -> Iterator[Histories]:
    """Units' periods, successes, trials and covariates, laid end to end, as parts of about PART_CELLS.

    `late` has each unit's number of late entries, and then each entry's trial period, arrival period and
    successes.
    """
    bounds = np.append(0, np.cumsum(lengths, dtype=np.int64))
    late_bounds = np.append(0, np.cumsum(late[0], dtype=np.int64)) if late else bounds
    for first, end in part_bounds(lengths):
        times, successes, trials, *covariates = (array[bounds[first] : bounds[end]] for array in arrays)
        units = np.repeat(np.arange(end - first), lengths[first:end])
        # Trials after the calendar's end are those of a few rows dated ahead, which the fit leaves out.
        is_ahead = (times > periods[-1]) & (trials > 0)
        successes, trials = successes * ~is_ahead, trials * ~is_ahead
        cells_ahead = (units[is_ahead] << 32) + times[is_ahead]
        # The calendar omits a period in which no unit had a trial. Its cells join the period before.
        index = np.searchsorted(periods, times, "right").clip(1) - 1
        starts = np.flatnonzero(np.diff(units * len(periods) + index, prepend=-1))
        if len(starts) < len(index):
            successes, trials = (np.add.reduceat(counts, starts) for counts in (successes, trials))
            last = np.append(starts[1:], len(index)) - 1
            units, index, *covariates = (values[last] for values in (units, index, *covariates))
        # Fractions that are summed in another order differ in their last digits.
        successes = np.round(successes, 6).astype(float)
        entries = LateSuccesses()
        if late:
            owners = np.repeat(np.arange(end - first), late[0][first:end])
            dated, arrivals, counts = (array[late_bounds[first] : late_bounds[end]] for array in late[1:])
            places = np.searchsorted(periods, dated, "right").clip(1) - 1
            cells = np.searchsorted(units * len(periods) + index, owners * len(periods) + places)
            rows = np.lexsort([arrivals, cells])
            rows = rows[((arrivals > periods[places]) & ~np.isin((owners << 32) + dated, cells_ahead))[rows]]
            entries = LateSuccesses(
                cells[rows], arrivals[rows].astype(np.int64), np.round(counts[rows], 6).astype(float)
            )
        # A success beyond a cell's trials brings one, but not before it has arrived.
        prompt = DatedSuccesses(units, index, successes, entries).successes_without()
        trials = np.maximum(trials, np.where(trials > 0, prompt, successes))
        yield Histories(
            np.bincount(units), unit_hash[first:end], index, successes, trials, tuple(covariates), entries
        )
