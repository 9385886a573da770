"""The earlier name of the forecaster."""

from binshrink_spark.forecasting.forecaster import Forecaster as Rule

__all__ = ["Rule"]
