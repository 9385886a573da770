"""The default estimator: an empirical Bayes posterior mean, blended with linear rules by SURE."""
