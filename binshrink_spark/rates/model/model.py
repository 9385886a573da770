"""The model as users hold it, and its file."""

import json
import os
import re
import warnings
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import staged
from binshrink_spark.rates.model import stored
from binshrink_spark.rates.model.fitted import Fitted
from binshrink_spark.rates.model.job import compute
from binshrink_spark.rates.model.level_tables import LevelTable, remove_unused
from binshrink_spark.rates.options import ScoreOptions, UnitOptions
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, Names, Place, given, keywords_of
from binshrink_spark.runs.result import Result

MODEL_FORMAT = 4
EXAMPLES = {
    "text": "a",
    "integer": 1,
    "number": 0.5,
    "boolean": True,
    "time": pd.Timestamp("2000-01-01"),
    "date text": "2000-01-01",
}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Scores new units as the fit would, but without reconciling: their totals need not add up."""

    _fitted: Fitted

    @property
    def method(self) -> str:
        return self._fitted.rule.method

    @property
    def needs_code(self) -> bool:
        """Whether the learner can only be saved as a pickle."""
        return stored.holds_code(self._fitted.learner)

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, covariates={list(self._fitted.columns.covariates)})"

    @keywords_of(ScoreOptions)
    def score(
        self,
        frame: Data,
        /,
        *,
        threshold: float | str | None = None,
        false_discovery: float | None = None,
        successes: str | None = None,
        trials: str | None = None,
        unit: Names | None = None,
        unique_units: bool = False,
        cluster: str | None = None,
        time: Names | None = None,
        best_within: str | None = None,
        posterior: bool | None = None,
        allow_code: bool = False,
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
    ) -> Any:
        """Estimate the rates of new units.

        A pandas frame is scored in memory, and keeps its index.

        Args:
            frame: The new units: a Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
            threshold: A rate, or a column of rates. Adds chance_above and chance_below.
            false_discovery: Adds call: above or below the threshold, with at most this share expected
                wrong.
            successes: The column of successes.
            trials: The column of trials.
            unit: A key column; rows that share the key are summed. One name or several.
            unique_units: Promise that no key repeats, and save a shuffle.
            cluster: The visitor's column, for a model fitted with one.
            time: The times, for a model fitted with them. One name or several.
            best_within: The column of groups of rivals, for a model fitted with one.
            posterior: Adds alpha and beta: a beta distribution of the rate, to sample from.
            allow_code: Open a model that holds code. Only for files that you trust.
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
            guard: Publish nothing if the units or the pooled rate moved by more than this factor since the
                last good run.
            tracking: Log the run to MLflow. Default: only if another MLflow keyword, or `guard`, is given.
            experiment: The MLflow experiment.
            tracking_uri: The store or server. Default: MLflow's own setting, else ./mlflow.db.
            run_name: The guard compares runs of one name. Default: the command.
            log_rows: Log the output's rows, and examples of them, to MLflow.
            engine: Where the job runs. auto runs small local inputs in memory, without Java.

        Returns:
            The columns of `estimate`: a pandas frame for a pandas frame, else a Spark DataFrame.

        Example:
            bs.load_model("model.json").score(bs.datasets.ads(20, seed=1))
        """
        parsed = given(ScoreOptions, locals())
        is_local = isinstance(frame, pd.DataFrame) and not (parsed.where or parsed.destinations())
        if is_local and parsed.engine == "auto":
            # At any size, since the caller may be a serving process or a Spark executor.
            parsed = parsed.model_copy(update={"engine": "memory"})
        result = _scored(self._fitted, [frame], parsed)
        for caution in result.summary.warnings:
            warnings.warn(caution, stacklevel=3)
        return result.estimates

    def input_example(self) -> pd.DataFrame:
        """One row with the columns that `score` reads.

        Example:
            bs.load_model("model.json").input_example()
        """
        row = {name: EXAMPLES[kind] for name, kind in self._fitted.types.items()}
        if arm := self._fitted.columns.arm:
            row[arm] = _as_type(str(self._fitted.columns.first), self._fitted.types[arm])
        return pd.DataFrame([row])

    def save(self, path: str | os.PathLike[str], *, allow_code: bool = False) -> None:
        """Write JSON to `path`, and beside it a Parquet file for each large table of levels.

        Args:
            path: A local file, or one under /Volumes. One that exists is replaced.
            allow_code: Let a model with your own regressor be saved, as a pickle.

        Example:
            bs.load_model("model.json").save("copy.json")
        """
        if self.needs_code and not allow_code:
            raise InputError(
                "This learner can only be saved as a pickle. To accept that, pass allow_code=True."
            )
        file = _local(path)
        document = {
            "format": MODEL_FORMAT,
            "kind": "binshrink model",
            "columns": self._fitted.columns.model_dump(mode="json", exclude_defaults=True),
            "types": self._fitted.types,
            "size_quantiles": self._fitted.size_quantiles,
            "read_as": self._fitted.read_as,
            "time_zone": self._fitted.time_zone,
            "rule": stored.store_rule(self._fitted.rule),
            "learner": self._fitted.learner and stored.store_learner(self._fitted.learner),
            "levels": {str(index): table.store(file) for index, table in self._fitted.levels.items()},
        }
        with staged(file) as staging:
            staging.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")
        remove_unused(file, document["levels"].values())  # type: ignore[attr-defined]


def load_model(path: str | os.PathLike[str], *, allow_code: bool = False) -> Model:
    """Open a saved model of any format so far. No code runs, unless you allow it.

    Args:
        path: The file that `estimate` or `Model.save` wrote.
        allow_code: Open a learner that was saved as a pickle. Only for files that you trust.

    Example:
        bs.load_model("model.json").method
    """
    file = _local(path)
    remedy = "Give the file that `estimate --model` wrote."
    try:
        document = json.loads(file.read_text(encoding="utf-8-sig"))
        if document["kind"] != "binshrink model":
            raise ValueError("it is of another kind")
        if document["format"] > MODEL_FORMAT:
            raise InputError(
                f"{path} has model format {document['format']}. Upgrade binshrink_spark to read it."
            )
        rule = stored.restore_rule(document["rule"])
        learner = document["learner"] and stored.restore_learner(document["learner"], allow_code)
        levels = {int(index): LevelTable.restore(table, file) for index, table in document["levels"].items()}
        columns = UnitOptions.parse(document["columns"])
        reading = document.get("read_as", {}), document.get("time_zone", "UTC")
        return Model(
            Fitted(columns, document["types"], rule, learner, levels, document["size_quantiles"], *reading)
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"The model {path} cannot be read: {error.strerror}. {remedy}") from None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a binshrink model, or is damaged ({error!r}). {remedy}") from None


def score(path: str | os.PathLike[str], data: Any, /, **options: Any) -> Result:
    """`binshrink score`."""
    parsed = ScoreOptions.parse(options)
    return _scored(load_model(path, allow_code=parsed.allow_code)._fitted, [data, path], parsed)


def _scored(model: Fitted, inputs: list[Any], options: ScoreOptions) -> Result:
    """`inputs` are the data, and then the model's file if it has one."""
    return run_job("score", options, inputs, partial(compute, model, inputs[0], options))


def _local(path: str | os.PathLike[str]) -> Path:
    name = re.sub("^dbfs:(?=/Volumes/)", "", os.fspath(path))
    if "://" in name or name.startswith(("table:", "dbfs:")):
        raise InputError("A model is a file that Python can open. Give a local path, or one under /Volumes.")
    return Path(name).expanduser()


def _as_type(text: str, kind: str) -> Any:
    parse: dict[str, Any] = {"integer": int, "number": float, "time": pd.Timestamp}
    return text.lower() == "true" if kind == "boolean" else parse.get(kind, str)(text)
