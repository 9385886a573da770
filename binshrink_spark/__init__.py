"""Better estimates of many rates at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from binshrink_spark.core.errors import InputError

if TYPE_CHECKING:
    from binshrink_spark.api.estimate import estimate
    from binshrink_spark.api.fuse import fuse
    from binshrink_spark.api.model import load_model
    from binshrink_spark.api.population import population_mean
    from binshrink_spark.api.validate import validate
    from binshrink_spark.core.operator import sure

__all__ = ["InputError", "estimate", "fuse", "load_model", "population_mean", "sure", "validate"]

# Loaded on first use: every Python worker imports this file, and needs none of them.
_HOMES = {
    "estimate": "api.estimate",
    "fuse": "api.fuse",
    "load_model": "api.model",
    "population_mean": "api.population",
    "sure": "core.operator",
    "validate": "api.validate",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
