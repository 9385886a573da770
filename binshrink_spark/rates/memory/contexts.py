"""The counts and sums of `--adjust-for`, in memory."""

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, numbered
from binshrink_spark.rates.contexts.counts import Contexts, SampledCounts, sampling_rank, units_that_fit
from binshrink_spark.rates.memory.cases import Rows, group_sums, groups


class MemoryContexts:
    def __init__(self, rows: Rows, names: tuple[str, ...], labels: Labels) -> None:
        present = labels.present()
        self.rows, self.context = rows, labels.positions(numbered(present))
        totals = (group_sums(x.sum(axis=0), self.context) for x in (rows.batch.successes, rows.batch.trials))
        self.contexts = Contexts(names, list(map(str, present)), *totals)

    def sample(self) -> SampledCounts:
        batch, (cell, first) = self.rows.batch, groups([self.rows.unit, self.context])
        successes, trials, unit = (
            group_sums(batch.successes, cell),
            group_sums(batch.trials, cell),
            self.rows.unit[first],
        )
        y, n = (group_sums(counts.sum(axis=0), unit) for counts in (successes, trials))
        informative = np.flatnonzero((np.bincount(unit) > 1) & (y > 0) & (y < n))
        hashes = batch.unit_hash[groups([self.rows.unit])[1]]
        ranked = informative[np.argsort(sampling_rank(hashes[informative], y[informative], n[informative]))]
        chosen = np.isin(unit, ranked[: units_that_fit(n[ranked], self.contexts)])
        return SampledCounts(
            hashes[unit[chosen]], self.context[first[chosen]], successes[:, chosen], trials[:, chosen]
        )

    def unit_sums(self, terms: Array) -> Array:
        """By term, arm and unit."""
        return np.array([self.rows.unit_sums(term[self.context] * self.rows.batch.trials) for term in terms])
