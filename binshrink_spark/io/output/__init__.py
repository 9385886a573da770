"""A command's rows of results, on either engine."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name == "Output":
        return __import__("importlib").import_module(f"{__name__}.spark").SparkOutput
    raise AttributeError(name)
