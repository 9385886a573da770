"""The first half of either fit: each unit's prediction, and the sums and sample that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.sums import Keyed, Record
from binshrink_spark.corrections.design_effect import DesignEffect
from binshrink_spark.corrections.visitors import VisitorModel
from binshrink_spark.learning.crossfit import cross_fit
from binshrink_spark.learning.features import Covariate
from binshrink_spark.learning.table import Batch, Table, Totals, UnitSample, total
from binshrink_spark.learning.training import LearnerSettings
from binshrink_spark.rates.estimator import FitSettings, PredictedUnits
from binshrink_spark.rates.linear.rule import predicted_successes

SAMPLED_UNITS = 50_000

Progress = Callable[[str], None]


def without_learner(table: Table, totals: Totals, settings: FitSettings) -> PredictedUnits:
    predictor = "prediction" if settings.own_prediction else None
    return PredictedUnits(table.with_prediction(None), totals, None, predictor, ())


def with_learner(
    table: Table,
    totals: Totals,
    settings: FitSettings,
    cases: tuple[Batch, Array],
    plan: LearnerSettings,
) -> PredictedUnits:
    """`cases` is the table's sample. Where its cases are whole units it is kept, which can save a scan."""
    plan = replace(plan, max_learner_bytes=settings.max_learner_bytes)
    learner, table, sample = cross_fit(table, *cases, plan)
    if sample is not None and sample[0].whole is None:
        sample = learner.apply(sample[0]) if learner else sample[0], sample[1]
    else:
        sample = None
    name = plan.learner if isinstance(plan.learner, str) else type(plan.learner).__name__
    named = enumerate(cases[0].covariates[: settings.covariates])
    unseen = tuple(index for index, values in named if _lies_within_folds(values, cases[0]))
    return PredictedUnits(table, totals, learner, name if learner else None, unseen, sample)


@dataclass(frozen=True)
class FirstSums(Record):
    predicted_successes: Keyed | None
    sample: UnitSample | None


def with_first_sums(data: PredictedUnits, needs_mean: bool, needs_sample: bool) -> PredictedUnits:
    """Add the mean prediction and a sample of the units, in one scan at most."""
    totals, draws_sample = data.totals, needs_sample and data.sample is None
    if not (needs_mean or draws_sample):
        return data

    def first_sums(rows: Batch) -> FirstSums:
        return FirstSums(
            predicted_successes(rows, totals) if needs_mean else None,
            UnitSample.of(SAMPLED_UNITS, rows, totals) if draws_sample else None,
        )

    sums = total(data.table, first_sums)
    if sums.sample is not None:
        rows = sums.sample.rows(totals)
        data = replace(data, sample=(rows, np.ones(len(rows))))
    return replace(data, predicted_successes=sums.predicted_successes)


def with_design_effect(
    data: PredictedUnits, settings: FitSettings, prediction: Array, frequent_apart: bool
) -> PredictedUnits:
    """`prediction` is that of the units in `data.sample`."""
    assert data.sample is not None
    found = DesignEffect(VisitorModel.fit(*data.sample, apart=frequent_apart) if settings.clustered else None)
    if settings.fractional:
        found = found.with_dispersion(data.totals, *data.sample, prediction)
    return replace(data, design_effect=found)


def _lies_within_folds(values: Covariate, sample: Batch) -> bool:
    if isinstance(values, np.ndarray):
        return False
    levels = len(np.unique(values.codes))
    return levels > 1 and levels == len(np.unique(values.codes * (sample.fold.max() + 1) + sample.fold))
