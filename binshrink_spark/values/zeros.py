"""Units whose successes have brought no amount: by chance, or because theirs never do."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array

# The least shares are such that, where no zero has been seen, three or four in a row are needed to convince.
SHARES_OF_UNITS, SHARES_OF_SUCCESSES = np.geomspace(1e-4, 0.99, 150), np.linspace(0.05, 0.95, 46)
MOST_SUCCESSES = 200  # more cannot all be zero by chance either


@dataclass(frozen=True)
class ZeroAmounts:
    of_units: float  # the share whose successes are all worth nothing
    of_successes: float  # the share of the other units' successes that are

    @classmethod
    def fit(cls, successes: Array, are_zero: Array) -> "ZeroAmounts":
        """The likeliest pair on a grid."""
        counts = np.minimum(np.ceil(successes), MOST_SUCCESSES).astype(np.intp)
        zero, other = (np.bincount(counts, kind, MOST_SUCCESSES + 1)[1:] for kind in (are_zero, ~are_zero))
        by_chance = SHARES_OF_SUCCESSES[:, None] ** np.arange(1, MOST_SUCCESSES + 1)
        chance = by_chance + SHARES_OF_UNITS[:, None, None] * (1 - by_chance)
        likelihood = np.log(chance) @ zero + np.log1p(-chance) @ other
        row, column = np.unravel_index(likelihood.argmax(), likelihood.shape)
        return cls(float(SHARES_OF_UNITS[row]), float(SHARES_OF_SUCCESSES[column]))

    def paying(self, successes: Array, are_zero: Array) -> Array:
        """Each unit's chance that its successes are worth anything."""
        by_chance = (1 - self.of_units) * self.of_successes ** np.ceil(successes)
        return np.where(are_zero, by_chance / (by_chance + self.of_units), 1.0)
