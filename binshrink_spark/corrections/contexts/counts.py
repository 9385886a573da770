"""The counts that are gathered for `--adjust-for`, and the rules that bound them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression
from binshrink_spark.base.labels import Labels, Level, parts_of
from binshrink_spark.corrections.contexts.effects import Levels, level_numbers
from binshrink_spark.corrections.contexts.odds_ratios import Cells

MAX_LEVELS = 100  # of one column
MAX_CONTEXTS = 20_000  # combinations of the columns' levels
SAMPLED_UNITS = 50_000
SAMPLED_CELLS = 200_000


@dataclass(frozen=True)
class Contexts:
    """The combinations of levels that occur, in sorted order, with the counts of all units and arms."""

    names: Sequence[str]  # of the columns
    labels: Sequence[str]  # as `base.labels.joined` writes them
    successes: Array
    trials: Array

    @cached_property
    def columns(self) -> list[Labels]:
        parts = list(map(parts_of, self.labels))
        return [Labels.of(levels[place] for levels in parts) for place in range(len(self.names))]

    @cached_property
    def levels(self) -> Levels:
        return tuple(tuple(sorted(column.levels, key=_natural_order)) for column in self.columns)

    @cached_property
    def numbers(self) -> Array:
        return level_numbers(self.columns, self.levels)

    @cached_property
    def column_of_level(self) -> Array:
        return np.repeat(np.arange(len(self.names)), list(map(len, self.levels)))

    def by_level(self, counts: Array) -> Array:
        return np.bincount(self.numbers.ravel(), np.tile(counts, len(self.names)))

    def check_limits(self, each_column: bool) -> None:
        for name, levels in zip(self.names, self.levels, strict=True):
            if each_column and len(levels) > MAX_LEVELS:
                raise InputError(
                    f"Column {name!r} (--adjust-for) has more than {MAX_LEVELS} levels, which is the limit. "
                    "Put its values into buckets first: give every position after the 20th the value 20, "
                    "say, or round a measurement. Then name that column."
                )
        if len(self.labels) > MAX_CONTEXTS:
            raise InputError(
                f"The levels of the --adjust-for columns occur in more than {MAX_CONTEXTS:,} combinations, "
                "which is the limit. Name fewer columns, or put their values into wider buckets."
            )


class SampledCounts(NamedTuple):
    """The counts of the sampled units, with one item per unit and context, and one row per arm."""

    unit_hash: Array
    context: Array  # a place among the `Contexts`
    successes: Array
    trials: Array
    period: Array | None = None  # where it is known, there is an item for each period too
    # A row for each further factor whose effects are fitted and set aside. Its levels are numbered from 0.
    controls: Sequence[Array] = ()

    def cells(self, contexts: Contexts, comparable: bool = True) -> Cells:
        """A stratum is `comparable` with itself if it has a success, a failure and two contexts."""
        order = np.lexsort((self.context, self.unit_hash))
        unit, arms = np.unique(self.unit_hash[order], return_inverse=True)[1], len(self.trials)
        stratum = (unit * arms + np.arange(arms)[:, None]).ravel()
        successes, trials = self.successes[:, order].ravel(), self.trials[:, order].ravel()
        # A success may be reported in another context than its trial, and then implies a trial there.
        trials = np.maximum(trials, successes)
        y, n, seen = (np.bincount(stratum, values)[stratum] for values in (successes, trials, trials > 0))
        kept = (trials > 0) & ((y > 0) & (y < n) & (seen > 1) | (not comparable))
        starts = np.cumsum(
            [len(contexts.column_of_level), *(row.max(initial=0) + 1 for row in self.controls)]
        )
        levels = np.vstack([contexts.numbers[:, self.context], *map(np.add, self.controls, starts)])
        numbers = np.unique(stratum[kept], return_inverse=True)[1]
        return Cells(
            numbers, levels[:, np.tile(order, arms)[kept]], successes[kept], trials[kept], starts[-1]
        )


def sampling_rank(unit_hash: Expression, successes: Expression, trials: Expression) -> Expression:
    """Priority sampling: units with more of both outcomes tend to come first.

    The estimating equation holds given a unit's totals, so choosing by them needs no weights.
    """
    return (unit_hash / 2.0**64 + 0.5) * trials / successes / (trials - successes)


def units_that_fit(cells: Array) -> int:
    """How many of the first units by rank are sampled, given the most cells that each may have."""
    return max(int(np.searchsorted(np.cumsum(cells[:SAMPLED_UNITS]), SAMPLED_CELLS, side="right")), 1)


def sampled_share(units: int, contexts: Contexts) -> float:
    """Of all units, for a sample that ignores their outcomes and is no larger than the other."""
    cells = min(len(contexts.labels), max(contexts.trials.sum() / units, 1.0))
    return min(SAMPLED_UNITS, SAMPLED_CELLS / cells) / units


def _natural_order(level: Level) -> tuple[int, float, str]:
    """Numbers by their value, then words, then null."""
    if level is None:
        return 2, 0.0, ""
    is_number = level.removeprefix("-").replace(".", "", 1).isdecimal()
    return (0, float(level), level) if is_number else (1, 0.0, level)
