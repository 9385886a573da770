"""Opening an input, on Spark or in this process."""
