"""Sums over cells. A cell is the units that share their level in every column, and a reconciled total."""

from typing import NamedTuple

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col, lit, row_count, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.rates.units import columns

level = columns.Family("roll_up")
GROUP = "reconciled_group"
# So that a level without trials gets the plain mean of its units, and no other level notices.
WEIGHT_WITHOUT_TRIALS = 1e-60


class Figures(NamedTuple):
    """What a roll-up needs of each unit, whether it is of rates, differences or values."""

    mean: Array  # the unit's estimate
    variance: Array  # of its posterior
    size: Array  # its weight in a reconciled total
    observed: Array  # what the counts alone say, such as the raw rate
    raw_noise: Array  # the variance of `size` times `observed`
    prior_share: Array  # of the estimate
    slope: Array  # of the estimate, in an effect on the log odds of its prior
    slope_down: Array  # the same, over the estimate's room below
    slope_up: Array  # and above
    per_success: Array  # what one success adds to `size` times `observed`


def key_of(frame: Frame) -> list[str]:
    return [*level.among(frame.columns).values(), GROUP]


def cells_of(units: Frame, arms: int) -> Frame:
    """From the units' `Figures`. Sums are weighted by size, or if their names say so by the trials."""
    mean, slope, size, share = map(col, ("mean", "slope", "size", "prior_share"))
    counts = columns.as_given(units.columns, arms)
    trials = sum((counts[name] for name in columns.trials.first(arms)), lit(0))
    weight = when(trials > 0, trials.cast("double"), WEIGHT_WITHOUT_TRIALS)
    terms = {
        "residual": size * (col("observed") - mean),
        "slope": size * slope,
        "slope_squares": (size * slope) ** 2,
        "raw_noise": col("raw_noise"),
        "noise": share * col("raw_noise"),
        "prior_size": size * share,
        "prior_observed": size * share * col("observed"),
        "prior_per_success": size * share * col("per_success"),
        "weight": weight,
        "weighted_estimate": weight * mean,
        "weighted_variance": weight**2 * col("variance"),
        "weighted_slope": weight * slope,
        "weighted_slope_squares": (weight * slope) ** 2,
    }
    sums = {name: term.sum() for name, term in (counts | terms).items()}
    peaks = {name: col(name).max() for name in ("slope_down", "slope_up")}
    return units.aggregate(key_of(units), {"units": row_count(), **sums, **peaks})
