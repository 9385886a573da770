"""The forecaster, and how it is fitted."""
