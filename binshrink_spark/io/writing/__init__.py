"""Writing results, so that a job that fails replaces nothing."""
