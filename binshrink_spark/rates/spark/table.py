"""The table of `learning.table.Table`, on Spark."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Sums
from binshrink_spark.engine import batches
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.new_columns import with_computed
from binshrink_spark.engine.passes import map_in_tasks, reduce_to_sums
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.learning.levels import MANY_LEVELS
from binshrink_spark.learning.shared_levels import LEVEL_FOLD
from binshrink_spark.learning.table import (
    SAMPLE_BUCKET_SHIFT,
    SAMPLE_BUCKETS,
    Batch,
    Predictor,
    Subsample,
    labels_of,
    unchanged,
)
from binshrink_spark.rates.spark import levels
from binshrink_spark.rates.spark.arrow_rows import BatchSchema, batch_of, level_index
from binshrink_spark.rates.spark.cases import mean_predictions, weighted_mean
from binshrink_spark.rates.spark.census import Census, count_columns
from binshrink_spark.rates.units import columns

ORDER = "order"
BLOCKS_WORTH_A_SHUFFLE = 10


@dataclass(frozen=True, eq=False)
class SparkTable:
    frame: DataFrame
    arms: int
    covariates: int
    folds: int
    census: Census
    split: bool  # whether a unit may have several cases
    cache: Cache
    levels: Mapping[int, DataFrame] = field(default_factory=dict)
    numbered: Mapping[int, Sequence[Level]] = field(default_factory=dict)  # as in `BatchSchema`
    predictor: Predictor | None = None  # gives the prediction, which `frame` then lacks

    def sample(self) -> tuple[Batch, Array]:
        varying, sampling = columns.covariate.first(self.covariates), self.census.sampling
        cases = self.frame.withColumn(
            ORDER, F.xxhash64(columns.UNIT_HASH, *varying) if self.split else F.col(columns.UNIT_HASH)
        )
        drawn = cases.where(sampling.chooses(F.col(ORDER), *count_columns(self.arms)))
        found = batches.collect(for_python(drawn, ORDER))
        rows = batch_of(found.sort_by(ORDER), self.schema)
        return rows, sampling.weights(rows)

    def with_level_sums(
        self, covariates: Sequence[int], correlations: Array, sample: Batch | None
    ) -> tuple["SparkTable", Batch | None]:
        sums = {i: levels.level_sums(self.frame, self._name(i), correlations, self.folds) for i in covariates}
        kept = {index: self.cache.keep(frame) for index, frame in sums.items()}
        if sample is not None:
            found = {i: levels.looked_up(kept[i], labels_of(sample, i), self.schema) for i in covariates}
            sample = replace(sample, level_folds=found)
        return replace(self, levels={**self.levels, **kept}), sample

    def with_prediction(self, predictor: Predictor | None) -> "SparkTable":
        """Predicting in each scan is cheaper than keeping rows, unless it is costly or needs a shuffle."""
        if predictor is None:
            return self.by_unit()
        units = self.predicting(predictor)
        if predictor.is_costly or self.split or self.levels:
            units = units._predicted()
            return replace(units, frame=self.cache.keep(units.frame))
        return units

    def predicting(self, predictor: Predictor) -> "SparkTable":
        """The table with one case per unit, whose prediction is made whenever the table is read."""
        named = {index: predictor.named_levels.get(index, ()) for index in range(self.covariates)}
        cases = self.index_categories({index: named[index] for index in named.keys() - self.levels.keys()})
        if folds := predictor.level_folds:
            fold = levels.level_fold(self._name(folds.covariate), folds)
            cases = replace(cases, frame=cases.frame.withColumn(columns.EXTRA + LEVEL_FOLD, fold))
        for index, table in self.levels.items():
            sums = table.drop(levels.BY_FOLD) if index in predictor.whole_levels else table
            joined = levels.with_other_folds(cases.frame, self._name(index), sums, index, self.arms)
            cases = replace(cases, frame=joined)
        cases = replace(cases.index_categories(named), predictor=predictor)
        return cases._predicted() if self.split else cases

    def by_unit(self) -> "SparkTable":
        frame = self.frame.drop(columns.CODE, columns.ROWS, *columns.for_learner(self.frame.columns))
        if self.split:
            merged = {name: F.sum(name) for name in columns.counts(self.arms)} | {POSITION: F.min(POSITION)}
            merged |= mean_predictions(frame.columns)
            trials = sum(map(F.col, columns.trials.first(self.arms)), F.lit(0))
            merged |= {
                name: weighted_mean(name, trials) for name in frame.columns if name.startswith(columns.EXTRA)
            }
            frame = frame.groupBy(*(name for name in frame.columns if name not in merged)).agg(
                *(column.alias(name) for name, column in merged.items() if name in frame.columns)
            )
        return replace(self, frame=frame, split=False)

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        subsample: Subsample | None = None,
    ) -> Sums:
        is_predicted = self.predictor is not None or columns.prediction(0) in self.frame.columns
        frame = for_python(self.frame if is_predicted else self._for_training())
        if subsample is None:
            return reduce_to_sums(frame, self.on_arrow(summarise), finish)
        # Most of the other units need not even be sent to Python.
        bucket = F.shiftright(columns.UNIT_HASH, SAMPLE_BUCKET_SHIFT).bitwiseAND(SAMPLE_BUCKETS - 1)
        frame = frame.where(bucket < float(subsample.shares.max() * SAMPLE_BUCKETS))
        if len(subsample.blocks) > BLOCKS_WORTH_A_SHUFFLE:
            # Each task then has sums for few blocks. The fold spreads out a segment that holds most rows.
            frame = frame.repartition(columns.SEGMENT, columns.FOLD).sortWithinPartitions(columns.SEGMENT)
        return reduce_to_sums(frame, self.on_arrow(lambda rows: summarise(subsample.of(rows))), finish)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return map_in_tasks(self.frame.sparkSession, function, items)

    def with_columns(
        self, compute: Callable[[Batch], Mapping[str, Array]], names: Sequence[str]
    ) -> DataFrame:
        """The frame with these numbers computed for each row."""
        return with_computed(self.frame, self.sent, self.on_arrow(compute), names)

    @property
    def sent(self) -> list[str]:
        """The columns from which a unit's output is computed."""
        return for_python(self.frame).drop(columns.UNIT_HASH, columns.BUCKET).columns

    def _predicted(self) -> "SparkTable":
        if self.predictor is None:
            return self
        extras = self.predictor.extras
        names = [*columns.prediction.first(self.arms), *(columns.EXTRA + name for name in extras)]

        def added(rows: Batch) -> dict[str, Array]:
            assert rows.prediction is not None
            return dict(zip(names, [*rows.prediction, *(rows.extra[name] for name in extras)], strict=True))

        frame = self.with_columns(added, names).drop(columns.EXTRA + LEVEL_FOLD)
        return replace(self, frame=frame, predictor=None).by_unit()

    def index_categories(self, named: Mapping[int, Sequence[Level]]) -> "SparkTable":
        """The table with each of these categories as an index into its named levels, not as text."""
        texts = columns.covariate.among(name for name, kind in self.frame.dtypes if kind == "string")
        new = {index: named[index] for index in texts.keys() & named if len(named[index]) <= MANY_LEVELS}
        if not new:
            return self
        numbers = {texts[index]: level_index(texts[index], known) for index, known in new.items()}
        return replace(self, frame=self.frame.withColumns(numbers), numbered={**self.numbered, **new})

    @property
    def schema(self) -> BatchSchema:
        return BatchSchema(self.arms, self.folds, self.numbered)

    def on_arrow(self, function: Callable[[Batch], Any]) -> Callable[[pa.Table], Any]:
        # Not a method of this class: executors cannot be sent its DataFrames.
        return partial(_applied, function, self.schema, self.predictor)

    def _name(self, covariate: int) -> str:
        return columns.covariate(covariate) if covariate < self.covariates else columns.SEGMENT

    def _for_training(self) -> DataFrame:
        frame = self.frame
        for index, table in self.levels.items():
            frame = levels.with_fold_sums(frame, self._name(index), table, index)
        return frame


def for_python(frame: DataFrame, *extra: str) -> DataFrame:
    return frame.select(*columns.for_batch(frame.columns), *extra)


def _applied(
    function: Callable[[Batch], Any], schema: BatchSchema, predictor: Predictor | None, batch: pa.Table
) -> Any:
    rows = batch_of(batch, schema)
    return function(rows if predictor is None else predictor.apply(rows))
