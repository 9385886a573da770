"""A table small enough to hold in arrays, with one case a unit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, numbered
from binshrink_spark.base.sums import Sums, sum_by
from binshrink_spark.learning.levels import fold_sums, outside
from binshrink_spark.learning.table import Batch, Predictor, Totals, unchanged


@dataclass(frozen=True)
class MemoryTable:
    rows: Batch
    folds: int

    def totals(self) -> Totals:
        rows = self.rows
        segments = None if rows.segment is None else tuple(rows.segment.present())
        index = rows.segment_positions(numbered(segments or ()))
        size = len(segments) if segments else 1
        counts = [sum_by(index, values, size).T for values in (rows.successes, rows.trials)]
        return Totals(np.bincount(index, minlength=size), counts[0], counts[1], segments)

    def sample(self) -> tuple[Batch, Array]:
        return self.rows[np.argsort(self.rows.unit_hash, kind="stable")], np.ones(len(self.rows))

    def with_levels(self, covariates: Sequence[int], correlations: Array) -> "MemoryTable":
        by_fold, rest = {}, {}
        for index in covariates:
            labels = self.rows.covariates[index]
            assert isinstance(labels, Labels)
            by_fold[index] = fold_sums(self.rows, correlations, self.folds, labels)[..., labels.codes]
            rest[index] = outside(by_fold[index], self.rows.fold)
        return replace(self, rows=replace(self.rows, level_folds=by_fold, level_rest=rest))

    def with_level_folds(self, sample: Batch) -> Batch:
        return self.sample()[0]

    def with_prediction(self, predictor: Predictor) -> "MemoryTable":
        predicted = replace(self.rows, prediction=predictor.predict(self.rows), level_folds={}, level_rest={})
        return replace(self, rows=predicted)

    def by_unit(self) -> "MemoryTable":
        return self

    def narrowed(self, lots: float) -> "MemoryTable":
        return self

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(map(function, items))

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        segments_together: bool = False,
    ) -> Sums:
        return {name: finish(name, total) for name, total in summarise(self.rows).items()}
