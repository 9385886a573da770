"""The sums of every fit's last scan, and the `Fit` that they make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.sums import Keyed, Record
from binshrink_spark.learning.table import SIZE_CLASSES, Batch, Totals, UnitSample, contrast
from binshrink_spark.rates.adaptive.reconcile import ReconcilingSums
from binshrink_spark.rates.estimator import Data, Fit, FitSettings
from binshrink_spark.rates.linear.region import Region, bucket_of, replicate
from binshrink_spark.rates.linear.rule import Risk, Terms
from binshrink_spark.rates.rule import RiskSums, Rule
from binshrink_spark.rates.visitors import discounted

SHOWN_UNITS = 2000
NO_USABLE_UNIT = (
    "No unit has two or more trials (in each arm), so noise cannot be told from real differences. "
    "If the rows are events, name the key with --unit; otherwise choose a coarser key or more data."
)


@dataclass(frozen=True)
class ClosingSums(Record):
    """What the last scan of every fit gathers."""

    buckets: Keyed  # of the paper's terms
    common: Array  # the size-weighted raw rates, and the sizes
    effective_trials: float
    shown: UnitSample
    sample: UnitSample | None
    bands: Keyed  # of the estimator's own terms
    segments: Keyed | None
    gaps: Array | float = 0.0  # Σn(g − ḡ) by arm, where ḡ is a guess
    reconciling: ReconcilingSums | None = None
    chances: Array | None = None  # the histogram of `decisions`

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
        return cls(
            Keyed.of(bucket_of(rows.bucket, totals.units.sum()), terms),
            np.array([(rows.size * contrast(rows.rates)).sum(), rows.size.sum()]),
            float(effective.trials.sum()),
            UnitSample.of(SHOWN_UNITS, rows, totals),
            UnitSample.of(sampled, rows, totals, among=rows.size > 0) if sampled else None,
            Keyed.of(effective.size_class, own_terms),
            None
            if totals.segments is None
            else Keyed.of(rows.segment_positions(totals.positions), own_terms),
        )

    def linear_risk(self) -> Risk:
        if not Terms.of(self.buckets.values).units.any():
            raise InputError(NO_USABLE_UNIT)
        return Risk.of(self.buckets.values.sum(axis=0))


def assembled(
    data: Data,
    settings: FitSettings,
    rule: Rule,
    sums: ClosingSums,
    risks: Callable[[Array], RiskSums],
    recentre: bool = True,
) -> Fit:
    totals, risk, shown = data.totals, sums.linear_risk(), sums.shown.rows(data.totals)
    recentre = recentre and not settings.clustered  # Ȳ is of the real counts, and the sums are not
    replicates = Risk.of(
        replicate(sums.buckets.values, settings.replicates, settings.seed, data.table.map), recentre
    )
    return Fit(
        table=data.table,
        totals=totals,
        rule=rule,
        linear_risk=risk,
        region=Region.of(risk, replicates, settings.level),
        buckets=int(np.count_nonzero(Terms.of(sums.buckets.values).units)),
        common_difference=float(divide(*sums.common)),
        bands=risks(sums.bands.dense(SIZE_CLASSES)),
        segments=None if sums.segments is None else risks(sums.segments.dense(len(totals.units))),
        alone=totals.positions,
        shown=rule.apply(shown)
        | {"size": shown.size, "effective_size": discounted(data.visitors, shown).size},
        shown_rows=shown,
        sample=sums.sample.rows(totals) if sums.sample else None,
        visitors=data.visitors,
        effective_trials=sums.effective_trials,
    )
