"""The counts and sums of `--adjust-for`, in memory."""

from functools import cached_property

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, numbered
from binshrink_spark.corrections.contexts.counts import Contexts, SampledCounts, sampling_rank, units_that_fit
from binshrink_spark.learning.sampling import hash_quantile
from binshrink_spark.rates.memory.cases import Rows, group_sums, groups


class MemoryContexts:
    def __init__(self, rows: Rows, names: tuple[str, ...], labels: Labels) -> None:
        present = labels.present()
        self.rows, self.context = rows, labels.positions(numbered(present))
        totals = (group_sums(x.sum(axis=0), self.context) for x in (rows.batch.successes, rows.batch.trials))
        self.contexts = Contexts(names, list(map(str, present)), *totals)

    @cached_property
    def _cells(self) -> tuple[Array, SampledCounts]:
        """Those of all units, with each cell's unit."""
        batch, (cell, first) = self.rows.batch, groups([self.rows.unit, self.context])
        sums = (group_sums(counts, cell) for counts in (batch.successes, batch.trials))
        return self.rows.unit[first], SampledCounts(batch.unit_hash[first], self.context[first], *sums)

    def random_sample(self, share: float) -> SampledCounts:
        cells = self._cells[1]
        return SampledCounts._make(values[..., cells.unit_hash <= hash_quantile(share)] for values in cells)

    def sample(self) -> SampledCounts:
        unit, cells = self._cells
        y, n = (group_sums(counts.sum(axis=0), unit) for counts in (cells.successes, cells.trials))
        informative = np.flatnonzero((np.bincount(unit) > 1) & (y > 0) & (y < n))
        hashes = self.rows.batch.unit_hash[groups([self.rows.unit])[1]]
        ranked = informative[np.argsort(sampling_rank(hashes[informative], y[informative], n[informative]))]
        chosen = np.isin(unit, ranked[: units_that_fit(n[ranked], self.contexts)])
        return SampledCounts._make(values[..., chosen] for values in cells)

    def unit_sums(self, terms: Array) -> Array:
        """By term, arm and unit."""
        return np.array([self.rows.unit_sums(term[self.context] * self.rows.batch.trials) for term in terms])
