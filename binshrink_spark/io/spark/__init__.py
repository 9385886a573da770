"""An input as a Spark DataFrame."""
