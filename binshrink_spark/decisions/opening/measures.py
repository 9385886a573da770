"""The figures that an output gives with an interval, and how they are written for people."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from scipy.special import ndtri

from binshrink_spark.decisions.opening.leaders import Row

MAX_DECIMALS = 8
ROUNDING = 1e-12


@dataclass(frozen=True)
class Measure:
    column: str
    noun: str
    scale: float = 100
    sign: str = "%"  # follows the number
    is_difference: bool = False

    @property
    def lower(self) -> str:
        return self._end("lower")

    @property
    def upper(self) -> str:
        return self._end("upper")

    @property
    def columns(self) -> tuple[str, str, str]:
        return self.column, self.lower, self.upper

    @property
    def header(self) -> str:
        return "estimate" if self.noun == "rate" else self.noun

    @property
    def is_in_points(self) -> bool:
        return self.scale == 100 and not self.sign

    def decision(self, name: str) -> str:
        """The name of a column such as `call`, where it is by this measure."""
        return f"value_{name}" if self.column == "value" else name

    def is_above(
        self, row: Row, other: Row, level: float, comparisons: int, centre: str | None = None
    ) -> bool:
        """Whether the interval of their difference, by Newcombe's sum of squares, leaves out zero.

        It is widened by Bonferroni's bound for so many comparisons. The intervals lie round `centre`, if
        that is another column than the measure's.
        """
        high, low, tail = row[centre or self.column], other[centre or self.column], (1 - level) / 2
        reach = math.hypot(high - row[self.lower], other[self.upper] - low)
        return bool(high - low > reach * ndtri(tail / max(comparisons, 1)) / ndtri(tail) + ROUNDING)

    def text(self, value: float | None, decimals: int | None = None) -> str:
        if value is None or not math.isfinite(value):
            return ""
        decimals = _decimals(value * self.scale, 3) if decimals is None else decimals
        return f"{value * self.scale:{'+' if self.is_difference else '-'}z,.{decimals}f}{self.sign}"

    def cells(self, row: Row) -> tuple[str, str]:
        """The row's figure and its interval, with enough digits to tell the interval's ends apart."""
        value, lower, upper = (row[name] for name in self.columns)
        if None in (value, lower, upper):
            return self.text(value), ""
        size, width = max(abs(lower), abs(upper)) * self.scale, (upper - lower) * self.scale
        decimals = max(_decimals(size, 3), _decimals(width, 1))
        return self.text(value, decimals), f"{self.text(lower, decimals)} to {self.text(upper, decimals)}"

    def phrase(self, row: Row) -> str:
        value, interval = self.cells(row)
        return f"{value}{' points' * self.is_in_points} ({interval})"

    def _end(self, end: str) -> str:
        return end if self.column == "estimate" else f"{self.column}_{end}"


RATE = Measure("estimate", "rate")
DIFFERENCE = Measure("estimate", "difference", sign="", is_difference=True)
LIFT = Measure("lift", "lift", is_difference=True)


def measures_of(columns: Collection[str], arms: int) -> list[Measure]:
    """Those by which units are compared, the most decisive first. `adjusted` takes the estimate's place."""
    rate = RATE if arms == 1 else DIFFERENCE
    if "adjusted" in columns:
        rate = Measure("adjusted", f"adjusted {rate.noun}", rate.scale, rate.sign, rate.is_difference)
    value = Measure("value", "value per trial", 1, "", rate.is_difference)
    return [value, rate] if "value" in columns else [rate]


def _decimals(size: float, digits: int) -> int:
    """As many as give a number of this size so many significant digits."""
    if not 0 < abs(size) < math.inf:
        return 0
    return min(max(digits - 1 - math.floor(math.log10(abs(size))), 0), MAX_DECIMALS)
