"""Runs the estimator that the settings name. Either takes a fixed number of scans of any table."""

from collections.abc import Callable

from binshrink_spark.learning.table import Table, Totals
from binshrink_spark.rates.adaptive.fit import fit_adaptive
from binshrink_spark.rates.estimator import Fit, FitSettings
from binshrink_spark.rates.linear.fit import fit_linear

ESTIMATORS = {"linear": fit_linear, "adaptive": fit_adaptive}


def fit(
    table: Table, totals: Totals, settings: FitSettings, progress: Callable[[str], None] = lambda _: None
) -> Fit:
    return ESTIMATORS[settings.method](table, totals, settings, progress)
