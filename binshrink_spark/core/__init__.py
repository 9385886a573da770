"""The mathematics: arrays in, arrays and frozen dataclasses out. Nothing here knows Spark."""
