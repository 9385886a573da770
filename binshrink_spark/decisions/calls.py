"""Calls of above or below a threshold, with a bound on the expected share of wrong ones."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.sums import sum_by

BINS = 8192  # of a call's chance of being wrong, from 0 to ½
CALLS = {1.0: "above", -1.0: "below"}  # the codes of the column `call`; NaN is undecided


def words(codes: Array) -> Array:
    """The column `call` from its codes: "above", "below" or None."""
    return np.select([codes == code for code in CALLS], list(CALLS.values()), None)  # type: ignore[call-overload]


def _bin(chance_above: Array) -> Array:
    return (np.minimum(chance_above, 1 - chance_above) * 2 * BINS).astype(np.intp)


def histogram(chance_above: Array) -> Array:
    """In each bin, the units likelier above, those likelier below, and each side's expected wrong calls.

    Histograms add across partitions, and so give the cut without a sort.
    """
    above, below = chance_above > 0.5, chance_above < 0.5
    columns = [above, below, above * (1 - chance_above), below * chance_above]
    return sum_by(_bin(chance_above), columns, BINS + 1)[:BINS]


@dataclass(frozen=True)
class Calls:
    """Units are called from the surest on, while the expected share of wrong calls stays in bounds."""

    false_discovery: float
    cut: float  # a unit is called if its chance of a wrong call is below this
    above: int
    below: int
    expected_wrong: float
    expected_wrong_above: float  # the bound is on both sides together, and the rarer side can lie far over it

    @classmethod
    def of(cls, histogram: Array, false_discovery: float) -> "Calls":
        above, below, wrong_above, wrong_below = np.cumsum(np.pad(histogram, ((1, 0), (0, 0))), axis=0).T
        wrong = wrong_above + wrong_below
        bins = np.flatnonzero(wrong <= false_discovery * (above + below))[-1]
        cut, called = float(bins / (2 * BINS)), (int(above[bins]), int(below[bins]))
        return cls(false_discovery, cut, *called, float(wrong[bins]), float(wrong_above[bins]))

    def codes(self, chance_above: Array) -> Array:
        return np.where(_bin(chance_above) < self.cut * 2 * BINS, np.sign(chance_above - 0.5), np.nan)

    @property
    def metrics(self) -> dict[str, float]:
        names = "above", "below", "expected_wrong", "expected_wrong_above"
        return {f"calls.{name}": getattr(self, name) for name in names}

    def sentence(self, units: int, threshold: float | str) -> str:
        named = f"their {threshold!r}" if isinstance(threshold, str) else f"{threshold:g}"
        bound = f"at a false discovery rate of {100 * self.false_discovery:g}%"
        if not self.above + self.below:
            return f"No unit can be called above or below {named} {bound}."
        wrong, above = (f"{n:,.{int(n < 10)}f}" for n in (self.expected_wrong, self.expected_wrong_above))
        by_side = f", {above} of them among those above" if self.above and self.below else ""
        return (
            f"Called {counted(self.above, 'unit')} above {named} and {self.below:,} below, {bound}: "
            f"expect about {wrong} of these calls to be wrong{by_side}. "
            f"Undecided: {units - self.above - self.below:,}."
        )
