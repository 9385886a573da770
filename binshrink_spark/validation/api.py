"""`bs.validate`."""

from datetime import date
from functools import partial
from typing import Literal

from binshrink_spark.base.options import Period
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, Label, Learner, Names, Place, given, keywords_of
from binshrink_spark.runs.result import Result
from binshrink_spark.validation.compare import ValidationSummary
from binshrink_spark.validation.job import compute
from binshrink_spark.validation.options import ValidateOptions


class ValidationResult(Result):
    """What `validate` returns."""

    summary: ValidationSummary


@keywords_of(ValidateOptions)
def validate(
    data: Data,
    /,
    *,
    successes: str,
    trials: str | None = None,
    unit: Names = (),
    unique_units: bool = False,
    vs_successes: str | None = None,
    vs_trials: str | None = None,
    prediction: str | None = None,
    vs_prediction: str | None = None,
    covariates: Names = (),
    categorical: Names = (),
    by: Names = (),
    cluster: str | None = None,
    time: Names = (),
    period: Period | None = None,
    arm: str | None = None,
    first: Label | None = None,
    second: Label | None = None,
    threshold: float | str | None = None,
    false_discovery: float | None = None,
    best_within: str | None = None,
    posterior: bool = False,
    adjust_for: Names = (),
    method: Literal["adaptive", "linear"] = "adaptive",
    learner: Learner | None = None,
    folds: int = 10,
    fold_column: str | None = None,
    group: str | None = None,
    fixed_trials: bool = False,
    size_feature: bool = True,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    status_quo: tuple[float, float] | str | None = None,
    holdout: float = 0.3,
    repeats: int = 1,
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
) -> ValidationResult:
    """Hold out some of each unit's trials, fit every method on the rest, and rank them by their error.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        successes: The column of clicks, passes or callbacks.
        trials: The column of trials. Without it, each row is one trial.
        unit: A key column; rows that share the key are summed. One name or several.
        unique_units: Promise that no key repeats, and save a shuffle.
        vs_successes: A second arm's successes, in the same row.
        vs_trials: A second arm's trials.
        prediction: A column with your own out-of-sample prediction, used in place of a learner.
        vs_prediction: The second arm's prediction.
        covariates: A column that may predict the rate. One name or several.
        categorical: A covariate whose numbers are labels, such as an id. One name or several.
        by: A segment column; each segment's totals add up. One name or several.
        cluster: The visitor's column. A unit's trials that share it are not independent.
        time: When each row's trials took place, or each part of that time. The last periods are held out.
        period: The length of a period. Default: a day, or what the times name.
        arm: The column that says which arm a row belongs to.
        first: Its value for the first arm.
        second: Its value for the second arm, which is subtracted.
        threshold: Not for this command, which scores only the estimates.
        false_discovery: Not for this command.
        best_within: Units that share it are rivals, and share a level.
        posterior: Not for this command.
        adjust_for: Not for this command, whose held-out trials cannot judge an adjusted rate.
        method: The estimator. adaptive is this project's; linear is Chen and Lei's.
        learner: "ols", "logistic", "boosted" or a scikit-learn regressor. Default: logistic; ols under
            linear.
        folds: The number of cross-fitting folds.
        fold_column: A column with your own folds.
        group: Units that share it share a fold and a bootstrap bucket.
        fixed_trials: Promise that no unit's trials depended on its successes, so that the prior may use their
            total.
        size_feature: Let the number of trials inform the prediction, under `time` or `fixed_trials`.
        replicates: Bootstrap replicates.
        level: The confidence level.
        seed: Seeds every random choice.
        status_quo: One more λ to test, as (λ₁, λ₂).
        holdout: The share of the trials to hold out: of each unit's, or under `time` the last.
        repeats: How many splits to average over.
        where: A SQL row filter, applied first.
        invalid: What a row with impossible values gets.
        blank: What an empty or null count of successes means.
        fractional: Not for this command, which needs whole successes.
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
        The `estimates`, with one row per method and the best first; the `summary`; and in
        `tables["surface"]`, SURE and the holdout error over a grid of λ.

    Example:
        result = bs.validate(bs.datasets.ads(500), successes="clicks", trials="impressions")
        result.estimates[["method", "risk_ratio"]]
    """
    parsed = given(ValidateOptions, locals())
    return ValidationResult._of(run_job("validate", parsed, [data], partial(compute, data, parsed)))
