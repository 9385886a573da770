"""Small moves that make the estimates add up to the observed totals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Level, numbered
from binshrink_spark.base.sums import Keyed, Peaks, Record
from binshrink_spark.learning.table import Batch, Totals, contrast

OUTCOMES_TO_STAND_ALONE = 30
ROOM_USED = 0.5  # of the way to a bound; all of it would leave some unit at exactly 0 or 1


def has_enough_outcomes(totals: Totals) -> Array:
    successes = totals.successes.sum(axis=0)
    return np.minimum(successes, totals.trials.sum(axis=0) - successes) >= OUTCOMES_TO_STAND_ALONE


def standing_alone(totals: Totals) -> dict[Level, int]:
    """The segments that are reconciled by themselves. The others share one total."""
    if totals.segments is None:
        return {}
    alone = has_enough_outcomes(totals)
    successes, trials = totals.successes[:, ~alone].sum(), totals.trials[:, ~alone].sum()
    if trials > 0 and successes in (0, trials) and alone.any():
        # Their own total would force the rest to exactly 0 or 1, so the next smallest keeps them company.
        alone[np.argmin(np.where(alone, totals.trials.sum(axis=0), np.inf))] = False
    return numbered(segment for segment, is_alone in zip(totals.segments, alone, strict=True) if is_alone)


def lowest(arms: int) -> float:
    return 0.0 if arms == 1 else -1.0


@dataclass(frozen=True)
class ReconcilingSums(Record):
    gaps: Keyed  # by group: the gap, the moves, and the room below and above
    peaks: Peaks  # the greatest move, over the room on each side


def reconciling_sums(
    rows: Batch, estimate: Array, move: Array, alone: Mapping[Level, int]
) -> ReconcilingSums:
    group, size = rows.segment_positions(alone), rows.size
    rooms = estimate - lowest(len(rows.trials)), 1 - estimate
    peaks = np.zeros((2, len(alone) + 1))
    for peak, room in zip(peaks, rooms, strict=True):
        if alone:
            np.maximum.at(peak, group, divide(move, room))
        else:
            peak[0] = divide(move, room).max(initial=0.0)
    columns = [size * (contrast(rows.rates) - estimate), size * move, size * rooms[0], size * rooms[1]]
    return ReconcilingSums(Keyed.of(group, columns), Peaks(peaks))


@dataclass(frozen=True)
class Reconciliation:
    """For each group: move by `step` times the uncertainty, then go `share` of the way to `end`."""

    alone: Mapping[Level, int]
    step: Array
    share: Array
    end: Array

    @classmethod
    def of(cls, sums: ReconcilingSums, alone: Mapping[Level, int], arms: int) -> "Reconciliation":
        gap, movable, below, above = sums.gaps.dense(len(alone) + 1).T
        down, up = divide(ROOM_USED, sums.peaks.values)
        step = np.clip(divide(gap, movable), -down, up)
        moved = step * movable
        left = gap - moved
        share = np.minimum(divide(np.abs(left), np.where(left < 0, below + moved, above - moved)), 1.0)
        return cls(alone, step, share, np.where(left < 0, lowest(arms), 1.0))

    def gap_left(self, gaps: Keyed) -> float:
        """Of the total, given `ReconcilingSums.gaps` on other counts than those that were reconciled."""
        gap, movable, below, above = gaps.dense(len(self.alone) + 1).T
        moved = self.step * movable
        return float((gap - moved - self.share * (np.where(self.end == 1, above, -below) - moved)).sum())

    def apply(self, rows: Batch, estimate: Array, move: Array) -> Array:
        group = rows.segment_positions(self.alone) if self.alone else 0
        moved = estimate + self.step[group] * move
        return moved + self.share[group] * (self.end[group] - moved)
