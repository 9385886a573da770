"""What MLflow calls to load a logged model. Logged models name this module, so it cannot move."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.rates.model.model import Model, load_model
from binshrink_spark.runs.mlflow.model import BY_ROW_FILE, BY_UNIT, MODEL_FILE, estimate_first

ALLOW_CODE = "BINSHRINK_ALLOW_CODE"
_ROW = "binshrink row"


@dataclass(frozen=True)
class ServedModel:
    model: Model
    by_row: bool  # as `spark_udf` needs. Models logged without the mark sum the rows of a key.

    def predict(self, frame: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        if not self.by_row:
            return self.model.score(frame)
        return estimate_first(self.model.score(frame) if (params or {}).get(BY_UNIT) else self._each(frame))

    def _each(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows are never summed, since the score would depend on which of them share a batch."""
        if not (key := self.model._fitted.columns.unit):
            return self.model.score(frame)
        rows = range(len(frame))
        scored = self.model.score(frame.assign(**{_ROW: rows}), unit=[_ROW, *key])
        return scored.set_index(_ROW).reindex(rows).set_axis(frame.index)  # a row of neither arm is null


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
