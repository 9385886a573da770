"""Rolls up the values per trial, as `rates` does the rates. Here an effect is on the log of the value."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.expressions import coalesce, col, greatest, least, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.rates.intervals import normal_quantile
from binshrink_spark.rates.roll_ups.cells import cells_of
from binshrink_spark.rates.roll_ups.shifts import moved, shifted
from binshrink_spark.rates.roll_ups.table import KEY, RollUps, levels_of
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.values import CREDIBLE, VARIANCE, Valued
from binshrink_spark.values.amounts import AMOUNT, UNPRICED
from binshrink_spark.values.product import COLUMNS

# Orders that a unit's value discounts do recur in a large level. Each counts for at most so many usual ones.
LARGEST_ORDER = 30
FEW_ORDERS = 300  # the mean of fewer skewed amounts is far from normal


def with_rolled_up_values(
    valued: Callable[[Frame], Valued],
    roll_ups: RollUps,
    categories: Collection[str],
    confidence: float,
    rates: Frame,
) -> Valued:
    """What `valued` gives, with each unit's value moved by the effects of its levels.

    The values have an effect for each level of the `categories`. What remains in a small one is mostly
    the luck of large orders, and to follow that would overprice the top units.
    """
    found = valued(rates)
    figures = _with_figures(found.frame.keep())
    cells = shifted(cells_of(figures, 1).keep(), roll_ups.columns, dict.fromkeys(categories, FEW_ORDERS))
    levels = levels_of(cells, roll_ups.columns, {}, COLUMNS, partial(_interval, confidence))

    # As for a rate, the end on the side of the move goes with it.
    value, lower, upper = map(col, COLUMNS)
    factor = coalesce(col("moved") / value, 1.0)
    ends = col("moved"), lower * least(factor, 1.0), upper * greatest(factor, 1.0)
    frame = moved(figures, cells, "moved").with_columns(dict(zip(COLUMNS, ends, strict=True)))
    return found._replace(frame=frame, levels=roll_ups.frame.join(levels, KEY).for_caller())


def _with_figures(units: Frame) -> Frame:
    """An amount's variance is a common multiple of the expected successes times their worth squared."""
    value, variance, size = col("value"), col(VARIANCE), col(columns.trials(0)).cast("double")
    worth = coalesce(value / col("estimate"), 0.0)
    successes, residual = size * col("estimate"), col(CREDIBLE) - size * value
    beyond = least(col(AMOUNT) + col(UNPRICED) * worth - col(CREDIBLE), LARGEST_ORDER * worth)
    amount = col(CREDIBLE) + beyond
    # A posterior mean's squared residual falls short of the noise by the posterior's variance.
    terms = {
        "fitted": size * value,
        "amount": amount,
        "noise": (residual**2 + size**2 * variance) / worth**2,
        "successes": successes,
    }
    ((fitted, total, noise, expected),) = units.aggregate([], {k: x.sum() for k, x in terms.items()}).rows()
    raw_noise = noise / expected * successes * worth**2
    share = greatest(1 - coalesce(size**2 * variance / raw_noise, 0.0), 0.0)
    figures = {
        "mean": value,
        "variance": variance,
        "size": size,
        "observed": coalesce(amount * (fitted / total) / size, 0.0),
        "raw_noise": raw_noise + beyond**2,
        "prior_share": share,
        "slope": share * value,
        "slope_down": share,
        "slope_up": lit(0.0),
        "per_success": worth,
    }
    return units.with_columns(figures)


def _interval(confidence: float, before: Array, value: Array, variance: Array) -> Sequence[Array]:
    """Of a lognormal distribution."""
    spread = np.sqrt(np.log1p(divide(variance, before * value)))
    lower, upper = (
        value * np.exp(side * normal_quantile(confidence) * spread - spread**2 / 2) for side in (-1, 1)
    )
    return lower, np.maximum(upper, value)
