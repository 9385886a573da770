"""From the input's rows to checked counts and a calendar."""
