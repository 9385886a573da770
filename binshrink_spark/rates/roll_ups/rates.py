"""Rolls up the rates, or the differences of two arms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import betaincinv

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.expressions import Expression, col, lit, row_count
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.beta import matching_beta
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior
from binshrink_spark.rates.adaptive.reconcile import lowest
from binshrink_spark.rates.adaptive.rule import ROLLED_UP, AdaptiveRule, CandidateEstimates
from binshrink_spark.rates.estimator import Fit
from binshrink_spark.rates.intervals import normal_quantile
from binshrink_spark.rates.roll_ups.cells import GROUP, Figures, cells_of, key_of, level
from binshrink_spark.rates.roll_ups.shifts import Grouped, moved, shifted
from binshrink_spark.rates.roll_ups.table import RollUps, levels_of
from binshrink_spark.rates.roll_ups.visitors import BASE, covariances, visits_of
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.layout import roll_up_columns
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units

COMPUTED = (*Figures._fields, GROUP, BASE)


def rolled_up(units: Units, fitted: Fit) -> tuple[Fit, RollUps]:
    """The fit with each unit's estimate moved by the effects of its levels, and the levels' figures."""
    table, rule, names = fitted.table, fitted.rule, roll_up_columns(units.options)
    assert isinstance(table, CaseTable) and isinstance(rule, AdaptiveRule)
    levels = {level(index): units.source.text(name) for index, name in enumerate(names)}
    figures = table.with_columns(partial(_figures, rule), COMPUTED).with_columns(levels).keep()
    cells = cells_of(figures, table.arms).keep()
    visits = visits_of(units, figures, fitted.visitors).keep() if fitted.visitors else None
    grouped = [
        Grouped(name, _count_levels(cells, key), covariances(visits, key) if visits else None)
        for name, key in zip(names, levels, strict=True)
    ]
    cells = shifted(cells, grouped)

    interval = partial(_of_rate if table.arms == 1 else _of_difference, rule.level)
    found = levels_of(cells, grouped, _counts(table.arms), ("estimate", "lower", "upper"), interval)
    frame = moved(figures, cells, columns.EXTRA + ROLLED_UP)
    frame = frame.select(*table.frame.columns, *key_of(cells), columns.EXTRA + ROLLED_UP)
    data = replace(fitted.data, table=replace(table, frame=frame, batches=None))
    return replace(fitted, data=data), RollUps(found.for_caller(), grouped)


def _figures(rule: AdaptiveRule, rows: Batch) -> dict[str, Array]:
    return dict(zip(COMPUTED, np.hstack([_of_chunk(rule, chunk) for chunk in rows.chunks()]), strict=True))


def _of_chunk(rule: AdaptiveRule, rows: Batch) -> Array:
    assert rule.reconciliation is not None
    estimates = CandidateEstimates(rule.candidates, rows)
    (estimate, own), effective, posterior = rule.reconciled(estimates), estimates.rows, estimates.posterior
    base = posterior.base.mean if isinstance(posterior, DifferencePosterior) else estimate
    share = np.clip(1 - own, 0, 1)
    slope = share * base * (1 - base)
    figures = Figures(
        mean=estimate,
        variance=posterior.variance,
        size=rows.size,
        observed=contrast(effective.rates),
        raw_noise=base * (1 - base) * divide(rows.size**2, effective.size),
        prior_share=share,
        slope=slope,
        slope_down=divide(slope, estimate - lowest(len(rows.trials))),
        slope_up=divide(slope, 1 - estimate),
        per_success=np.ones(len(rows)),
    )
    return np.stack([*figures, rows.segment_positions(rule.reconciliation.alone), base])


def _count_levels(cells: Frame, key: str) -> int:
    ((count,),) = cells.aggregate([key], {}).aggregate([], {"levels": row_count()}).rows()
    return count


def _counts(arms: int) -> dict[str, Expression]:
    successes, trials = ([col(name).sum() for name in family.first(arms)] for family in columns.OWN)
    return {
        "units": col("units").sum(),
        "successes": sum(successes, lit(0)),
        "trials": sum(trials, lit(0)),
        "raw_rate": contrast([y / n for y, n in zip(successes, trials, strict=True)]),
    }


def _of_rate(confidence: float, before: Array, estimate: Array, variance: Array) -> Sequence[Array]:
    variance = variance * divide(estimate * (1 - estimate), before * (1 - before), 1.0)
    # An estimate is 0 or 1 only if no unit has a success, or none a failure. No beta has that mean.
    mean = np.where(estimate * (1 - estimate) > 0, estimate, np.abs(estimate - np.sqrt(variance)))
    tails = np.array([[1 - confidence], [1 + confidence]]) / 2
    lower, upper = betaincinv(*matching_beta(mean, variance), tails)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _of_difference(confidence: float, before: Array, estimate: Array, variance: Array) -> Sequence[Array]:
    reach = normal_quantile(confidence) * np.sqrt(variance)
    return np.maximum(estimate - reach, -1), np.minimum(estimate + reach, 1)
