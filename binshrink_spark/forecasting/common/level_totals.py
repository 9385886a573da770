"""The sums by level and period in which incidents are looked for, and the choice of levels worth a test."""

import numpy as np
import pandas as pd

from binshrink_spark.base.expressions import SqlType, col
from binshrink_spark.base.frame import Frame
from binshrink_spark.forecasting.common.rate import CELL_INFORMATION, CommonRate, relative_counts
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.levels import GRAIN, KEYS

# The adjusted counts hold each unit against its own past, so that the mix of a level's units cannot move
# them. The raw counts have no memory, so that an incident cannot taint those of later periods.
COUNTS = ["adjusted_successes", "raw_successes", "adjusted_failures", "raw_failures"]
TOTALS = [*COUNTS, "information", "squared_information", "size", "units"]
TYPES: dict[str, SqlType] = {**dict.fromkeys(KEYS, "bigint"), **dict.fromkeys(TOTALS, "double")}
ALL_LEVELS = -1  # the category of the sums over all units
LEAST_SHARE, FEWEST_UNITS = 0.01, 3
MAX_SURPRISE = 3  # the most that a cell's counts are taken to exceed the expected by, as a factor


def level_totals(histories: Histories, rough: CommonRate) -> pd.DataFrame:
    """Weighted, so that no single unit speaks for its level."""
    index, past = histories.period_index, rough.past_counts(histories)
    rate, (successes, trials) = rough.first_seen(rough.rates)[index], rough.first_counts(histories)
    expected, weights = rough.expected_rates(histories, past)
    weights = weights * histories.previous(past).any(axis=1)
    information, size = trials * expected * (1 - expected), trials * rate * (1 - rate)
    relative = np.minimum(relative_counts(successes, trials, expected).T, MAX_SURPRISE * information + 2)
    hits, misses = weights * relative
    raw = 1 / (1 + size / CELL_INFORMATION)
    counts = hits / (1 - rate), raw * successes, misses / rate, raw * (trials - successes)
    terms = [*counts, weights * information, (weights * information) ** 2, raw * size, trials > 0]
    cells = pd.DataFrame(np.round(np.column_stack(terms) / GRAIN) * GRAIN, columns=TOTALS).assign(slot=index)
    levels = {ALL_LEVELS: np.zeros_like(index), **dict(enumerate(histories.categories))}
    return pd.concat(
        cells.assign(category=category, level=hashes).groupby(KEYS, as_index=False, sort=False).sum()
        for category, hashes in levels.items()
    )


def of_large_levels(totals: Frame) -> Frame:
    """Each level from the first period in which it is large. Their number does not grow with the units'."""
    totals = totals.aggregate(KEYS, {name: col(name).sum() for name in TOTALS}).keep()
    whole = totals.where(col("category") == ALL_LEVELS)
    large = totals.join(whole.select("slot", whole=col("size")), ["slot"], small=True).where(
        (col("size") >= LEAST_SHARE * col("whole")) & (col("units") >= FEWEST_UNITS)
    )
    since = large.aggregate(KEYS[:2], {"since": col("slot").min()})
    return totals.join(since, KEYS[:2], small=True).where(col("slot") >= col("since")).drop("since")
