"""`--roll-up`: an estimate and an interval for each level of a grouping of units."""
