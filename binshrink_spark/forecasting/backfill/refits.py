"""Forecasters that are refitted on a schedule, each from the periods before it alone."""

from dataclasses import replace
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.fit import Sample, fit_common
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import Cases, SamplingTotals, cases_of_cells, sampling_chances
from binshrink_spark.forecasting.panel.histories import Histories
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
    [parts] = panel.totals(
        partial(_samples, calendar=calendar, common=common, totals=totals, origins=origins)
    )
    cases, weights = Cases.joined([part for part, _ in parts]), np.hstack([part for _, part in parts])
    order = np.lexsort([cases.unit_hash, cases.period_index])
    cases, weights = cases[order], weights[:, order]
    level_sums = panel.level_sums(cases, common)
    forecasters = {}
    for origin, weight in zip(origins, weights, strict=True):
        rows = weight > 0
        own = replace(cases[rows], weight=weight[rows])
        sample = Sample(calendar, common, own, [sums[rows] for sums in level_sums])
        forecasters[origin] = sample.fit_before(origin)
    return forecasters


def _samples(
    histories: Histories, calendar: Calendar, common: CommonRate, totals: SamplingTotals, origins: list[int]
) -> list[tuple[Cases, Array]]:
    """The cases in any origin's sample, and their weights in each. The samples overlap where they can."""
    chances = np.array([sampling_chances(histories, calendar, totals, end, SAMPLE_CASES) for end in origins])
    is_in = histories.uniforms() < chances
    chosen = is_in.max(axis=0)
    weights = np.divide(1, chances[:, chosen], np.zeros((len(origins), chosen.sum())), where=is_in[:, chosen])
    return [(cases_of_cells(histories, calendar, common, chosen), weights)]
