"""The rules by which an input's columns become checked values."""
