"""The rows that `validate` fits on, as Spark holds and thins them."""
