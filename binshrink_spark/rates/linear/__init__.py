"""Chen and Lei's linear shrinkage estimator, its SURE and its confidence region."""
