"""Reduces an experiment and observational data to a few numbers per stratum."""
