"""Array types, and the division that the formulas share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def floats(values: Any) -> Any:
    """Stored numbers as an array, in which null is NaN; None stays None."""
    return None if values is None else np.array(values, dtype=float)


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is not positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.greater(denominator, 0), np.divide(numerator, denominator), otherwise)


def ranges(starts: Array, lengths: Array) -> Array:
    """`arange(start, start + length)` for each pair, laid end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
