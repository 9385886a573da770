"""The sums of each level of each category, as they stood after each period, in a pandas frame."""

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.panel.levels import CHANGES, KEYS, SUMS


def accumulated(changes: pd.DataFrame) -> pd.DataFrame:
    """From what each period adds to a level, the level's SUMS after each period that adds anything."""
    summed = changes.groupby(KEYS, as_index=False).sum()
    by_level = summed.groupby(KEYS[:2])
    running = by_level[CHANGES].cumsum()
    order = (by_level.ngroup().to_numpy(np.int64) << 32) + summed[KEYS[2]].to_numpy()
    before = running - summed[CHANGES]
    sums = {
        name: running[change]
        - (before[change].to_numpy()[np.searchsorted(order, order - span + 1)] if span else 0)
        for name, (change, span) in SUMS.items()
    }
    return summed[KEYS].assign(**sums)


def sums_before(history: pd.DataFrame, levels: Array, period_index: Array) -> list[pd.DataFrame]:
    """For each category, a column of `levels`: the SUMS of each row's level before its period, or zeros."""
    found = []
    for category, hashes in enumerate(levels.T):
        known = history[history[KEYS[0]] == category].sort_values(KEYS[2])
        asked = pd.DataFrame({KEYS[1]: hashes, KEYS[2]: period_index.astype(np.int64)}).sort_values(KEYS[2])
        rows = pd.merge_asof(asked, known, on=KEYS[2], by=KEYS[1], allow_exact_matches=False)
        found.append(rows[list(SUMS)].set_axis(asked.index).sort_index().fillna(0.0))
    return found
