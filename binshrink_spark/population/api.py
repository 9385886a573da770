"""`bs.population_mean`."""

from datetime import date
from functools import partial
from typing import Literal

from binshrink_spark.population.job import compute
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.summary import PopulationSummary
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, Label, Names, Place, given, keywords_of
from binshrink_spark.runs.result import Result


class PopulationResult(Result):
    """What `population_mean` returns."""

    summary: PopulationSummary


@keywords_of(PopulationOptions)
def population_mean(
    data: Data,
    /,
    *,
    arm: str | None = None,
    first: Label | None = None,
    second: Label | None = None,
    successes: str | None = None,
    trials: str | None = None,
    value: str | None = None,
    unit: Names = (),
    unique_units: bool = False,
    strata: Data | None = None,
    share: str | None = None,
    sizes: Literal["poisson", "binomial"] | None = None,
    planned: int | str | None = None,
    level: float = 0.95,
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
) -> PopulationResult:
    """Estimate the mean over all strata, the empty ones included, and bound it.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        arm: The column that says which arm a row belongs to.
        first: Its value for the first arm.
        second: Its value for the second arm, which is subtracted.
        successes: The column of successes.
        trials: The column of responses. Without it, each row is one.
        value: In place of `successes`: each respondent's numeric outcome.
        unit: A column that defines the strata; rows that share it are summed. One name or several.
        unique_units: Promise that no key repeats, and save a shuffle.
        strata: The full list of strata, empty ones included.
        share: The column of each stratum's share or head count.
        sizes: The model for a stratum's responses. Default: poisson; binomial with `planned`.
        planned: How many were asked in each stratum: a number, or a column.
        level: The confidence level.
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
        The `summary` with the mean and its bounds, and the `estimates`: one row per stratum, with its
        posterior mean.

    Example:
        strata = pd.DataFrame({"yes": [0, 0, 1, 0, 2, 3] * 50, "answers": [0, 0, 1, 1, 3, 4] * 50})
        bs.population_mean(strata, successes="yes", trials="answers").summary.gmle
    """
    parsed = given(PopulationOptions, locals())
    inputs = [data] if parsed.strata is None else [data, parsed.strata]
    return PopulationResult._of(run_job("population", parsed, inputs, partial(compute, data, parsed)))
