"""A column's values on either engine, and what can be wrong with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from binshrink_spark.io.columns.rules import Fault

# One value per row. On Spark it is a Column. In memory, text is `Labels`, a condition is an array of
# booleans, and numbers are an array of floats in which NaN stands for null. Arithmetic, comparisons and the
# operators &, | and ~ work on both, except that a comparison with null is null on Spark and false in memory.
Value = Any
ValueType = Literal["integer", "number", "boolean", "date", "timestamp", "text", "other"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Something that can be wrong with a row. `reason` is a short phrase and `remedy` a sentence."""

    column: str
    reason: str
    remedy: str
    condition: Value
    biases: bool = False  # skipping such rows would move the rates, so it is not suggested
    evidence: Mapping[str, Value] = field(default_factory=dict)  # shown in place of the column's own cell

    @classmethod
    def of(cls, column: str, fault: Fault, condition: Value) -> "Problem":
        return cls(column, fault.reason, fault.remedy, condition, fault.biases)


@dataclass(frozen=True, eq=False)
class Checked:
    """A value that can be used only in the rows that have none of the problems."""

    value: Value
    problems: list[Problem]
