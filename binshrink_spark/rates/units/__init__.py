"""Forming units from the input's rows."""
