"""What follows from any posterior: chances, calls and the best of several."""
