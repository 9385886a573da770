"""What a learner sees of a unit's size."""

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.table import Batch

# A name in `Batch.extra`: each arm's trials in the input's first period, which no success can have moved.
FIRST_TRIALS = "first_trials"


def log_sizes(rows: Batch) -> Array:
    """By arm: of the first period's trials where the rows have them, and NaN for a unit that starts later."""
    if (first := rows.extra.get(FIRST_TRIALS)) is None:
        return np.log(np.maximum(rows.unit_counts[1], 1))
    return np.where(first.any(axis=0), np.log(np.maximum(first, 1)), np.nan)
