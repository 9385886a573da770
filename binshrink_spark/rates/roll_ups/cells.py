"""Sums over cells. A cell is the units that share their level in every column, and a reconciled total."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.expressions import Expression, col, lit, row_count, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior
from binshrink_spark.rates.adaptive.reconcile import lowest
from binshrink_spark.rates.adaptive.rule import AdaptiveRule, CandidateEstimates
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.table import CaseTable

level = columns.Family("roll_up")
GROUP = "reconciled_group"
FIGURES = (
    *("estimate", "variance", "base", "size", "rate", "prior_share"),
    "raw_noise",  # the variance of size times rate
    "slope",  # of the estimate, in the log odds of its prior
    *("slope_down", "slope_up"),  # the same, over the estimate's room on each side
)
# So that a level without trials gets the plain mean of its units, and no other level notices.
WEIGHT_WITHOUT_TRIALS = 1e-60


def with_figures(table: CaseTable, rule: AdaptiveRule, levels: Sequence[Expression]) -> Frame:
    """The units with their levels, and with the `FIGURES` of their posteriors."""
    frame = table.with_columns(partial(_figures, rule), [*FIGURES, GROUP])
    return frame.with_columns(dict(zip(level.first(len(levels)), levels, strict=True)))


def key_of(frame: Frame) -> list[str]:
    return [*level.among(frame.columns).values(), GROUP]


def weight_in(units: Frame, arms: int) -> Expression:
    """A unit's weight in its level's estimate: the trials that the output shows."""
    given = columns.as_given(units.columns, arms)
    trials = sum((given[name] for name in columns.trials.first(arms)), lit(0))
    return when(trials > 0, trials.cast("double"), WEIGHT_WITHOUT_TRIALS)


def cells_of(units: Frame, arms: int) -> Frame:
    """Residuals are weighted by size, as in reconciling. What starts with `weight` is weighted by trials."""
    estimate, slope, size, share = map(col, ("estimate", "slope", "size", "prior_share"))
    counts, weight = columns.as_given(units.columns, arms), weight_in(units, arms)
    terms = {
        "residual": size * (col("rate") - estimate),
        "slope": size * slope,
        "slope_squares": (size * slope) ** 2,
        "raw_noise": col("raw_noise"),
        "noise": share * col("raw_noise"),
        "prior_size": size * share,
        "prior_rate": size * share * col("rate"),
        "weight": weight,
        "weighted_estimate": weight * estimate,
        "weighted_variance": weight**2 * col("variance"),
        "weighted_slope": weight * slope,
        "weighted_slope_squares": (weight * slope) ** 2,
    }
    sums = {name: term.sum() for name, term in (counts | terms).items()}
    peaks = {name: col(name).max() for name in ("slope_down", "slope_up")}
    return units.aggregate(key_of(units), {"units": row_count(), **sums, **peaks})


def _figures(rule: AdaptiveRule, rows: Batch) -> dict[str, Array]:
    figures = np.hstack([_of_chunk(rule, chunk) for chunk in rows.chunks()])
    return dict(zip([*FIGURES, GROUP], figures, strict=True))


def _of_chunk(rule: AdaptiveRule, rows: Batch) -> Array:
    assert rule.reconciliation is not None
    estimates, arms = CandidateEstimates(rule.candidates, rows), len(rows.trials)
    (estimate, own), effective, posterior = rule.reconciled(estimates), estimates.rows, estimates.posterior
    base = posterior.base.mean if isinstance(posterior, DifferencePosterior) else estimate
    share = np.clip(1 - own, 0, 1)
    slope = share * base * (1 - base)
    return np.stack(
        [
            *(estimate, posterior.variance, base, rows.size, contrast(effective.rates), share),
            base * (1 - base) * divide(rows.size**2, effective.size),
            slope,
            *(divide(slope, room) for room in (estimate - lowest(arms), 1 - estimate)),
            rows.segment_positions(rule.reconciliation.alone),
        ]
    )
