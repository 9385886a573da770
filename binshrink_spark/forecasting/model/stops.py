"""A unit whose successes stop at once may have died, or may only have lost its tag for a while."""

import numpy as np

from binshrink_spark.base.arrays import Array, divide

COLLAPSE = 0.1  # a unit has lost its successes if it has under this share of the expected
LEAST_EXPECTED = 7  # none of so many come by chance once in a thousand times
SPANS_BEFORE = 3  # these show the rate just before, which for a unit that wears out is below its average
# The 95% interval of a beta distribution with this α runs from next to zero to seven times its mean.
ALPHA, KEPT = 0.25, 0.2


def rate_before_stop(spans: Array, common: Array, lasting: int) -> Array:
    """For each case whose successes stopped less than `lasting` periods ago, its rate until then; or zero."""
    counts = spans[:, :, :2] / np.stack([1 - common, common], 1)[:, None]
    successes, trials = counts[:, :, 0].cumsum(axis=1), counts.sum(axis=2).cumsum(axis=1)
    last = spans.shape[1] - 1
    rates = np.minimum(
        *(
            divide(successes[:, ends] - successes, trials[:, ends] - trials)
            for ends in ([last], np.minimum(np.arange(last + 1) + SPANS_BEFORE, last))
        )
    )
    has_stopped = (
        (successes < COLLAPSE * rates * trials)
        & (successes[:, :1] <= COLLAPSE * rates * trials[:, :1])
        & (rates * np.minimum(trials, trials[:, -1:] - trials) > LEAST_EXPECTED)
        & (spans[:, :, 2] < lasting + 0.5)
    )
    return np.max(rates * has_stopped, axis=1)


def reaching_both_levels(estimate: Array, variance: Array, before: Array) -> tuple[Array, Array]:
    """The estimates and the variances of their log odds. `before` is from `rate_before_stop`."""
    estimate = np.maximum(estimate, KEPT * before)
    return estimate, np.where(before > 0, np.maximum(variance, 1 / (ALPHA * (1 - estimate))), variance)
