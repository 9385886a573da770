"""`bs.forecast`."""

from functools import partial
from typing import Required, Unpack

from binshrink_spark.base.options import Period
from binshrink_spark.forecasting.job import compute
from binshrink_spark.forecasting.joining import with_joinable_periods
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.forecasting.review.summary import ForecastSummary
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, DecisionKeywords, JobKeywords, Names, keywords_of
from binshrink_spark.runs.result import Result


class ForecastResult(Result):
    """What `forecast` returns."""

    summary: ForecastSummary


class PanelKeywords(JobKeywords, total=False):
    time: Required[Names]
    successes: str | None
    unit: Required[Names]
    trials: str | None
    running_totals: bool | None
    success_time: str | None
    period: Period
    horizon: int | None
    value: str | None
    impute_amounts: bool
    covariates: Names
    categorical: Names
    cluster: str | None
    adjust_for: Names
    level: float
    seed: int
    posterior: bool


class ForecastKeywords(PanelKeywords, DecisionKeywords):
    best_within: str | None
    value_threshold: float | str | None
    best_by_value: bool | None


@keywords_of(ForecastOptions)
def forecast(data: Data, /, **keywords: Unpack[ForecastKeywords]) -> ForecastResult:
    """Forecast each unit's rate in the next period, and backtest the forecast.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".

    Returns:
        The `estimates`, with one row per unit and period ahead, and the `summary` with the backtest.

    Example:
        days = bs.datasets.daily(200)
        result = bs.forecast(days, time="date", unit="ad_id", successes="clicks", trials="impressions")
        result.summary.backtest
    """
    options = ForecastOptions.parse(keywords)
    result = run_job("forecast", options, [data], partial(compute, data, options))
    return ForecastResult._of(with_joinable_periods(result, data, options))
