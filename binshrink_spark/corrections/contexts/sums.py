"""The counts and sums that the effects of contexts need, from the rows of any command."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, col, least, lit, row_count
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.contexts import counts
from binshrink_spark.corrections.contexts.counts import Contexts, SampledCounts, sampling_rank, units_that_fit
from binshrink_spark.engine.batches import numbers
from binshrink_spark.io.columns.source import Source
from binshrink_spark.learning.sampling import hash_quantile

LABEL, CONTEXT, RANK, HASH = "label", "context", "rank", "sampling_hash"


@dataclass(frozen=True, eq=False)
class ContextSums:
    cells: Frame  # sound rows with the input's key and contexts, summed by those at least, and kept
    source: Source
    unit: Sequence[str]  # this and `names` are the input's columns
    names: Sequence[str]
    unit_hash: Expression
    successes: Sequence[str]  # the columns of `cells`, by arm
    trials: Sequence[str]
    period: str | None = None  # a column of `cells` by which the samples are kept apart too

    @cached_property
    def contexts(self) -> Contexts:
        by_label = self._distinct.aggregate([LABEL], {name: col(name).sum() for name in "yn"})
        labels, *totals = by_label.first(counts.MAX_CONTEXTS + 1).collect().sort_by(LABEL).columns
        return Contexts(self.names, labels.to_pylist(), *map(numbers, totals))

    def random_sample(self, share: float) -> SampledCounts:
        hashed = self._numbered().with_columns({HASH: self.unit_hash})
        return self._collected(hashed.where(col(HASH) <= hash_quantile(share)))

    def sample(self) -> SampledCounts:
        """Of the units that tell the most when compared with themselves."""
        cells, key, y, n = self._numbered(), self._plain(self.unit), col("y"), col("n")
        # Rows by period are summed as far as they can be, so their number bounds a unit's cells.
        most = row_count() if self.period else least(self._totals()["n"], len(self.contexts.labels))
        figures = {"moved": col(CONTEXT).min() < col(CONTEXT).max(), "cells": most}
        units = cells.aggregate(key, self._totals() | figures)
        hashed = units.where(col("moved") & (y > 0) & (y < n)).with_columns({HASH: self.unit_hash})
        ranked = hashed.with_columns({RANK: sampling_rank(col(HASH), y, n)})
        first = ranked.first(counts.SAMPLED_UNITS, [col(RANK)]).keep()
        ranks, sizes = map(numbers, first.select(RANK, "cells").collect().sort_by(RANK).columns)
        last = ranks[: units_that_fit(sizes)].max(initial=-1.0)
        return self._collected(cells.join(first.where(col(RANK) <= last).select(*key, HASH), key, small=True))

    def unit_sums(self, terms: Array, names: Sequence[str]) -> Frame:
        """The key, and the sums of each term times each arm's trials, under these names."""
        given = {f"term{place}": term for place, term in enumerate(terms)}
        sums = ((col(term) * col(n)).sum() for term in given for n in self.trials)
        return self._with_numbers(given).aggregate(
            self._plain(self.unit), dict(zip(names, sums, strict=True))
        )

    @cached_property
    def _distinct(self) -> Frame:
        """Levels become text only here, where they are few."""
        distinct = self.cells.aggregate(self._plain(self.names), self._totals())
        return distinct.with_columns({LABEL: self.source.joined_text(self.names)}).keep()

    def _totals(self) -> dict[str, Expression]:
        by_name = {"y": self.successes, "n": self.trials}
        return {name: sum(map(col, arms), lit(0.0)).sum() for name, arms in by_name.items()}

    def _plain(self, names: Sequence[str]) -> list[str]:
        return list(map(self.source.header.plain, names))

    def _collected(self, cells: Frame) -> SampledCounts:
        sums = {name: col(name).sum() for name in (*self.successes, *self.trials)}
        found = cells.aggregate([HASH, CONTEXT, *filter(None, [self.period])], sums).collect()
        y, n = (np.array([numbers(found[name]) for name in names]) for names in (self.successes, self.trials))
        periods = found[self.period].to_numpy() if self.period else None
        return SampledCounts(found[HASH].to_numpy(), found[CONTEXT].to_numpy(), y, n, periods)

    def _numbered(self) -> Frame:
        return self._with_numbers({CONTEXT: np.arange(len(self.contexts.labels))})

    def _with_numbers(self, by_context: Mapping[str, Array]) -> Frame:
        given = self.cells.beside(
            pa.table({LABEL: pa.array(self.contexts.labels, pa.string()), **by_context})
        )
        lookup = self._distinct.join(given, [LABEL], small=True).select(*self._plain(self.names), *by_context)
        return self.cells.join(lookup, self._plain(self.names), small=True)
