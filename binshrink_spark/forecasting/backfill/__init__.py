"""`backfill`: each past period's forecast, as it could have been made before that period."""
