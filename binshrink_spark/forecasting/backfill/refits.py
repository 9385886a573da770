"""Forecasters that are refitted on a schedule, each from the periods before it alone."""

import numpy as np

from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.fit import fit_common, samples_before
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.panel import Panel

SAMPLE_CASES = 30_000  # fewer than a forecast takes, since the driver holds the samples of all the fits


def schedule(first: int, end: int) -> list[int]:
    """The period indexes at which a fit takes over, for those from `first` up to `end`.

    A fit is made whenever the history has grown by a quarter, since one on a short history soon goes out of
    date. The schedule depends on neither bound, so no row does.
    """
    origins = [1]
    while (following := origins[-1] + max(origins[-1] // 4, 1)) < end:
        origins.append(following)
    return origins[max(int(np.searchsorted(origins, first, "right")) - 1, 0) :]


def refit(panel: Panel, calendar: Calendar, first: int, delayed: bool) -> dict[int, Forecaster]:
    """The forecaster of each origin in the schedule. The number of passes is that of one forecast."""
    common, totals = fit_common(panel, calendar, delayed)
    origins = schedule(first, len(calendar))
    samples = samples_before(panel, calendar, common, totals, origins, SAMPLE_CASES)
    return {origin: sample.fit_before(origin) for origin, sample in zip(origins, samples, strict=True)}
