"""Intervals and chances that hold under each of several posteriors, which the data cannot choose between."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior, Posterior


@dataclass(frozen=True)
class Posteriors:
    main: Posterior  # gives the estimate
    others: Sequence[Posterior] = ()
    # Its point mass errs on the heavy side, so it may take an interval to zero, but narrows none.
    with_null: DifferencePosterior | None = None

    def map(self, function: Callable[[Any], Any]) -> "Posteriors":
        with_null = self.with_null and function(self.with_null)
        return Posteriors(function(self.main), list(map(function, self.others)), with_null)

    def interval(self, level: float, of_lift: bool = False) -> tuple[Array, Array]:
        continuous: list[Any] = [self.main, *self.others]
        ends = [found.lift_interval(level) if of_lift else found.interval(level) for found in continuous]
        if self.with_null is not None:
            ends.append(np.where(self._sides < (1 + level) / 2, 0.0, ends[0]))
        return np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]

    def chances(self, threshold: Array | float) -> Array:
        """Of lying above the threshold, and below it."""
        found = [posterior.chances(threshold) for posterior in (self.main, *self.others)]
        if self.with_null is not None:
            sides = self.with_null.chances(threshold) if np.any(threshold) else self._sides
            # A few units may all lean one way, which must not rule out the other.
            least = np.minimum(found[0] * sides.sum(axis=0), 1 - sides[::-1])
            found.append(np.where(sides < sides[::-1], np.maximum(sides, least), sides))
        return reduce(least_decided, found)

    @cached_property
    def _sides(self) -> Array:
        assert self.with_null is not None
        return self.with_null.chances(0.0)


def least_decided(first: Array, second: Array) -> Array:
    """The mixture of two pairs of chances in which the likelier side is least likely."""
    lead, other_lead = first[0] - first[1], second[0] - second[1]
    even = first + divide(np.abs(lead), np.abs(lead - other_lead)).clip(0, 1) * (second - first)
    options = np.stack([first, second, even])
    return np.take_along_axis(options, options.max(axis=1).argmin(axis=0)[None, None], axis=0)[0]
