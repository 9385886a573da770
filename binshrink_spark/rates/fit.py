"""Runs the estimator that the settings name. Either takes a fixed number of scans of any table."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binshrink_spark.learning.table import Table, Totals
from binshrink_spark.rates.adaptive.fit import fit_adaptive
from binshrink_spark.rates.adaptive.ladder import Targets
from binshrink_spark.rates.adaptive.prior import Prior, PriorSample
from binshrink_spark.rates.estimator import Fit, FitSettings
from binshrink_spark.rates.linear.fit import fit_linear

ESTIMATORS = {"linear": fit_linear, "adaptive": fit_adaptive}


def fit(
    table: Table, totals: Totals, settings: FitSettings, progress: Callable[[str], None] = lambda _: None
) -> Fit:
    fitted = ESTIMATORS[settings.method](table, totals, settings, progress)
    if fitted.sizes_are_related is None and not settings.fixed_trials:
        return replace(fitted, sizes_are_related=_sizes_are_related(fitted))
    return fitted


def _sizes_are_related(fitted: Fit) -> bool:
    """For an estimator without a prior, from the sample that the plots show."""
    rows = fitted.data.design_effect.effective(fitted.diagnostics.shown)
    sample = PriorSample(rows, np.ones(len(rows)), np.zeros(len(rows), np.intp), 1)
    return Prior.fit(sample, Targets(fitted.totals.pooled).prediction(rows)).given_size is not None
