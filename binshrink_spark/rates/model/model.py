"""The model as users hold it, and its file."""

import json
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pandas as pd
from pydantic import TypeAdapter

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import staged
from binshrink_spark.base.summary import plain
from binshrink_spark.rates.model import stored
from binshrink_spark.rates.model.fitted import Fitted
from binshrink_spark.rates.model.job import compute
from binshrink_spark.rates.model.level_tables import LevelTable, remove_unused
from binshrink_spark.rates.model.migration import MODEL_FORMAT, migrate
from binshrink_spark.rates.options import ScoreOptions, UnitOptions
from binshrink_spark.rates.units.late import SavedDelays
from binshrink_spark.rates.values import ValueRule
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import (
    Data,
    DecisionKeywords,
    JobKeywords,
    Names,
    Place,
    keywords_of,
)
from binshrink_spark.runs.result import Result

EXAMPLES = {
    "text": "a",
    "integer": 1,
    "number": 0.5,
    "boolean": True,
    "time": pd.Timestamp("2000-01-01"),
    "date text": "2000-01-01",
}


class ScoreKeywords(JobKeywords, DecisionKeywords, total=False):
    successes: str | None
    trials: str | None
    unit: Names | None
    unique_units: bool
    running_totals: bool | None
    cluster: str | None
    time: Names | None
    success_time: str | None
    best_within: str | None
    posterior: bool | None
    value: str | None
    impute_amounts: bool | None
    value_threshold: float | str | None
    best_by_value: bool | None
    allow_code: bool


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
    def score(self, frame: Data, /, **keywords: Unpack[ScoreKeywords]) -> Any:
        """Estimate the rates of new units.

        A pandas frame is scored in memory, and keeps its index.

        Args:
            frame: The new units: a Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".

        Returns:
            The columns of `estimate`: a pandas frame for a pandas frame, else a Spark DataFrame.

        Example:
            bs.load_model("model.json").score(bs.datasets.ads(20, seed=1))
        """
        options = ScoreOptions.parse(keywords)
        is_local = isinstance(frame, pd.DataFrame) and not (options.where or options.destinations())
        if is_local and options.engine == "auto":
            # At any size, since the caller may be a serving process or a Spark executor.
            options = options.model_copy(update={"engine": "memory"})
        result = _scored(self._fitted, [frame], options)
        for caution in result.summary.warnings:
            warnings.warn(caution, stacklevel=2)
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

    def save(self, path: Place, *, allow_code: bool = False) -> None:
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
        levels = {str(index): table.store(file) for index, table in self._fitted.levels.items()}
        document = {
            "format": MODEL_FORMAT,
            "kind": "binshrink model",
            "columns": self._fitted.columns.model_dump(mode="json", exclude_defaults=True),
            "types": self._fitted.types,
            "size_quantiles": self._fitted.size_quantiles,
            "read_as": self._fitted.read_as,
            "time_zone": self._fitted.time_zone,
            "keeps_point_zero": self._fitted.keeps_point_zero,
            "rule": stored.store_rule(self._fitted.rule),
            "learner": self._fitted.learner and stored.store_learner(self._fitted.learner),
            "levels": levels,
            "values": plain(self._fitted.values),
            "delays": self._fitted.delays and asdict(self._fitted.delays),
        }
        with staged(file) as staging:
            staging.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")
        remove_unused(file, levels.values())


def load_model(path: Place, *, allow_code: bool = False) -> Model:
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
        document = migrate(document, os.fspath(path))
        fitted = Fitted(
            columns=UnitOptions.parse(document["columns"]),
            types=document["types"],
            rule=stored.restore_rule(document["rule"]),
            learner=document["learner"] and stored.restore_learner(document["learner"], allow_code),
            levels={int(index): LevelTable.restore(item, file) for index, item in document["levels"].items()},
            size_quantiles=document["size_quantiles"],
            read_as=document["read_as"],
            time_zone=document["time_zone"],
            keeps_point_zero=document["keeps_point_zero"],
            values=document["values"] and TypeAdapter(ValueRule).validate_python(document["values"]),
            delays=document["delays"] and SavedDelays(**document["delays"]),
        )
        return Model(fitted)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"The model {path} cannot be read: {error.strerror}. {remedy}") from None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a binshrink model, or is damaged ({error!r}). {remedy}") from None


def score(path: Place, data: Data, /, **keywords: Unpack[ScoreKeywords]) -> Result:
    """`binshrink score`."""
    options = ScoreOptions.parse(keywords)
    return _scored(load_model(path, allow_code=options.allow_code)._fitted, [data, path], options)


def _scored(model: Fitted, inputs: list[Data], options: ScoreOptions) -> Result:
    """`inputs` are the data, and then the model's file if it has one."""
    return run_job("score", options, inputs, partial(compute, model, inputs[0], options))


def _local(path: Place) -> Path:
    name = re.sub("^dbfs:(?=/Volumes/)", "", os.fspath(path))
    if "://" in name or name.startswith(("table:", "dbfs:")):
        raise InputError("A model is a file that Python can open. Give a local path, or one under /Volumes.")
    return Path(name).expanduser()


def _as_type(text: str, kind: str) -> object:
    parse: dict[str, Callable[[str], object]] = {"integer": int, "number": float, "time": pd.Timestamp}
    return text.lower() == "true" if kind == "boolean" else parse.get(kind, str)(text)
