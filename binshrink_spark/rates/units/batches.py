"""An Arrow batch with the job's column names, as the `Batch` of `learning.table`."""

import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, Level
from binshrink_spark.corrections.contexts.effects import SUMS, offsets
from binshrink_spark.corrections.delays import DELAYED
from binshrink_spark.engine import batches
from binshrink_spark.learning.sizes import FIRST_TRIALS
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.units import columns


@dataclass(frozen=True)
class BatchSchema:
    """What turns a frame's columns into a `Batch`."""

    arms: int
    folds: int
    numbered: Mapping[int, Sequence[Level]]  # the categories that come as numbers, and their levels


def batch_of(batch: pa.Table, schema: BatchSchema) -> Batch:
    arms, names = schema.arms, batch.column_names

    def found(family: columns.Family) -> dict[int, pa.ChunkedArray]:
        return {index: batch[name] for index, name in family.among(names).items()}

    def stacked(family: columns.Family) -> Array:
        return np.array([batches.numbers(column) for column in found(family).values()])

    def pair(successes: columns.Family, trials: columns.Family) -> tuple[Array, Array] | None:
        return (stacked(successes), stacked(trials)) if trials(0) in names else None

    successes, trials = stacked(columns.successes), stacked(columns.trials)
    whole, visitors = pair(*columns.WHOLE), stacked(columns.visitors)
    fold = batch[columns.FOLD].to_numpy().astype(np.intp)
    unit_hash = batch[columns.UNIT_HASH].to_numpy() if columns.UNIT_HASH in names else fold
    segment = batches.labels(batch[columns.SEGMENT]) if columns.SEGMENT in names else None
    covariates = [
        _labels(column, schema.numbered[index]) if index in schema.numbered else batches.covariate(column)
        for index, column in found(columns.covariate).items()
    ]
    firsts = list(columns.level_rest.among(names))[:: 2 * arms]
    rest = stacked(columns.level_rest).reshape(len(firsts), arms, 2, len(batch))
    extras = (name for name in names if name.startswith(columns.EXTRA))
    extra = {name.removeprefix(columns.EXTRA): batches.numbers(batch[name]) for name in extras}
    if held := pair(*columns.HELD):
        extra["held"] = np.array(held)
    if columns.THRESHOLD in names:
        extra["threshold"] = batches.numbers(batch[columns.THRESHOLD])
    if (first_trials := stacked(columns.first_trials)).size:
        extra[FIRST_TRIALS] = first_trials
    if visitors.size:
        extra["visitors"] = visitors.reshape(-1, arms, len(batch))
    if columns.given_trials(0) in names:
        extra[DELAYED] = np.array([stacked(columns.given_trials), stacked(columns.trials_error)])
    if (contexts := stacked(columns.contexts)).size:
        extra[SUMS] = contexts.reshape(-1, arms, len(batch))
    return Batch(
        # Summed fractions may pass their trials by a rounding error.
        successes=successes if whole else np.minimum(successes, trials),
        trials=trials,
        fold=fold,
        unit_hash=unit_hash,
        bucket=batch[columns.BUCKET].to_numpy() if columns.BUCKET in names else unit_hash,
        covariates=covariates if segment is None else [*covariates, segment],
        segment=segment,
        prediction=stacked(columns.prediction) if columns.prediction(0) in names else None,
        whole=whole,
        offset=offsets(extra[SUMS]) if SUMS in extra else None,
        extra=extra,
        level_folds={
            index: sums_by_fold(lists, schema) for index, lists in found(columns.level_folds).items()
        },
        level_rest={number // (2 * arms): sums for number, sums in zip(firsts, rest, strict=True)},
    )


def sums_by_fold(lists: pa.ChunkedArray, schema: BatchSchema) -> Array:
    """A column of `levels.BY_FOLD`, indexed by arm, sum, fold and row."""
    return np.moveaxis(
        lists.combine_chunks().flatten().to_numpy().reshape(-1, schema.arms, 2, schema.folds), 0, -1
    )


def _labels(numbers: pa.ChunkedArray, levels: Sequence[Level]) -> Labels:
    other = max(filter(None, levels), default="") + "+"  # after them all, and so none of them
    return Labels(np.asarray(numbers.to_numpy(), np.intp), [other, *levels])


def pickled(rows: Batch) -> bytes:
    """Sending bytes is most of a pass over stored batches, and most of their numbers are small and whole."""
    _NarrowingPickler(stored := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(rows)
    return stored.getvalue()


class _NarrowingPickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "if" and value.size and value.min() >= 0:
            narrow = value.clip(0, 2**32 - 1).astype(np.min_scalar_type(int(min(value.max(), 2**32 - 1))))
            if narrow.itemsize < value.itemsize and np.array_equal(narrow, value):
                return np.asarray, (narrow, value.dtype)
        return NotImplemented
