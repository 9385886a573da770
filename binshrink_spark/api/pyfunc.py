"""What MLflow calls to load a logged model. Logged models name this module, so it cannot move."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from mlflow import MlflowException
from mlflow.protos.databricks_pb2 import BAD_REQUEST

from binshrink_spark.base.errors import InputError
from binshrink_spark.rates.model.model import Model, load_model
from binshrink_spark.runs.mlflow.model import BY_ROW_FILE, BY_UNIT, MODEL_FILE, estimate_first

ALLOW_CODE = "BINSHRINK_ALLOW_CODE"
_ROW = "binshrink row"
# MLflow takes a number for nanoseconds since 1970. Any coarser count of a real time lands this near to then.
_MISREAD = pd.Timedelta(days=31)


class RefusedRequestError(MlflowException, InputError):
    """MLflow's server passes on the message of no other kind of error."""


class Reply(pd.DataFrame):
    """The server makes its JSON from `to_dict`, and JSON has no NaN. The columns stay numeric for Spark."""

    def to_dict(self, orient: str = "dict", **keywords: object) -> object:
        cells = pd.DataFrame(self)
        if orient == "records":
            cells = cells.astype(object).where(cells.notna() & ~cells.isin([math.inf, -math.inf]), None)
        return cells.to_dict(orient, **keywords)


@dataclass(frozen=True)
class ServedModel:
    model: Model
    by_row: bool  # as `spark_udf` needs. Models logged without the mark sum the rows of a key.

    def predict(self, frame: pd.DataFrame, params: dict[str, bool] | None = None) -> pd.DataFrame:
        try:
            _check_times(frame)
            is_summed = not self.by_row or (params or {}).get(BY_UNIT)
            scored = self.model.score(frame) if is_summed else self._each(frame)
        except InputError as error:
            raise RefusedRequestError(str(error), BAD_REQUEST) from None
        return Reply(estimate_first(scored) if self.by_row else scored)

    def _each(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows are never summed, since the score would depend on which of them share a batch."""
        if not (key := self.model._fitted.columns.unit):
            return self.model.score(frame, keep_total=True)
        rows = range(len(frame))
        scored = self.model.score(frame.assign(**{_ROW: rows}), unit=[_ROW, *key], keep_total=True)
        scored = scored.set_index(_ROW)
        if len(scored) < len(frame):  # a row of neither arm is null, which must not round the others' keys
            scored = scored.astype({name: "Int64" for name in key if scored.dtypes.get(name) == "int64"})
        return scored.reindex(rows).set_axis(frame.index)


def _check_times(frame: pd.DataFrame) -> None:
    for name, times in frame.select_dtypes("datetime").items():
        if (((times - pd.Timestamp(0)).abs() < _MISREAD) & (times != times.dt.normalize())).any():
            raise InputError(
                f"Column {name!r} must hold times, but seems to have been sent as numbers. Send text such as "
                "2025-01-31T09:00:00. In pandas, write JSON with date_format='iso'."
            )


def _load_pyfunc(folder: str) -> ServedModel:
    # The consent is the loader's to give, so it cannot be a setting that is stored with the model.
    allow_code = os.environ.get(ALLOW_CODE, "").lower() in ("1", "true")
    try:
        model = load_model(Path(folder, MODEL_FILE), allow_code=allow_code)
    except InputError as error:
        if "allow_code" in str(error):
            raise InputError(f"{error} Through MLflow, set the variable {ALLOW_CODE}=true.") from None
        raise
    return ServedModel(model, Path(folder, BY_ROW_FILE).exists())
