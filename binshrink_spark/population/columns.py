"""The names of the columns that `population` works with.

A checked row has `n` responses in its `arm`. Of these, `y` have its `value`, and the others have 0. It has
the `code` of its problem and, where columns give them, `planned` and `share`. `weight` is the share, taken
from the list if need be, and `weighted` is weight × value. A row of the list has no arm and no responses,
and its code is negated.

A stratum has its `share`, the number of `rows` that it sums, their `code`, and `ArmColumns` for each arm.
"""

from typing import NamedTuple

NEITHER_ARM = 1000  # the code of a row that is left out, beyond those of any problems


class ArmColumns(NamedTuple):
    n: str
    y: str
    total: str  # of the responses' values
    squares: str
    planned: str
    estimate: str


ARMS = [ArmColumns(*(f"{name}{arm}" for name in ArmColumns._fields)) for arm in range(2)]


class Cut(NamedTuple):
    arm: int
    scale: str  # the column that is cut: `value`, `weighted` or `weight`
    place: int

    @property
    def above(self) -> str:
        """The number of a stratum's responses above the cut."""
        return f"above_{self.arm}_{self.scale}_{self.place}"

    @property
    def total(self) -> str:
        """Their sum."""
        return f"total_{self.above}"
