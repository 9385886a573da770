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


@dataclass(frozen=True)
class PackagedModel:
    """All that MLflow is to store of a model, in files."""

    data: Path
    code: Path  # no index has this package, so the model brings it along
    requirements: list[str]
    example: pd.DataFrame
    scored_example: pd.DataFrame


@contextmanager
def packaged(model: Saveable) -> Iterator[PackagedModel]:
    # Warnings here would be about the made-up example, not about the user's data.
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = Path(folder, "binshrink")
        data.mkdir()
        model.save(data / MODEL_FILE, allow_code=True)  # loading it is what needs consent
        (data / BY_ROW_FILE).write_text('{"format": 1}\n')
        example = model.input_example()
        scored = estimate_first(Context().run(model.score, example))  # apart from this job and its progress
        yield PackagedModel(data, _copy_of_package(Path(folder)), _requirements(model), example, scored)


def log_model(model: PackagedModel, name: str) -> str:
    """Log the model to the active run, and return the address that loads it."""
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    keywords = inspect.signature(pyfunc.log_model).parameters
    with warnings.catch_warnings(action="ignore"), _without_version_check():
        settings: dict[str, Any] = {
            "name" if "name" in keywords else "artifact_path": name,
            "code_paths" if "code_paths" in keywords else "code_path": [str(model.code)],
            "loader_module": "binshrink_spark.api.pyfunc",
            "data_path": str(model.data),
            "pip_requirements": model.requirements,
            "signature": ModelSignature(
                _schema(model.example, lenient=True),
                _schema(model.scored_example),
                ParamSchema([ParamSpec(BY_UNIT, "boolean", False)]),
            ),
        }
        return pyfunc.log_model(**settings).model_uri


@contextmanager
def _without_version_check() -> Iterator[None]:
    """MLflow lists every installed file to compare the requirements with the versions they were read from."""
    from mlflow.utils import environment

    name = "warn_dependency_requirement_mismatches"
    check = getattr(environment, name, None)
    setattr(environment, name, lambda *_, **__: None)
    try:
        yield
    finally:
        setattr(environment, name, check)


def _requirements(model: Saveable) -> list[str]:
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
