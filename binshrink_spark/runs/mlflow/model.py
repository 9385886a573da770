"""A fitted model as an MLflow pyfunc."""

from __future__ import annotations

import inspect
import warnings
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd

MODEL_FILE = "model.json"
BY_ROW_FILE = "scores_by_row.json"
BY_UNIT = "by_unit"  # the parameter of `predict` that sums the rows of a key
PACKAGE = "binshrink_spark"
# What scoring imports, besides MLflow. Inferring it would take MLflow longer than a small job.
LIBRARIES = ("babel", "jinja2", "numpy", "pandas", "pyarrow", "pydantic", "scipy")
LIBRARIES_OF_CODE = ("cloudpickle", "scikit-learn")


class Saveable(Protocol):
    @property
    def needs_code(self) -> bool: ...

    def save(self, path: Any, *, allow_code: bool = False) -> Any: ...

    def input_example(self) -> pd.DataFrame: ...

    def score(self, frame: Any, /) -> Any: ...


def log_model(model: Saveable, name: str) -> str:
    """Log the model to the active run, and return the address that loads it."""
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    example = model.input_example()
    keywords = inspect.signature(pyfunc.log_model).parameters
    # Warnings here would be about the made-up example, not about the user's data.
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = Path(folder, "binshrink")
        data.mkdir()
        model.save(data / MODEL_FILE, allow_code=True)  # loading it is what needs consent
        (data / BY_ROW_FILE).write_text('{"format": 1}\n')
        signature = ModelSignature(
            _schema(example, lenient=True),
            _schema(estimate_first(model.score(example))),
            ParamSchema([ParamSpec(BY_UNIT, "boolean", False)]),
        )
        settings: dict[str, Any] = {
            "name" if "name" in keywords else "artifact_path": name,
            # No index has this package, so the model brings it along.
            "code_paths" if "code_paths" in keywords else "code_path": [str(_copy_of_package(Path(folder)))],
            "loader_module": "binshrink_spark.api.pyfunc",
            "data_path": str(data),
            "signature": signature,
            "pip_requirements": requirements(model),
        }
        return pyfunc.log_model(**settings).model_uri


def requirements(model: Saveable) -> list[str]:
    """The versions in use. MLflow adds its own. No index has a version's `+local` part."""
    names = (*LIBRARIES, *(LIBRARIES_OF_CODE if model.needs_code else ()))
    return [f"{name}=={metadata.version(name).partition('+')[0]}" for name in names]


def _copy_of_package(folder: Path) -> Path:
    """From the package's resources, since spark-submit may have put it on the path as an archive."""

    def copy(source: Traversable, target: Path) -> None:
        target.mkdir()
        for item in source.iterdir():
            if item.is_file():
                (target / item.name).write_bytes(item.read_bytes())
            elif item.name != "__pycache__":
                copy(item, target / item.name)

    copy(resources.files(PACKAGE), folder / PACKAGE)
    return folder / PACKAGE


def estimate_first(scored: pd.DataFrame) -> pd.DataFrame:
    """Asked for one number, `spark_udf` takes the first numeric column."""
    return scored[["estimate", *scored.columns.drop("estimate")]]


def _schema(frame: pd.DataFrame, lenient: bool = False) -> Any:
    """MLflow refuses whole numbers for a column of doubles or of text, which the model itself accepts."""
    from mlflow.types import ColSpec, Schema, schema

    kinds = {"i": "long", "u": "long", "f": "double", "b": "boolean", "M": "datetime"}
    anything = schema.AnyType() if lenient and hasattr(schema, "AnyType") else None
    return Schema(
        [
            ColSpec(anything or kinds.get(dtype.kind, "string"), str(name))
            for name, dtype in frame.dtypes.items()
        ]
    )
