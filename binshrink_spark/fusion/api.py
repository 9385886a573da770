"""`bs.fuse`."""

from datetime import date
from functools import partial
from typing import Literal

from binshrink_spark.fusion.combine import FusionSummary
from binshrink_spark.fusion.job import compute
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, Label, Names, Place, given, keywords_of
from binshrink_spark.runs.result import Result


class FusionResult(Result):
    """What `fuse` returns."""

    summary: FusionSummary


@keywords_of(FuseOptions)
def fuse(
    *,
    experiment_data: Data | None = None,
    observed_data: Data | None = None,
    stratum: Names = (),
    treated: str | None = None,
    treated_value: Label | None = None,
    outcome: str | None = None,
    successes: str | None = None,
    trials: str | None = None,
    covariates: Names = (),
    categorical: Names = (),
    propensity_model: Literal["overall", "stratum"] = "overall",
    propensity: str | None = None,
    gamma: float | None = None,
    replicates: int = 200,
    seed: int = 0,
    effects: Data | None = None,
    estimator: Literal[
        "kappa1+", "kappa1", "kappa2+", "kappa2", "uncorrected+", "delta1+", "delta1", "delta2+", "delta2"
    ] = "kappa1+",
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
) -> FusionResult:
    """Shrink an experiment's effects toward those in observational data, as far as the two agree.

    Give `experiment_data` and `observed_data`, or `effects`. Each is a Spark or pandas DataFrame,
    a path, or "table:NAME".

    Args:
        experiment_data: The randomised experiment.
        observed_data: The observational data.
        stratum: A column that defines the strata, in both sources. One name or several.
        treated: The column that says which arm a row is in.
        treated_value: Its value for the treated arm, unless that is 1, true, yes, treated or treatment.
        outcome: The column of binary or numeric outcomes.
        successes: For counts, in place of `outcome`: the successes.
        trials: For counts: the column of trials.
        covariates: A column that may predict the treatment. One name or several.
        categorical: A covariate whose numbers are labels, such as an id. One name or several.
        propensity_model: Fit one logistic regression in all, or one a stratum.
        propensity: A column with your own chance of treatment.
        gamma: Shrink by λ(Γ), for this bound Γ on hidden confounding.
        replicates: Bootstrap replicates.
        seed: Seeds every random choice.
        effects: In place of both sources: one row per stratum, with the columns stratum, experiment,
            experiment_variance, observed and, optionally, share.
        estimator: A + keeps the weight between 0 and 1.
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
        The `estimates`, one row per stratum, and the `summary`.

    Example:
        effects = pd.DataFrame({"stratum": list("abcde"), "experiment": [0.4, -0.1, 0.3, 0.0, 0.5]})
        bs.fuse(effects=effects.assign(experiment_variance=0.04, observed=0.2)).estimates
    """
    parsed = given(FuseOptions, locals())
    return FusionResult._of(run_job("fuse", parsed, parsed.inputs, partial(compute, parsed)))
