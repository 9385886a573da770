"""A fitted model as an MLflow pyfunc."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import Context
from dataclasses import dataclass
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd
    from mlflow.types import Schema

MODEL_FILE = "model.json"
BY_ROW_FILE = "scores_by_row.json"
BY_UNIT = "by_unit"  # the parameter of `predict` that sums the rows of a key
PACKAGE = "binshrink_spark"
# What scoring imports, besides MLflow. Inferring it would take MLflow longer than a small job.
LIBRARIES = ("babel", "charset-normalizer", "jinja2", "narwhals", "pydantic", "xxhash")
# With the oldest version that works. The full MLflow, unlike mlflow-skinny, may not yet allow the one in use.
CAPPED_LIBRARIES = {"numpy": "1.23.5", "pandas": "1.5.3", "pyarrow": "14.0.1", "scipy": "1.11.1"}
LIBRARIES_OF_CODE = ("cloudpickle", "numpy", "scikit-learn", "scipy")  # a pickle needs the very same


class Saveable(Protocol):
    @property
    def needs_code(self) -> bool: ...

    def save(self, path: Path, *, allow_code: bool = False) -> None: ...

    def input_example(self) -> pd.DataFrame: ...

    def score(self, frame: pd.DataFrame, /) -> pd.DataFrame: ...


@dataclass(frozen=True)
class PackagedModel:
    """All that MLflow is to store of a model, in files."""

    data: Path
    code: Path  # no index has this package, so the model brings it along
    requirements: list[str]
    example: pd.DataFrame
    scored_example: pd.DataFrame


@contextmanager
def packaged(model: Saveable, example: pd.DataFrame) -> Iterator[PackagedModel]:
    # Warnings here would be about the made-up example, not about the user's data.
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = Path(folder, "binshrink")
        data.mkdir()
        model.save(data / MODEL_FILE, allow_code=True)  # loading it is what needs consent
        (data / BY_ROW_FILE).write_text('{"format": 1}\n')
        scored = estimate_first(Context().run(model.score, example))  # apart from this job and its progress
        yield PackagedModel(data, _copy_of_package(Path(folder)), _requirements(model), example, scored)


def log_model(model: PackagedModel, name: str) -> str:
    """Log the model to the active run, and return the address that loads it."""
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    keywords = inspect.signature(pyfunc.log_model).parameters
    with warnings.catch_warnings(action="ignore"):
        settings: dict[str, Any] = {
            "name" if "name" in keywords else "artifact_path": name,
            "code_paths" if "code_paths" in keywords else "code_path": [str(model.code)],
            "loader_module": "binshrink_spark.api.pyfunc",
            "data_path": str(model.data),
            "pip_requirements": model.requirements,
            "signature": ModelSignature(
                _schema(model.example, is_input=True),
                _schema(model.scored_example),
                ParamSchema([ParamSpec(BY_UNIT, "boolean", False)]),
            ),
        }
        return pyfunc.log_model(**settings).model_uri


def _requirements(model: Saveable) -> list[str]:
    """The versions in use, to which MLflow adds its full package. No index has a version's `+local` part."""

    def version(name: str) -> str:
        return metadata.version(name).partition("+")[0]

    capped = {name: f">={least},<={version(name)}" for name, least in CAPPED_LIBRARIES.items()}
    exact = (*LIBRARIES, *(LIBRARIES_OF_CODE if model.needs_code else ()))
    wanted = capped | {name: f"=={version(name)}" for name in exact}
    return [name + wanted[name] for name in sorted(wanted)]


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


def _schema(frame: pd.DataFrame, is_input: bool = False) -> Schema:
    from mlflow.types import ColSpec, Schema

    kinds = {"i": "long", "u": "long", "f": "double", "b": "boolean", "M": "datetime"}
    types = {str(name): kinds.get(dtype.kind, "string") for name, dtype in frame.dtypes.items()}
    # MLflow lets a null among whole numbers pass only in an optional column. The model still needs it.
    return Schema(
        [ColSpec(kind, name, required=not (is_input and kind == "long")) for name, kind in types.items()]
    )
