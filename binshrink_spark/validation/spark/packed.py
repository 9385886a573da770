"""A table packed for the dozen passes of sums that a validation makes over it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.base.sums import Keyed, Sums, merge
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.packing import packed, unpacked
from binshrink_spark.engine.passes import MAX_TASKS, map_in_tasks, reduce_to_sums
from binshrink_spark.learning.levels import MANY_LEVELS
from binshrink_spark.learning.table import Batch, Predictor, Totals, unchanged
from binshrink_spark.rates import columns
from binshrink_spark.rates.columns import BUCKET, SEGMENT, UNIT_HASH
from binshrink_spark.rates.spark.arrow_rows import Layout, batch_of
from binshrink_spark.rates.spark.census import Census, outcomes
from binshrink_spark.rates.spark.sampling import Sampling
from binshrink_spark.rates.spark.table import SparkTable, for_python

Change = Callable[[pa.Table], pa.Table]


@dataclass(frozen=True, eq=False)
class Reading:
    """What executors need to make a `Batch` of records. A record's segment is a place among `segments`."""

    record: np.dtype
    layout: Layout
    segments: tuple[Level, ...] | None
    predictor: Predictor | None = None
    lots: float | None = None  # as in `Table.narrowed`

    def rows(self, part: pa.Table) -> Batch:
        if self.segments:
            part = with_arrays(part, {SEGMENT: pa.array(self.segments).take(part[SEGMENT])})
        rows = batch_of(part, self.layout)
        rows = rows if self.lots is None else rows[np.flatnonzero(rows.sample_bucket < self.lots)]
        return replace(rows, prediction=self.predictor.predict(rows)) if self.predictor else rows


@dataclass(frozen=True, eq=False)
class PackedTable:
    """The table of `learning.table.Table`, where a case is a unit and no category has many levels."""

    records: DataFrame
    reading: Reading
    cache: Cache
    drawn: tuple[Batch, Array]

    def sample(self) -> tuple[Batch, Array]:
        return self.drawn

    def with_levels(self, covariates: Sequence[int], correlations: Array) -> "PackedTable":
        assert not covariates, "`packed_if_plain` packs no table that needs level sums"
        return self

    def with_level_folds(self, sample: Batch) -> Batch:
        return sample

    def with_prediction(self, predictor: Predictor) -> "PackedTable":
        reading = replace(self.reading, predictor=predictor)
        if not predictor.is_costly:
            return replace(self, reading=reading)
        names = columns.prediction.first(reading.layout.arms)
        return self._changed(partial(_with_prediction, reading, names), names)

    def by_unit(self) -> "PackedTable":
        return self

    def narrowed(self, lots: float) -> "PackedTable":
        return replace(self, reading=replace(self.reading, lots=lots))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return map_in_tasks(self.records.sparkSession, function, items)

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        segments_together: bool = False,
    ) -> Sums:
        reading = self.reading
        return self._reduce(lambda part: summarise(reading.rows(part)), finish)

    def part(self, change: Change, added: Sequence[str], cache: Cache) -> tuple["PackedTable", Totals]:
        """The units that `change` leaves, with the numbers that it has `added`. `cache` keeps them."""
        table = replace(self, cache=cache)._changed(change, added)
        reading = table.reading
        counted = table.reduce(partial(_counted, reading.segments)).get("counts")
        if counted is None:
            return table, Totals(np.zeros(0), *np.zeros((2, reading.layout.arms, 0)))
        census = _census(counted, reading)
        sampling = Sampling.of(census)

        def chosen(part: pa.Table) -> Sums:
            rows = reading.rows(part)
            return {"parts": [part.filter(sampling.chooses(rows.unit_hash, rows.successes, rows.trials))]}

        sample = reading.rows(pa.concat_tables(table._reduce(chosen)["parts"]).sort_by(UNIT_HASH))
        return replace(table, drawn=(sample, sampling.weights(sample))), census.totals

    def _reduce(self, summarise: Callable[[pa.Table], Sums], finish: Callable = unchanged) -> Sums:
        record = self.reading.record
        return reduce_to_sums(
            self.records, lambda values: merge(map(summarise, unpacked(values, record))), finish
        )

    def _changed(self, change: Change, added: Sequence[str]) -> "PackedTable":
        old = self.reading.record
        new = np.dtype([*old.descr, *((name, float) for name in added)])
        records = packed(self.records, lambda values: map(change, unpacked(values, old)), new)
        return replace(self, records=self.cache.keep(records), reading=replace(self.reading, record=new))


def packed_if_plain(table: SparkTable) -> SparkTable | PackedTable:
    """Cases that a shuffle must merge, or join to their levels' sums, have to remain Spark's own rows."""
    if table.split:
        return table
    drawn, segments = table.sample(), table.census.totals.segments
    named = enumerate(drawn[0].covariates[: table.covariates])
    levels = {index: values.present() for index, values in named if isinstance(values, Labels)}
    # The levels that the sample lacks count as one more.
    if any(len(known) >= MANY_LEVELS for known in (*levels.values(), segments or ())):
        return table
    table = table.with_numbers(levels)
    sent = for_python(table.frame).coalesce(MAX_TASKS)
    record = np.dtype([(name, _kind(name, kind)) for name, kind in sent.dtypes])
    records = packed(sent, lambda batch: [_with_places(batch, segments)], record)
    return PackedTable(table.cache.keep(records), Reading(record, table.layout, segments), table.cache, drawn)


def with_arrays(part: pa.Table, arrays: Mapping[str, Any]) -> pa.Table:
    return pa.table({**dict(zip(part.column_names, part.columns, strict=True)), **arrays})


def _kind(name: str, in_spark: str) -> str:
    return "i8" if name in (UNIT_HASH, BUCKET) else "i4" if name == SEGMENT or in_spark == "int" else "f8"


def _with_places(batch: pa.Table, segments: tuple[Level, ...] | None) -> pa.Table:
    return (
        with_arrays(batch, {SEGMENT: pc.index_in(batch[SEGMENT], pa.array(segments))}) if segments else batch
    )


def _with_prediction(reading: Reading, names: Sequence[str], part: pa.Table) -> pa.Table:
    return with_arrays(part, dict(zip(names, reading.rows(part).prediction, strict=True)))  # type: ignore[arg-type]


def _counted(segments: tuple[Level, ...] | None, rows: Batch) -> Sums:
    terms = [np.ones(len(rows)), *outcomes(rows.successes, rows.trials), *rows.successes, *rows.trials]
    return {"counts": Keyed.of(rows.segment_positions(numbered(segments or ())), terms)}


def _census(counted: Keyed, reading: Reading) -> Census:
    (units, with_success, with_failure), counts = counted.values.T[:3].astype(int), counted.values.T[3:]
    segments = reading.segments and tuple(reading.segments[place] for place in counted.keys)
    successes, trials = np.split(counts, 2)
    totals = Totals(units, successes, trials, segments)
    return Census({}, totals, int(units.sum()), int(with_success.sum()), int(with_failure.sum()))
