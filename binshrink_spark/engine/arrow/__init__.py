"""`Frame` in the caller's process, on Arrow and numpy."""
