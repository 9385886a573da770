"""Units' amounts over time, and their decayed sums as they were known at any origin."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.panel.histories import at
from binshrink_spark.values.amounts import AMOUNT, LARGEST, LARGEST_PRICED, PRICED
from binshrink_spark.values.model import Amounts

# A unit's lists, and the columns that they are made of. They have an entry for each period and arrival.
SALES_LISTS = {f"sales_{name}": name for name in ("known", "period", PRICED, AMOUNT, LARGEST, LARGEST_PRICED)}
THRESHOLDS = "value_threshold"  # the list of a column of thresholds, with NaN for a blank


@dataclass(frozen=True, eq=False)
class Sales:
    """Entries, in the order of their units and then of their origins."""

    units: Array
    origins: Array  # the first at which the entry is known
    period_index: Array  # of its trials
    successes: Array  # those that have an amount
    total: Array
    largest: Array  # the largest amount in one row
    largest_successes: Array

    def __getitem__(self, entries: Array | slice) -> "Sales":
        return Sales(*(getattr(self, item.name)[entries] for item in fields(self)))

    @property
    def paid(self) -> "Sales":
        """The entries that have both a success and a positive amount."""
        return self[(self.successes > 0) & (self.total > 0)]

    def before(self, units: Array, origins: Array, half_life: float) -> Amounts:
        """Each of these units' sums at its origin, decayed by the age of their trials."""
        if not len(self.units):
            return Amounts(*np.zeros((4, len(units))))
        # Weights that grow with time make these running sums. The calendar is too short for an overflow.
        terms = np.column_stack([self.successes, self.total, self.largest, self.largest_successes])
        terms = terms * np.exp2(self.period_index / half_life)[:, None]
        by_unit = pd.DataFrame(terms).groupby(self.units)
        is_record = terms[:, 2] == by_unit[2].cummax()
        largest = np.maximum.accumulate(np.arange(len(terms)) * is_record.to_numpy())
        running = np.hstack([by_unit[[0, 1]].cumsum(), terms[largest, 2:]])
        last = np.searchsorted((self.units << 32) + self.origins, (units << 32) + origins, "right") - 1
        found = at(running, np.where(self.units[last] == units, last, -1))
        found[np.abs(found[:, 1]) < 1e-9 * found[:, 2], 1] = 0  # all that a full refund leaves is rounding
        return Amounts(*found.T * np.exp2((1 - origins) / half_life))
