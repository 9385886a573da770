"""What every estimator gives: a rule that scores units, and its risk."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.learning.table import Batch, Table, Totals

if TYPE_CHECKING:  # executors have no use for pydantic, which is slow to import
    from binshrink_spark.rates.options import UnitOptions


class Rule:
    """The defaults suit a rule without a posterior, from which no decision follows."""

    method: ClassVar[str]
    level: float
    threshold: float | str | None = None
    calls: Calls | None = None
    tie_weights: Array | None = None  # of `decisions.ties`, which a fit learns as it forms the output

    def apply(self, rows: Batch) -> dict[str, Array]:
        """The output's columns."""
        raise NotImplementedError

    def added_columns(self) -> list[str]:
        """The names of the columns that not every rule has."""
        return []

    def for_new_data(self, tie_weights: Array | None = None) -> "Rule":
        """The rule without what holds only for the fitted units."""
        return self

    def deciding(self, options: "UnitOptions", table: Table, totals: Totals) -> "Rule":
        """A saved rule with the decisions that `options` asks for on this table."""
        if asked := options.asks_for_posterior:
            raise InputError(
                f"{asked} needs a learned prior, which this model lacks. "
                "Fit the model again with --method adaptive."
            )
        return self


class RiskSums(NamedTuple):
    """Sums over the units that SURE can use, by size class or by segment."""

    units: Array
    raw: Array
    risk: Array
    weight: Array
