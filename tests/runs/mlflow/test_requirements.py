"""What a logged model asks pip for."""

import tomllib
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

from packaging.requirements import Requirement

from binshrink_spark.runs.mlflow import model

PROJECT = tomllib.loads((Path(__file__).resolve().parents[3] / "pyproject.toml").read_text())["project"]


def wanted(needs_code):
    requirements = map(Requirement, model._requirements(SimpleNamespace(needs_code=needs_code)))
    return {requirement.name: requirement.specifier for requirement in requirements}


def test_a_library_that_is_too_new_for_the_full_mlflow_may_be_an_older_one(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "99.0.0+local")
    for name, least in model.CAPPED_LIBRARIES.items():
        assert f"{name}>={least}" in PROJECT["dependencies"]
        assert list(wanted(False)[name].filter(["0.1", least, "99.0.0", "99.1"])) == [least, "99.0.0"]


def test_a_pickle_gets_the_very_libraries_that_wrote_it():
    for name in ("cloudpickle", "numpy", "scikit-learn", "scipy"):
        assert str(wanted(True)[name]) == f"=={metadata.version(name)}"
    assert "scikit-learn" not in wanted(False)
