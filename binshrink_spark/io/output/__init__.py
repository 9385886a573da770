"""A command's rows of results, on either engine."""
