"""Holds out the last periods. Unlike thinning, that gives a method no credit for knowing a unit's size.

Each is scored by a fit on all before it. Over several periods at once, an early success would earn a unit
more trials, and its held-out rate would be biased like its raw rate.
"""

from itertools import pairwise

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError

MAX_PERIODS = 100_000
SPLITS = 8  # the most, unless --repeats says otherwise; more periods than splits are scored in runs


def held_out_spans(periods: Array, trials: Array, share: float, splits: int) -> list[tuple[float, float]]:
    """Each split's first period and the one after its last. Together they hold about this share of trials."""
    periods, trials = periods[trials > 0], trials[trials > 0]
    if not 2 <= len(periods) <= MAX_PERIODS:
        found, remedy = ("only one period", "shorter") if len(periods) < 2 else ("too many periods", "longer")
        raise InputError(
            f"The trials lie in {found} of --time, and validate needs 2 to {MAX_PERIODS:,}. "
            f"Choose a {remedy} --period, or leave --time out."
        )
    later = 1 - np.cumsum(trials)[:-1] / trials.sum()
    held = periods[1 + np.abs(later - share).argmin() :]
    starts = [float(run[0]) for run in np.array_split(held, min(splits, len(held)))]
    return list(pairwise([*starts, float(held[-1]) + 1]))
