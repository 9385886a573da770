"""The cases in a `Frame`, as the `Table` that a fit reads."""

import pickle
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col, hash_of, lit
from binshrink_spark.base.frame import Computed, Frame, Item
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Sums, merge, unchanged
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
)
from binshrink_spark.rates.model.level_tables import LevelTable
from binshrink_spark.rates.units import amounts, columns, levels
from binshrink_spark.rates.units.batches import BatchSchema, batch_of, pickled
from binshrink_spark.rates.units.cases import categories_of, mean_predictions, weighted_mean
from binshrink_spark.rates.units.census import Census, count_columns

ORDER = "order"
BLOCKS_WORTH_A_SHUFFLE = 10


@dataclass(frozen=True, eq=False)
class CaseTable:
    frame: Frame
    arms: int
    covariates: int
    folds: int
    census: Census
    split: bool  # whether a unit may have several cases
    levels: Mapping[int, Frame] = field(default_factory=dict)
    numbered: Mapping[int, Sequence[Level]] = field(default_factory=dict)  # as in `BatchSchema`
    predictor: Predictor | None = None  # gives the prediction, which `frame` then lacks
    batches: Frame | None = None  # the same cases, with a whole pickled `Batch` in each row

    def sample(self) -> tuple[Batch, Array]:
        return self._sample

    @cached_property
    def _sample(self) -> tuple[Batch, Array]:
        varying, sampling = columns.covariate.first(self.covariates), self.census.sampling
        order = col(columns.UNIT_HASH)
        if self.split:  # a text that is hashed by itself is hashed only once for each level
            order = hash_of(order, *(hash_of(col(name)) for name in varying))
        cases = self.frame.with_columns({ORDER: order})
        found = for_python(
            cases.where(sampling.chooses(col(ORDER), *count_columns(self.arms))), ORDER
        ).collect()
        rows = batch_of(found.sort_by(ORDER), self.schema)
        return rows, sampling.weights(rows)

    def for_many_passes(self) -> "CaseTable":
        """Most of a pass over Spark's rows goes into making arrays of them, so the arrays are kept."""
        if self.frame.is_computed or self.split:
            return self
        like = self.frame.select(batch=lit(None).cast("binary"))
        return replace(self, batches=for_python(self.frame).map_batches(self.on_arrow(_pickled), like).keep())

    def with_level_sums(
        self, covariates: Sequence[int], correlations: Array, sample: Batch | None
    ) -> tuple["CaseTable", Batch | None]:
        sums = {i: levels.level_sums(self.frame, self._name(i), correlations, self.folds) for i in covariates}
        kept = {index: frame.keep() for index, frame in sums.items()}
        if sample is not None:
            found = {i: levels.looked_up(kept[i], labels_of(sample, i), self.schema) for i in covariates}
            sample = replace(sample, level_folds=found)
        return replace(self, levels={**self.levels, **kept}, batches=None), sample

    def with_stored_levels(self, stored: Mapping[int, LevelTable]) -> "CaseTable":
        """The table with a saved model's sums for the levels of these covariates."""
        return replace(
            self, levels={i: levels.of_model(sums, self.frame, self._name(i)) for i, sums in stored.items()}
        )

    def level_tables(self, omitted: Collection[int]) -> dict[int, LevelTable]:
        """The level sums that a fit has taken, in a form that outlasts the job."""
        return {i: levels.for_model(sums) for i, sums in sorted(self.levels.items()) if i not in omitted}

    def with_prediction(self, predictor: Predictor | None) -> "CaseTable":
        """Predicting in each scan is cheaper than keeping rows, unless it is costly or needs a shuffle."""
        if predictor is None:
            return self.by_unit()
        units = self.predicting(predictor)
        if predictor.is_costly or self.split or self.levels or self.frame.is_computed:
            units = units._predicted()
            return replace(units, frame=units.frame.keep())
        return units

    def predicting(self, predictor: Predictor) -> "CaseTable":
        """The table with one case per unit, whose prediction is made whenever the table is read."""
        named = {index: predictor.named_levels.get(index, ()) for index in range(self.covariates)}
        cases = self.index_categories({index: named[index] for index in named.keys() - self.levels.keys()})
        if folds := predictor.level_folds:
            fold = levels.level_fold(self._name(folds.covariate), folds)
            cases = replace(cases, frame=cases.frame.with_columns({columns.EXTRA + LEVEL_FOLD: fold}))
        for index, table in self.levels.items():
            sums = table.drop(levels.BY_FOLD) if index in predictor.whole_levels else table
            joined = levels.with_other_folds(cases.frame, self._name(index), sums, index, self.schema)
            cases = replace(cases, frame=joined)
        cases = replace(cases.index_categories(named), predictor=predictor)
        return cases._predicted() if self.split else cases

    def by_unit(self) -> "CaseTable":
        frame = self.frame.drop(columns.CODE, columns.ROWS, *columns.for_learner(self.frame.columns))
        if self.split:
            counts = [*columns.counts(self.arms), *columns.surplus.among(frame.columns).values()]
            merged = {name: col(name).sum() for name in counts} | mean_predictions(frame.columns)
            merged |= amounts.of_cases(frame)
            merged |= {POSITION: col(POSITION).min()} if POSITION in frame.columns else {}
            trials = sum(map(col, columns.trials.first(self.arms)), lit(0))
            merged |= {
                name: weighted_mean(name, trials) for name in frame.columns if name.startswith(columns.EXTRA)
            }
            frame = frame.aggregate([name for name in frame.columns if name not in merged], merged)
        return replace(self, frame=frame, split=False)

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        subsample: Subsample | None = None,
    ) -> Sums:
        if self.batches is not None:
            return self.batches.reduce(partial(_of_pickled, summarise, self.predictor, subsample), finish, 1)
        is_predicted = self.predictor is not None or columns.prediction(0) in self.frame.columns
        frame = for_python(self.frame if is_predicted else self._for_training())
        if subsample is None:
            return frame.reduce(self.on_arrow(summarise), finish)
        # Most of the other units need not even be sent to Python.
        bucket = col(columns.UNIT_HASH).bits(SAMPLE_BUCKET_SHIFT, SAMPLE_BUCKETS.bit_length() - 1)
        frame = frame.where(bucket < float(subsample.shares.max() * SAMPLE_BUCKETS))
        if len(subsample.blocks) > BLOCKS_WORTH_A_SHUFFLE:
            # Each task then has sums for few blocks. The fold spreads out a segment that holds most rows.
            frame = frame.partitioned([columns.SEGMENT, columns.FOLD], sort=[columns.SEGMENT])
        return frame.reduce(self.on_arrow(lambda rows: summarise(subsample.of(rows))), finish)

    def map(self, function: Callable[[Item], Computed], items: Sequence[Item]) -> list[Computed]:
        return self.frame.in_tasks(function, items)

    def with_columns(self, compute: Callable[[Batch], Mapping[str, Array]], names: Sequence[str]) -> Frame:
        """The frame with these numbers computed for each row."""
        return self.frame.with_computed(self.sent, self.on_arrow(compute), names)

    @property
    def sent(self) -> list[str]:
        """The columns from which a unit's output is computed."""
        return [
            x for x in columns.for_batch(self.frame.columns) if x not in (columns.UNIT_HASH, columns.BUCKET)
        ]

    def _predicted(self) -> "CaseTable":
        if self.predictor is None:
            return self
        extras = self.predictor.extras
        names = [*columns.prediction.first(self.arms), *(columns.EXTRA + name for name in extras)]

        def added(rows: Batch) -> dict[str, Array]:
            assert rows.prediction is not None
            return dict(zip(names, [*rows.prediction, *(rows.extra[name] for name in extras)], strict=True))

        frame = self.with_columns(added, names).drop(columns.EXTRA + LEVEL_FOLD)
        return replace(self, frame=frame, predictor=None, batches=None).by_unit()

    def index_categories(self, named: Mapping[int, Sequence[Level]]) -> "CaseTable":
        """The table with these categories as indexes into their named levels, which are cheap to send."""
        texts = categories_of(self.frame)
        new = {index: named[index] for index in texts.keys() & named if len(named[index]) <= MANY_LEVELS}
        if not new:
            return self
        numbers = {texts[index]: col(texts[index]).place_among(known) for index, known in new.items()}
        return replace(self, frame=self.frame.with_columns(numbers), numbered={**self.numbered, **new})

    @property
    def schema(self) -> BatchSchema:
        return BatchSchema(self.arms, self.folds, self.numbered)

    def on_arrow(self, function: Callable[[Batch], Any]) -> Callable[[pa.Table], Any]:
        # Not a method of this class: executors cannot be sent its frames.
        return partial(_applied, function, self.schema, self.predictor)

    def _name(self, covariate: int) -> str:
        return columns.covariate(covariate) if covariate < self.covariates else columns.SEGMENT

    def _for_training(self) -> Frame:
        frame = self.frame
        for index, table in self.levels.items():
            frame = levels.with_fold_sums(frame, self._name(index), table, index)
        return frame


def for_python(frame: Frame, *extra: str) -> Frame:
    return frame.select(*columns.for_batch(frame.columns), *extra)


def _applied(
    function: Callable[[Batch], Any], schema: BatchSchema, predictor: Predictor | None, batch: pa.Table
) -> Any:
    rows = batch_of(batch, schema)
    return function(rows if predictor is None else predictor.apply(rows))


def _pickled(rows: Batch) -> list[pa.Table]:
    return [pa.table({"batch": [pickled(rows)]})]


def _of_pickled(
    summarise: Callable[[Batch], Sums],
    predictor: Predictor | None,
    subsample: Subsample | None,
    table: pa.Table,
) -> Sums:
    batches = (pickle.loads(cell.as_buffer()) for cell in table["batch"])
    chosen = batches if subsample is None else filter(len, map(subsample.of, batches))
    return merge(summarise(rows if predictor is None else predictor.apply(rows)) for rows in chosen)
