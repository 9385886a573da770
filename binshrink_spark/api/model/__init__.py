"""A fitted model, which scores new units. Only scoring on Spark imports pyspark."""

from binshrink_spark.api.model.model import Model, load_model
from binshrink_spark.api.model.on_spark import score

__all__ = ["Model", "load_model", "score"]
