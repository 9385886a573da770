"""Circumstances that vary within a unit, such as its position (`--adjust-for`)."""

MAX_CONTEXT_COLUMNS = 6
