"""What a run shows to people: its verdict, plots, page and MLflow record."""
