"""SURE for any rule, through Chen and Lei's Stein operator for the binomial: (7) to (11), and Theorem 2.1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.learning.table import raw_variance

NEGLIGIBLE = 1e-20  # the series' weights fall from 1, and it alternates


def sure(rule: Callable[..., ArrayLike], successes: ArrayLike, trials: ArrayLike, *more: ArrayLike) -> Array:
    """Each unit's estimated squared error under `rule`, with no holdout. Their mean is the rule's risk.

    The result is exactly unbiased where the rule is a polynomial in y of degree below n. A unit with
    fewer than two trials gets NaN.

    Args:
        rule: `rule(y, n, *more)` gives a unit's estimate from its own counts. It is also asked about
            counts that did not occur.
        successes: Each unit's successes, as whole numbers.
        trials: Each unit's trials.
        *more: Anything else that varies by unit, such as a prediction.

    Example:
        bs.sure(lambda y, n: (y + 1) / (n + 10), [0, 3, 1], [10, 20, 15]).mean()
    """
    y, n, *others = _checked(successes, trials, more)
    usable = n >= 2
    errors = np.full(y.shape, np.nan)
    y, n, others = y[usable], n[usable], [values[usable] for values in others]

    def estimates(counts: Array, units: Array) -> Array:
        return _evaluated(rule, [counts, n[units], *(values[units] for values in others)])

    if usable.any():
        estimate = estimates(y, np.arange(len(y)))
        errors[usable] = (estimate - y / n) ** 2 - raw_variance(y, n) + 2 * covariance(estimates, y, n)
    return errors


def covariance(estimates: Callable[[Array, Array], Array], y: Array, n: Array) -> Array:
    """h(y)·y/n − Th(y), where T is the operator (10). It estimates the covariance of h with the raw rate.

    `estimates(counts, units)` is h. As T1 = y/n, the series can run over h's changes from h(y), and so
    keeps its digits at any n. It runs towards the nearer of 0 and n, until its weights have died out.
    """
    units, total = np.arange(len(y)), np.zeros_like(y)
    own, weight = estimates(y, units), np.ones_like(y)
    side = np.where(2 * y > n, 1, -1)
    room, steps = np.where(side > 0, n - y, y), 0
    while True:
        weight = -weight * (room[units] - steps) / (n[units] - room[units] + steps + 1)
        alive = abs(weight) > NEGLIGIBLE
        units, weight, steps = units[alive], weight[alive], steps + 1
        if not len(units):
            return -side * total
        total[units] += weight * (estimates(y[units] + side[units] * steps, units) - own[units])


def _checked(successes: ArrayLike, trials: ArrayLike, more: tuple[ArrayLike, ...]) -> list[Array]:
    try:
        y, n, *others = np.broadcast_arrays(np.asarray(successes, float), np.asarray(trials, float), *more)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give the counts as numbers, in arrays of one length: {error}.") from None
    sound = np.isfinite(n) & (y >= 0) & (y <= n) & (y == np.floor(y)) & (n == np.floor(n))
    if not sound.all():
        raise InputError(
            f"{np.count_nonzero(~sound):,} of the units have impossible counts, such as {y[~sound][0]:g} "
            f"successes in {n[~sound][0]:g} trials. Give whole numbers, the successes before the trials."
        )
    return [y, n, *others]


def _evaluated(rule: Callable[..., ArrayLike], arguments: list[Array]) -> Array:
    try:
        values = np.broadcast_to(np.asarray(rule(*arguments), float), arguments[0].shape)
    except (TypeError, ValueError):
        values = _unit_by_unit(rule, arguments)
    if not np.isfinite(values).all():
        y, n = (counts[~np.isfinite(values)][0] for counts in arguments[:2])
        raise InputError(
            f"The rule has no finite estimate for {y:g} successes in {n:g} trials. "
            "It needs one for every count from 0 to the trials."
        )
    return values


def _unit_by_unit(rule: Callable[..., ArrayLike], arguments: list[Array]) -> Array:
    """For a rule written for plain numbers, with `if` or `math`."""
    try:
        return np.vectorize(rule, otypes=[float])(*arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The rule does not give one number a unit ({error}). Write it as a function of y and n, and "
            "pass whatever else varies by unit after the counts: sure(lambda y, n, g: ..., y, n, g)."
        ) from error
