"""`bs.backfill`."""

from datetime import date
from functools import partial
from typing import Literal

from binshrink_spark.forecasting.backfill.job import compute
from binshrink_spark.forecasting.backfill.options import BackfillOptions
from binshrink_spark.forecasting.backfill.report import BackfillSummary
from binshrink_spark.forecasting.joining import with_joinable_periods
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, Names, Place, given, keywords_of
from binshrink_spark.runs.result import Result


class BackfillResult(Result):
    """What `backfill` returns."""

    summary: BackfillSummary


@keywords_of(BackfillOptions)
def backfill(
    data: Data,
    /,
    *,
    time: Names,
    successes: str,
    unit: Names,
    trials: str | None = None,
    success_time: str | None = None,
    period: Literal["hour", "day", "week", "month", "year"] = "day",
    covariates: Names = (),
    categorical: Names = (),
    level: float = 0.95,
    seed: int = 0,
    start: date | str | int | None = None,
    posterior: bool = False,
    where: str | None = None,
    invalid: Literal["fail", "skip"] = "fail",
    blank: Literal["refuse", "zero"] = "refuse",
    fractional: bool = False,
    format: Literal["csv", "parquet", "delta", "json", "xlsx"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    header_row: int | None = None,
    sheet: int | str | None = None,
    keep_total: bool = False,
    output: Place | None = None,
    overwrite: bool = False,
    summary: Place | None = None,
    report: Place | None = None,
    scratch: Place | None = None,
    run_date: date | str | None = None,
    history: Place | None = None,
    guard: float | None = None,
    tracking: bool | None = None,
    experiment: str | None = None,
    tracking_uri: Place | None = None,
    run_name: str | None = None,
    log_rows: bool = True,
    engine: Literal["auto", "spark", "memory"] = "auto",
) -> BackfillResult:
    """Give each unit and past period the forecast that could have been made before that period.

    The rows are point-in-time features for a ranking model. Those for the period after the last are the
    output of `forecast`.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        time: The column of times, or of whole numbers that count periods; or several columns that hold the
            parts of a time.
        successes: The column of clicks, passes or callbacks.
        unit: A key column; rows that share the key and a period are summed. One name or several.
        trials: The column of trials. Without it, each row is one trial.
        success_time: The column of times at which successes arrived. The forecast is then for those that
            will come in the end.
        period: The step to forecast, by the clock of `time_zone`. Times that name a week, month or year
            set it themselves.
        covariates: A column that may predict the rate. Its last earlier value counts. One name or several.
        categorical: A covariate whose numbers are labels, such as an id. One name or several.
        level: The confidence level.
        seed: Seeds every random choice.
        start: The first period to write, such as 2025-03-01. Earlier ones still serve as history.
        posterior: Adds alpha and beta: a beta distribution of the rate, to sample from.
        where: A SQL row filter, applied first.
        invalid: What a row with impossible values gets.
        blank: What an empty or null count of successes means.
        fractional: Successes may be fractions, as attributed conversions are.
        format: The input's format, where its name does not tell.
        encoding: A text file's encoding, such as cp1250.
        delimiter: What separates a text file's cells: a character or tab.
        decimal: The decimal mark in text.
        date_order: How to read dates like 01/02/2024.
        time_format: How times are spelt, where that cannot be guessed, such as %y%m%d%H.
        time_zone: The zone whose clock divides times into days, such as Europe/Berlin.
        header_row: The row of the column names, from 1; 0 for none.
        sheet: A workbook's sheet, by name or counted from 1.
        keep_total: Keep as data the rows that sum other rows.
        output: *.csv: one file. table:NAME: a table. Anything else: a Parquet folder.
        overwrite: Replace results that exist.
        summary: Write the summary (JSON) to this file.
        report: Write the report (HTML) to this file.
        scratch: Where rows are held if Spark cannot cache. Default: beside the output.
        run_date: The date that the results are for. Default: today, in UTC.
        history: Also keep the results in this table, as the run date's rows.
        guard: Publish nothing if the units or the pooled rate moved by more than this factor since the last
            good run.
        tracking: Log the run to MLflow. Default: only if another MLflow keyword, or `guard`, is given.
        experiment: The MLflow experiment.
        tracking_uri: The store or server. Default: MLflow's own setting, else ./mlflow.db.
        run_name: The guard compares runs of one name. Default: the command.
        log_rows: Log the output's rows, and examples of them, to MLflow.
        engine: Where the job runs. auto runs small local inputs in memory, without Java.

    Returns:
        The `estimates`, with one row per unit and period, and the `summary`.

    Example:
        days = bs.datasets.daily(200)
        result = bs.backfill(days, time="date", unit="ad_id", successes="clicks", trials="impressions")
        days.merge(result.estimates, left_on=["ad_id", "date"], right_on=["ad_id", "forecast_for"])
    """
    parsed = given(BackfillOptions, locals())
    result = run_job("backfill", parsed, [data], partial(compute, data, parsed))
    return BackfillResult._of(with_joinable_periods(result, data, parsed))
