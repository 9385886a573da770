"""The choice of engine, and the two implementations of `Frame`."""
