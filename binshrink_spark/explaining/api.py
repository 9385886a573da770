"""`bs.explain`."""

from datetime import date
from functools import partial
from typing import Required, Unpack

from binshrink_spark.base.options import Period
from binshrink_spark.explaining.job import compute
from binshrink_spark.explaining.options import ExplainOptions
from binshrink_spark.explaining.report import ExplainSummary
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, JobKeywords, Names, keywords_of
from binshrink_spark.runs.result import Result


class ExplainResult(Result):
    """What `explain` returns."""

    summary: ExplainSummary


class ExplainKeywords(JobKeywords, total=False):
    time: Required[Names]
    successes: Required[str]
    dimensions: Required[Names]
    trials: str | None
    running_totals: bool | None
    period: Period
    since: date | int | str | None
    until: date | int | str | None
    top: int
    level: float


@keywords_of(ExplainOptions)
def explain(data: Data, /, **keywords: Unpack[ExplainKeywords]) -> ExplainResult:
    """Find the segments that moved a rate, and say whether each moved by more than noise.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".

    Returns:
        The `estimates`, with one row per segment, and the `summary`, which splits the change into mix, rate
        and turnover.

    Example:
        days = bs.datasets.daily(200)
        counts = dict(successes="clicks", trials="impressions")
        bs.explain(days, **counts, time="date", dimensions=["campaign", "placement"]).estimates
    """
    options = ExplainOptions.parse(keywords)
    return ExplainResult._of(run_job("explain", options, [data], partial(compute, data, options)))
