"""An input as Arrow columns in this process. Nothing here imports Spark."""
