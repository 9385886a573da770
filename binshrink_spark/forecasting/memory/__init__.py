"""The forecast's units, formed and held in the caller's process."""
