"""Turns rows into sums, and applies the answer. Only the DataFrame API that Spark Connect offers."""
