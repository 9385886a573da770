"""Forecasters that are refitted on a schedule, each from the periods before it alone."""

from itertools import pairwise

import numpy as np

from binshrink_spark.forecasting.model.fit import fit_common, samples_before
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.panel import Panel

SAMPLE_CASES = 30_000  # fewer than a forecast takes, since the driver holds the samples of all the fits
FITS_IN_A_STAGE = 3


def schedule(first: int, end: int) -> list[int]:
    """The period indexes at which a fit takes over, for those from `first` up to `end`.

    A fit is made whenever the history has grown by a quarter, since one on a short history soon goes out of
    date. The schedule depends on neither bound, so no row does.
    """
    origins = [1]
    while (following := origins[-1] + max(origins[-1] // 4, 1)) < end:
        origins.append(following)
    return origins[max(int(np.searchsorted(origins, first, "right")) - 1, 0) :]


def stages(first: int, end: int) -> list[range]:
    """The period indexes that share one fit of the corrections. The history about doubles in each."""
    bounds = [*schedule(0, end)[::FITS_IN_A_STAGE], end]
    return [range(*pair) for pair in pairwise(bounds) if pair[1] > first]


def refit(panel: Panel, served: range) -> dict[int, Forecaster]:
    """The forecaster of each origin in the schedule. The number of passes is that of one forecast."""
    calendar, origins = panel.calendar, schedule(served.start, served.stop)
    common, totals = fit_common(panel, calendar, bool(panel.rows.arrivals), hindsight=False)
    samples = samples_before(panel, calendar, common, totals, origins, SAMPLE_CASES)
    return {origin: sample.fit_before(origin) for origin, sample in zip(origins, samples, strict=True)}
