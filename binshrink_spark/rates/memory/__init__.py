"""Forms units in numpy, in the caller's process."""
