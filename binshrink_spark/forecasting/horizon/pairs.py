"""Pairs of cases of one unit: what was known at an origin, and what happened some steps later."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.fit import Sample, samples_before
from binshrink_spark.forecasting.panel.cases import Cases, SamplingTotals, importance_sums
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.panel import Panel


def samples_of_units(
    panel: Panel, calendar: Calendar, common: CommonRate, origins: list[int], size: int
) -> Iterator[Sample]:
    """For each origin, a sample of earlier cells in which a unit's cells come together.

    Among cells that are drawn independently, a large panel would leave hardly any pairs.
    """
    # A pair is as unlikely as its less likely cell, so nothing is gained by favouring cells with a success.
    rates = common.forecast[:-1]
    [sums] = panel.totals(partial(importance_sums, pooled=rates, delayed=True))
    totals = SamplingTotals(rates, True, sums)
    return samples_before(panel, calendar, common, totals, origins, size, _unit_uniforms)


def _unit_uniforms(histories: Histories) -> Array:
    return histories.unit_uniforms()[histories.units]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Among cases from `samples_of_units`."""

    cases: Cases
    calendar: Calendar

    @cached_property
    def _keys(self) -> Array:
        """A number for each unit and period, which rises by one with the period."""
        units = np.unique(self.cases.unit_hash, return_inverse=True)[1].astype(np.int64)
        return (units << 32) + self.calendar.periods[self.cases.period_index] - self.calendar.periods[0]

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self._keys)

    def at(self, step: int) -> tuple[Array, Array]:
        """The rows of the cases at the origins, and those of the cases that they forecast at this step."""
        keys = self._keys[self._order]
        places = np.searchsorted(keys, keys + step - 1).clip(max=len(keys) - 1)
        is_found = keys[places] == keys + step - 1
        return self._order[is_found], self._order[places[is_found]]

    def of_all_steps(self, most: int) -> tuple[Array, Array, Array]:
        """The same rows for the steps from the second on, and the steps. Each step is thinned evenly."""
        steps, parts = range(2, self.calendar.horizon + 1), []
        for step in steps:
            origins, targets = self.at(step)
            stride = 1 + len(origins) * len(steps) // most
            rows = np.random.default_rng(step).permutation(len(origins))[::stride]
            parts.append(np.array([origins[rows], targets[rows], np.full(len(rows), step)]))
        origins, targets, found = np.hstack(parts)
        return origins, targets, found

    def outcomes(self, origins: Array, targets: Array) -> Cases:
        """The later cases, each weighted by the inverse of its pair's chance to be in the sample."""
        return replace(self.cases[targets], weight=self.cases.weight[[origins, targets]].max(axis=0))
