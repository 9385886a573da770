"""Sums rows into cases. A case is the part of a unit that shares one set of covariates: often all of it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from heapq import nsmallest

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import sum_by
from binshrink_spark.corrections.visitors import BusyVisitor, dominant_visitors, visitor_sums
from binshrink_spark.learning.features import Covariate
from binshrink_spark.learning.memory import MemoryTable, weighted_means
from binshrink_spark.learning.sizes import FIRST_TRIALS
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.units.units import BUSIEST_VISITORS


@dataclass(frozen=True, eq=False)
class Rows:
    """The input's sound rows, each as a case of its own."""

    batch: Batch
    unit: Array  # numbered from 0, in the order of the units' first rows
    visitor: Labels | None
    folds: int
    period: Array | None = None
    first_period: float | None = None  # of the input, if the fit uses it

    @property
    def covariates(self) -> list[Covariate]:
        """Those that the user named, without the segment."""
        return list(self.batch.covariates)[: -1 if self.batch.segment is not None else None]

    def unit_sums(self, by_row: Array) -> Array:
        return group_sums(by_row, self.unit)

    def varying(self) -> frozenset[int]:
        """The categories that have several values within some unit."""
        first = groups([self.unit])[1][self.unit]
        categories = (
            (i, values.codes) for i, values in enumerate(self.covariates) if isinstance(values, Labels)
        )
        return frozenset(index for index, codes in categories if (codes != codes[first]).any())

    def table(self, **of_units: Array) -> MemoryTable:
        """`of_units` are arrays over the units, which each of their cases is to carry in its `extra`."""
        if self.visitor is not None:
            known = self.visitor.positions({None: 0}) > 0
            counts = self.batch.successes, self.batch.trials
            of_units["visitors"] = visitor_sums(*counts, self.unit, self.visitor.codes, known)
        if self.first_period is not None:
            of_units[FIRST_TRIALS] = self.unit_sums(self.batch.trials * (self.period == self.first_period))
        units, cases, unit = self.unit.max() + 1, self.batch, self.unit
        if units < len(cases):
            case, first = groups([unit, *map(codes_of, self.covariates)])
            cases, unit = summed(cases, case, first), unit[first]
        carried = {name: values[..., unit] for name, values in of_units.items()}
        cases = replace(cases, extra={**cases.extra, **carried})
        if len(cases) == units:
            # Summed fractions may pass their trials by a rounding error.
            successes = np.minimum(cases.successes, cases.trials)
            prediction = cases.prediction
            if prediction is not None:
                prediction = np.where(np.isnan(prediction), prediction[::-1], prediction)
            return MemoryTable(replace(cases, successes=successes, prediction=prediction), self.folds)
        successes, trials = (group_sums(counts, unit)[:, unit] for counts in (cases.successes, cases.trials))
        case_hash = xxhash64(cases.unit_hash, *map(hashable, cases.covariates[: len(self.covariates)]))
        return MemoryTable(replace(cases, whole=(successes, trials)), self.folds, unit, case_hash)


def without_placeholders(
    visitor: Labels, successes: Array, trials: Array
) -> tuple[Labels, list[BusyVisitor]]:
    sums = sum_by(visitor.codes, [successes.sum(axis=0), trials.sum(axis=0)], len(visitor.levels))
    by_id = zip(visitor.levels, *sums.T.tolist(), strict=True)
    counted = ((name, y, n) for name, y, n in by_id if n and name is not None)
    dominant = dominant_visitors(
        nsmallest(BUSIEST_VISITORS, counted, key=lambda found: (-found[2], found[0])),
        sums.sum(axis=0).tolist(),
    )
    if unknown := {found.name for found in dominant if found.is_placeholder}:
        visitor = Labels.of(None if name in unknown else name for name in visitor.levels)[visitor.codes]
    return visitor, dominant


def summed(rows: Batch, group: Array, first: Array) -> Batch:
    return replace(
        rows[first],
        successes=group_sums(rows.successes, group),
        trials=group_sums(rows.trials, group),
        prediction=None if rows.prediction is None else weighted_means(rows.prediction, rows.trials, group),
    )


def group_sums(values: Array, group: Array) -> Array:
    """Sums over the last axis, for groups that are numbered from 0."""
    sums = sum_by(group, values.reshape(-1, len(group)), group.max() + 1)
    return sums.T.reshape(*values.shape[:-1], -1)


def groups(keys: Iterable[Array]) -> tuple[Array, Array]:
    """Each row's group and each group's first row, given keys that are numbered from 0."""
    group = np.zeros(1, np.intp)
    for key in keys:
        group = pd.factorize(group * (key.max() + 1) + key)[0]
    return group, np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def codes_of(values: Covariate) -> Array:
    return values.codes if isinstance(values, Labels) else pd.factorize(values)[0] + 1


def hashable(values: Covariate) -> Labels | pa.Array:
    """As Spark holds it, where a missing number is null."""
    return values if isinstance(values, Labels) else pa.array(values, from_pandas=True)
