"""Sums for categories with many levels. Their tables are joined, and never brought to the driver."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, array, coalesce, col, concat, greatest, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.levels import weight_per_trial
from binshrink_spark.learning.shared_levels import LevelFolds
from binshrink_spark.learning.table import exposure
from binshrink_spark.rates.model import level_tables
from binshrink_spark.rates.model.level_tables import LEVEL, LevelTable, sum_names
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.batches import BatchSchema, sums_by_fold
from binshrink_spark.rates.units.columns import FOLD

BY_FOLD = "by_fold"


def for_model(levels: Frame) -> LevelTable:
    """Sums that are too many for the driver stay where they are."""
    frame = levels.drop(BY_FOLD)
    head = frame.first(level_tables.MAX_INLINE_LEVELS + 1).collect()
    return LevelTable(
        head.sort_by(LEVEL) if len(head) <= level_tables.MAX_INLINE_LEVELS else frame.for_caller()
    )


def of_model(stored: LevelTable, cases: Frame, covariate: str) -> Frame:
    """A model's sums, on the engine of the cases."""
    if cases.is_computed:  # a served model need not load the levels that a request lacks
        return cases.beside(stored.only(cases.select(covariate).collect()[covariate].unique()))
    if isinstance(place := stored.place, Frame) and not place.is_computed:
        return place
    return cases.beside(place if isinstance(place, Path) else pa.Table.from_batches(stored.rows.to_batches()))


def level_sums(cases: Frame, covariate: str, correlations: Array, folds: int) -> Frame:
    """One row per level, with its sums over all folds, and in BY_FOLD each fold's part of them."""
    names, terms = sum_names(len(correlations)), []
    for arm, correlation in enumerate(correlations.tolist()):
        size = columns.whole(cases.columns)[1]
        weight = weight_per_trial(greatest(col(size(arm)), 1), correlation)
        successes, trials = col(columns.successes(arm)), col(columns.trials(arm))
        if columns.contexts(0) in cases.columns:  # as `Batch.exposure`, with `contexts.effects.offsets`
            ratio = col(columns.contexts(arm)) / col(columns.contexts(len(correlations) + arm))
            trials = exposure(successes, trials, coalesce(ratio, 1.0))
        terms += [trials * weight, successes * weight]
    weighted = cases.select(FOLD, **{LEVEL: col(covariate)}, **dict(zip(names, terms, strict=True)))
    # A sum for each fold takes one shuffle, where grouping by fold too would take two and a sort.
    in_fold = [col(FOLD) == fold for fold in range(folds)]
    parts = (when(is_in, term, 0.0).sum() for term in map(col, names) for is_in in in_fold)
    return weighted.aggregate([LEVEL], {BY_FOLD: array(*parts)} | {name: col(name).sum() for name in names})


def level_fold(covariate: str, folds: LevelFolds) -> Expression:
    """As `LevelFolds.of`, so that the levels' names need not go to Python."""
    return concat(f"{folds.salt}:", coalesce(col(covariate), str(None))).crc32() % folds.folds


def with_fold_sums(cases: Frame, covariate: str, levels: Frame, index: int) -> Frame:
    return cases.join(
        levels.select(**{covariate: col(LEVEL), columns.level_folds(index): col(BY_FOLD)}), [covariate]
    )


def looked_up(levels: Frame, labels: Labels, schema: BatchSchema) -> Array:
    """The sums by fold for a sample's cases. Sending its levels to their sums saves a scan of the cases."""
    wanted = pa.table({LEVEL: pa.array(labels.levels, pa.string()), "code": np.arange(len(labels.levels))})
    found = levels.join(levels.beside(wanted), [LEVEL], small=True).select("code", BY_FOLD).collect()
    sums = np.zeros((schema.arms, 2, schema.folds, len(labels.levels)))
    sums[..., found["code"].to_numpy()] = sums_by_fold(found[BY_FOLD], schema)
    return sums.take(labels.codes, axis=-1)


def with_other_folds(cases: Frame, covariate: str, levels: Frame, index: int, schema: BatchSchema) -> Frame:
    """Each case's level sums outside its own fold, or over all folds if `levels` has no BY_FOLD."""
    sums = [coalesce(col(name), 0.0) for name in sum_names(schema.arms)]
    if BY_FOLD in levels.columns:
        sums = [total - col(BY_FOLD).element(at * schema.folds + col(FOLD)) for at, total in enumerate(sums)]
    joined = cases.join(levels.renamed({LEVEL: covariate}), [covariate], "left")
    rest = {columns.level_rest(index * len(sums) + place): total for place, total in enumerate(sums)}
    return joined.with_columns(rest).drop(*levels.columns)
