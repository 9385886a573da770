"""`--horizon`: from the forecast for the next period to those for later ones."""
