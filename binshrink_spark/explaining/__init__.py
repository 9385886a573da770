"""`explain`: which segments moved a rate, and whether they moved by more than noise."""
