"""The memory engine's table: all the cases in one `Batch`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import numbered
from binshrink_spark.base.sums import Sums, merge, sum_by
from binshrink_spark.learning.levels import fold_sums, outside
from binshrink_spark.learning.sampling import Sampling, outcomes
from binshrink_spark.learning.table import Batch, Predictor, Subsample, Totals, labels_of, unchanged


@dataclass(frozen=True, eq=False)
class MemoryTable:
    rows: Batch
    folds: int
    # These two are given where a unit may have several cases.
    unit: Array | None = None  # each case's unit, as a number
    case_hash: Array | None = None  # takes the place of the unit's hash in sampling
    levels: Mapping[int, Array] = field(default_factory=dict)  # the `fold_sums` of some covariates

    def totals(self) -> Totals:
        rows = self._merged(self.rows)
        segments = None if rows.segment is None else tuple(rows.segment.present())
        index = rows.segment_positions(numbered(segments or ()))
        size = len(segments) if segments else 1
        counts = [sum_by(index, values, size).T for values in (rows.successes, rows.trials)]
        return Totals(np.bincount(index, minlength=size), counts[0], counts[1], segments)

    def where(self, cases: Array) -> "MemoryTable":
        unit, case_hash = (
            None if values is None else values[cases] for values in (self.unit, self.case_hash)
        )
        return replace(self, rows=self.rows[cases], unit=unit, case_hash=case_hash)

    def sample(self) -> tuple[Batch, Array]:
        rows, hashes = self.rows, self.rows.unit_hash if self.case_hash is None else self.case_hash
        with_success, with_failure = map(np.count_nonzero, outcomes(rows.successes, rows.trials))
        sampling = Sampling.of(len(rows), int(with_success), int(with_failure))
        chosen = np.flatnonzero(sampling.chooses(hashes, rows.successes, rows.trials))
        sample = rows[chosen[np.argsort(hashes[chosen], kind="stable")]]
        return sample, sampling.weights(sample)

    def with_level_sums(
        self, covariates: Sequence[int], correlations: Array, sample: Batch | None
    ) -> tuple["MemoryTable", Batch | None]:
        sums = {
            i: fold_sums(self.rows, correlations, self.folds, labels_of(self.rows, i)) for i in covariates
        }
        table = replace(self, levels={**self.levels, **sums})
        return table, None if sample is None else table._with_levels(sample)

    def with_prediction(self, predictor: Predictor | None) -> "MemoryTable":
        rows, extras = self.rows, predictor.extras if predictor else ()
        if predictor is not None:
            parts = (predictor.apply(self._for_prediction(chunk, predictor)) for chunk in rows.chunks())
            found = np.hstack([[*part.prediction, *(part.extra[name] for name in extras)] for part in parts])  # type: ignore[misc]
            prediction, added = np.split(found, [len(rows.trials)])
            rows = replace(
                rows, prediction=prediction, extra={**rows.extra, **dict(zip(extras, added, strict=True))}
            )
        return MemoryTable(self._merged(rows, extras), self.folds, levels=self.levels)

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        subsample: Subsample | None = None,
    ) -> Sums:
        rows = self.rows if subsample is None else subsample.of(self.rows)
        sums = merge(
            summarise(chunk if rows.prediction is not None else self._with_levels(chunk))
            for chunk in rows.chunks()
        )
        return {name: finish(name, total) for name, total in sums.items()}

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(map(function, items))

    def _with_levels(self, rows: Batch) -> Batch:
        by_fold = {index: sums[..., labels_of(rows, index).codes] for index, sums in self.levels.items()}
        return replace(rows, level_folds=by_fold)

    def _for_prediction(self, rows: Batch, predictor: Predictor) -> Batch:
        rest = {
            index: sums.sum(axis=2) if index in predictor.whole_levels else outside(sums, rows.fold)
            for index, sums in self._with_levels(rows).level_folds.items()
        }
        return replace(rows, level_rest=rest)

    def _merged(self, cases: Batch, averaged: Sequence[str] = ()) -> Batch:
        """One case per unit, in the order of the units' numbers."""
        if self.unit is None or not len(cases):
            return cases
        _, first, unit = np.unique(self.unit, return_index=True, return_inverse=True)
        successes, trials = (sum_by(unit, counts, len(first)).T for counts in (cases.successes, cases.trials))
        units, weight = cases[first], cases.trials.sum(axis=0, keepdims=True)
        means = {name: weighted_means(cases.extra[name][None], weight, unit)[0] for name in averaged}
        return replace(
            units,
            successes=np.minimum(successes, trials),
            trials=trials,
            prediction=None
            if cases.prediction is None
            else weighted_means(cases.prediction, cases.trials, unit),
            extra={**units.extra, **means},
            whole=None,
        )


def weighted_means(by_arm: Array, trials: Array, group: Array) -> Array:
    """Each group's mean, weighted by trials, or plain where it has none. NaN stands for no value."""
    known, values = ~np.isnan(by_arm), np.nan_to_num(by_arm)
    terms = (values * trials, trials, values, known)
    weighted, weight, plain, count = (sum_by(group, term, group.max() + 1).T for term in terms)
    mean = divide(weighted, weight, divide(plain, count, np.nan))
    # An arm without rows has no value of its own, and takes the other's.
    return np.where(np.isnan(mean), mean[::-1], mean)
