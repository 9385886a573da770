"""The sums that both estimators gather in their last scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.sums import Keyed, Record
from binshrink_spark.learning.table import SIZE_CLASSES, Batch, Totals, UnitSample, contrast
from binshrink_spark.rates.estimator import Diagnostics, FitSettings, PredictedUnits
from binshrink_spark.rates.linear.region import Inference, bucket_of, replicate
from binshrink_spark.rates.linear.rule import Risk, Terms
from binshrink_spark.rates.rule import RiskSums

SHOWN_UNITS = 2000
NO_USABLE_UNIT = (
    "No unit has two or more trials (in each arm), so noise cannot be told from real differences. "
    "If the rows are events, name the key with --unit; otherwise choose a coarser key or more data."
)


@dataclass(frozen=True)
class ClosingSums(Record):
    buckets: Keyed  # the paper's SURE terms, by bootstrap bucket
    common: Array  # the size-weighted raw rates, and the sizes
    effective_trials: float
    shown: UnitSample
    sample: UnitSample | None
    bands: Keyed  # the estimator's own SURE terms, by size class
    segments: Keyed | None  # the same, by segment

    @classmethod
    def of(
        cls,
        rows: Batch,
        effective: Batch,
        totals: Totals,
        terms: list[Array],
        own_terms: Sequence[Array],
        sampled: int,
    ) -> "ClosingSums":
        segment = None if totals.segments is None else rows.segment_positions(totals.positions)
        return cls(
            Keyed.of(bucket_of(rows.bucket, totals.units.sum()), terms),
            np.array([(rows.size * contrast(rows.rates)).sum(), rows.size.sum()]),
            float(effective.trials.sum()),
            UnitSample.of(SHOWN_UNITS, rows, totals),
            UnitSample.of(sampled, rows, totals, among=rows.size > 0) if sampled else None,
            Keyed.of(effective.size_class, own_terms),
            None if segment is None else Keyed.of(segment, own_terms),
        )

    def inference(self, data: PredictedUnits, settings: FitSettings, recentre: bool = True) -> Inference:
        """`recentre` computes Ȳ and ḡ anew in each bootstrap replicate."""
        buckets = self.buckets.values
        if not Terms.of(buckets).units.any():
            raise InputError(NO_USABLE_UNIT)
        replicates = replicate(buckets, settings.replicates, settings.seed, data.table.map)
        # Ȳ comes from the real counts, so sums of effective counts cannot give it.
        recentre = recentre and not data.design_effect.applies
        return Inference.of(buckets, Risk.of(replicates, recentre), settings.level)

    def diagnostics(self, totals: Totals, risks: Callable[[Array], RiskSums]) -> Diagnostics:
        """`risks` turns sums of the estimator's own terms into its risk."""
        return Diagnostics(
            bands=risks(self.bands.dense(SIZE_CLASSES)),
            segments=None if self.segments is None else risks(self.segments.dense(len(totals.units))),
            common_difference=float(divide(*self.common)),
            effective_trials=self.effective_trials,
            shown=self.shown.rows(totals),
            sample=self.sample.rows(totals) if self.sample else None,
        )
