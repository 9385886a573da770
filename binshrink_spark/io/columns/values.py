"""A column's values, and what can be wrong with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from binshrink_spark.base.expressions import Expression
from binshrink_spark.io.columns.rules import Fault


@dataclass(frozen=True, eq=False)
class Problem:
    """Something that can be wrong with a row. `reason` is a short phrase and `remedy` a sentence."""

    column: str
    reason: str
    remedy: str
    condition: Expression
    biases: bool = False  # skipping such rows would move the rates, so it is not suggested
    evidence: Mapping[str, Expression] = field(
        default_factory=dict
    )  # shown in place of the column's own cell

    @classmethod
    def of(cls, column: str, fault: Fault, condition: Expression) -> "Problem":
        return cls(column, fault.reason, fault.remedy, condition, fault.biases)


@dataclass(frozen=True, eq=False)
class Checked:
    """A value that can be used only in the rows that have none of the problems."""

    value: Expression
    problems: list[Problem]
