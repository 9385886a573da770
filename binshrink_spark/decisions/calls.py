"""Calls of above or below a threshold, with a bound on the expected share of wrong ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import Expression, Operand, col, first_of
from binshrink_spark.base.sums import sum_by

BINS = 8192  # of a call's chance of being wrong, from 0 to ½
CALLS = {1.0: "above", -1.0: "below"}  # the codes of the column `call`; NaN is undecided
CHANCES = ("chance_above", "chance_below")


def words(codes: Expression) -> Expression:
    """The column `call` from its codes: "above", "below" or null."""
    return first_of([(codes == code, word) for code, word in CALLS.items()])


def call_column(cut_above: Operand, cut_below: Operand, chances: Sequence[str]) -> Expression:
    """The column `call`, in a frame that has these chances of lying above and below."""
    above, below = map(col, chances)
    return first_of([(1 - above < cut_above, CALLS[1]), (1 - below < cut_below, CALLS[-1])])


def _bin(chances: Array) -> Array:
    return (np.minimum(1 - chances.max(axis=0), 0.5) * 2 * BINS).astype(np.intp)


def histogram(chances: Array) -> Array:
    """In each bin, the units likelier above, those likelier below, and each side's expected wrong calls.

    `chances` are of lying above and below the threshold. A call is wrong for a unit that lies on it.
    Histograms add across partitions, and so give the cut without a sort.
    """
    likelier = chances > 0.5
    return sum_by(_bin(chances), [*likelier, *likelier * (1 - chances)], BINS + 1)[:BINS]


@dataclass(frozen=True)
class Calls:
    """On each side, units are called from the surest on while the Bayesian false discovery rate allows."""

    false_discovery: float
    cut: float  # no call has a greater chance of being wrong; it is the larger of the two cuts below
    above: int
    below: int
    expected_wrong: float
    expected_wrong_above: float
    expected_wrong_below: float
    cut_above: float  # a unit is called above if the chance that this is wrong is less
    cut_below: float

    @classmethod
    def of(cls, histogram: Array, false_discovery: float) -> "Calls":
        called, wrong = np.split(np.cumsum(np.pad(histogram, ((1, 0), (0, 0))), axis=0).T, 2)
        excess = wrong - false_discovery * called
        bins = [np.flatnonzero(side <= 0)[-1] for side in excess]
        (above, below), (wrong_above, wrong_below) = called[[0, 1], bins], wrong[[0, 1], bins].tolist()
        cuts = [float(last / (2 * BINS)) for last in bins]
        counts = int(above), int(below), wrong_above + wrong_below, wrong_above, wrong_below
        return cls(false_discovery, max(cuts), *counts, *cuts)

    def codes(self, chances: Array) -> Array:
        is_above = chances[0] > 0.5
        cut = np.where(is_above, self.cut_above, self.cut_below)
        return np.where(_bin(chances) < cut * 2 * BINS, np.where(is_above, 1.0, -1.0), np.nan)

    @property
    def metrics(self) -> dict[str, float]:
        names = "above", "below", "expected_wrong", "expected_wrong_above", "expected_wrong_below"
        return {f"calls.{name}": getattr(self, name) for name in names}

    def sentence(self, units: int, threshold: float | str) -> str:
        named = f"their {threshold!r}" if isinstance(threshold, str) else f"{threshold:g}"
        bound = f"at a false discovery rate of {100 * self.false_discovery:g}%"
        if not self.above + self.below:
            return f"No unit can be called above or below {named} {bound}."
        wrong, above = (f"{n:,.{int(n < 9.95)}f}" for n in (self.expected_wrong, self.expected_wrong_above))
        by_side = f", {above} of them among those above" if self.above and self.below else ""
        return (
            f"Called {counted(self.above, 'unit')} above {named} and {self.below:,} below, {bound}: "
            f"expect about {wrong} of these calls to be wrong{by_side}. "
            f"Undecided: {units - self.above - self.below:,}."
        )
