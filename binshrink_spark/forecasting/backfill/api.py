"""`bs.backfill`."""

from datetime import date
from functools import partial
from typing import Unpack

from binshrink_spark.forecasting.api import PanelKeywords
from binshrink_spark.forecasting.backfill.job import compute
from binshrink_spark.forecasting.backfill.options import BackfillOptions
from binshrink_spark.forecasting.backfill.report import BackfillSummary
from binshrink_spark.forecasting.joining import with_joinable_periods
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import (
    Data,
    keywords_of,
)
from binshrink_spark.runs.result import Result


class BackfillResult(Result):
    """What `backfill` returns."""

    summary: BackfillSummary


class BackfillKeywords(PanelKeywords, total=False):
    start: date | str | int | None


@keywords_of(BackfillOptions)
def backfill(data: Data, /, **keywords: Unpack[BackfillKeywords]) -> BackfillResult:
    """Give each unit and past period the forecast that could have been made before that period.

    The rows are point-in-time features for a ranking model. Those for the period after the last are the
    output of `forecast`.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        covariates: A column that may predict the rate. Its last earlier value counts. One name or several.

    Returns:
        The `estimates`, with one row per unit and period, and the `summary`.

    Example:
        days = bs.datasets.daily(200)
        result = bs.backfill(days, time="date", unit="ad_id", successes="clicks", trials="impressions")
        days.merge(result.estimates, left_on=["ad_id", "date"], right_on=["ad_id", "forecast_for"])
    """
    options = BackfillOptions.parse(keywords)
    result = run_job("backfill", options, [data], partial(compute, data, options))
    return BackfillResult._of(with_joinable_periods(result, data, options.for_forecast()))
