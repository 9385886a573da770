"""Better estimates of many rates at once."""

from importlib import import_module
from typing import TYPE_CHECKING

from binshrink_spark.base.errors import InputError as InputError

# Loaded on first use: every Python worker imports this file, and needs none of them.
_HOMES = {
    "rates.api": ("estimate", "EstimateResult", "EstimateSummary"),
    "rates.model.model": ("load_model", "Model"),
    "rates.linear.operator": ("sure",),
    "forecasting.api": ("forecast", "ForecastResult", "ForecastSummary"),
    "forecasting.backfill.api": ("backfill", "BackfillResult", "BackfillSummary"),
    "explaining.api": ("explain", "ExplainResult", "ExplainSummary"),
    "validation.api": ("validate", "ValidationResult", "ValidationSummary"),
    "population.api": ("population_mean", "PopulationResult", "PopulationSummary"),
    "fusion.api": ("fuse", "FusionResult", "FusionSummary"),
    "encoding.transformer": ("RateEncoder",),
    "runs.result": ("Result",),
}

if TYPE_CHECKING:
    __version__: str
    from binshrink_spark import datasets as datasets
    from binshrink_spark.encoding.transformer import RateEncoder
    from binshrink_spark.explaining.api import ExplainResult, ExplainSummary, explain
    from binshrink_spark.forecasting.api import ForecastResult, ForecastSummary, forecast
    from binshrink_spark.forecasting.backfill.api import BackfillResult, BackfillSummary, backfill
    from binshrink_spark.fusion.api import FusionResult, FusionSummary, fuse
    from binshrink_spark.population.api import PopulationResult, PopulationSummary, population_mean
    from binshrink_spark.rates.api import EstimateResult, EstimateSummary, estimate
    from binshrink_spark.rates.linear.operator import sure
    from binshrink_spark.rates.model.model import Model, load_model
    from binshrink_spark.runs.result import Result
    from binshrink_spark.validation.api import ValidationResult, ValidationSummary, validate
else:
    # Hidden from type checkers, which would take it to offer any name at all.
    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name == "datasets":
            return import_module(f"{__name__}.datasets")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "BackfillResult",
    "BackfillSummary",
    "EstimateResult",
    "EstimateSummary",
    "ExplainResult",
    "ExplainSummary",
    "ForecastResult",
    "ForecastSummary",
    "FusionResult",
    "FusionSummary",
    "InputError",
    "Model",
    "PopulationResult",
    "PopulationSummary",
    "RateEncoder",
    "Result",
    "ValidationResult",
    "ValidationSummary",
    "backfill",
    "datasets",
    "estimate",
    "explain",
    "forecast",
    "fuse",
    "load_model",
    "population_mean",
    "sure",
    "validate",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
