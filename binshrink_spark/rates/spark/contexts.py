"""The counts and sums of `--adjust-for`, on Spark."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.contexts import counts
from binshrink_spark.corrections.contexts.counts import Contexts, SampledCounts, sampling_rank, units_that_fit
from binshrink_spark.engine.batches import collect, numbers
from binshrink_spark.engine.cache import Cache
from binshrink_spark.io.frames import to_spark
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.learning.sampling import hash_quantile
from binshrink_spark.rates.spark.cases import Grouping, joined_on
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import UNIT_HASH
from binshrink_spark.rates.units.units import unit_hashes

LABEL, CONTEXT, RANK = "label", "context", "rank"


class SparkContexts:
    """`cells` are the sound rows, summed by unit and context at least, and cached."""

    def __init__(self, cells: DataFrame, grouping: Grouping, cache: Cache) -> None:
        self.cells, self.grouping, self.cache = cells, grouping, cache
        source, options = grouping.source, grouping.options
        self.totals = [
            F.sum(sum((F.col(name).cast("double") for name in family.first(options.arms)), F.lit(0.0))).alias(
                total
            )
            for family, total in zip(columns.OWN, "yn", strict=True)
        ]
        # Levels become text only here, where they are few.
        distinct = cells.groupBy(*grouping.contexts).agg(*self.totals)
        self.distinct = cache.keep(distinct.withColumn(LABEL, source.joined_text(options.adjust_for)))
        by_label = self.distinct.groupBy(LABEL).sum("y", "n").limit(counts.MAX_CONTEXTS + 1)
        labels, *totals = collect(by_label).sort_by(LABEL).columns
        self.contexts = Contexts(options.adjust_for, labels.to_pylist(), *map(numbers, totals))

    def random_sample(self, share: float) -> SampledCounts:
        cells = self._with_numbers([np.arange(len(self.contexts.labels))], [CONTEXT])
        hashed = cells.withColumn(UNIT_HASH, unit_hashes(self.grouping.source, self.grouping.options)[0])
        return self._collected(hashed.where(F.col(UNIT_HASH) <= hash_quantile(share)))

    def sample(self) -> SampledCounts:
        grouping, (y, n) = self.grouping, map(F.col, "yn")
        cells = self._with_numbers([np.arange(len(self.contexts.labels))], [CONTEXT])
        units = cells.groupBy(*grouping.key).agg(
            *self.totals, (F.min(CONTEXT) < F.max(CONTEXT)).alias("moved")
        )
        informative = units.where(F.col("moved") & (y > 0) & (y < n))
        hashed = informative.withColumn(UNIT_HASH, unit_hashes(grouping.source, grouping.options)[0])
        ranked = hashed.withColumn(RANK, sampling_rank(F.col(UNIT_HASH), y, n))
        first = self.cache.keep(ranked.orderBy(RANK).limit(counts.SAMPLED_UNITS))
        ranks, trials = map(numbers, collect(first.select(RANK, "n")).sort_by(RANK).columns)
        last = ranks[: units_that_fit(trials, self.contexts)].max(initial=-1.0)
        chosen = first.where(F.col(RANK) <= float(last)).select(*grouping.key, UNIT_HASH)
        return self._collected(joined_on(cells, chosen, grouping.key, small=True))

    def _collected(self, cells: DataFrame) -> SampledCounts:
        arms = self.grouping.options.arms
        sums = [F.sum(name).alias(name) for name in columns.counts(arms)]
        found = collect(cells.groupBy(UNIT_HASH, CONTEXT).agg(*sums))
        by_arm = (np.array([numbers(found[name]) for name in family.first(arms)]) for family in columns.OWN)
        return SampledCounts(found[UNIT_HASH].to_numpy(), found[CONTEXT].to_numpy(), *by_arm)

    def unit_sums(self, terms: Array) -> DataFrame:
        """The key, and the columns of `columns.contexts`."""
        names = [f"term{place}" for place in range(len(terms))]
        trials = columns.trials.first(self.grouping.options.arms)
        sums = (F.sum(F.col(term) * F.col(n)) for term in names for n in trials)
        units = self._with_numbers(list(terms), names).groupBy(*self.grouping.key)
        return units.agg(*(total.alias(columns.contexts(place)) for place, total in enumerate(sums)))

    def _with_numbers(self, by_context: Sequence[Array], names: Sequence[str]) -> DataFrame:
        arrays = [pa.array(self.contexts.labels, pa.string()), *map(pa.array, by_context)]
        given = to_spark(arrays, self.cells.sparkSession).drop(POSITION).toDF(LABEL, *names)
        lookup = self.distinct.join(given.hint("broadcast"), LABEL).select(*self.grouping.contexts, *names)
        return joined_on(self.cells, lookup, self.grouping.contexts, small=True)
