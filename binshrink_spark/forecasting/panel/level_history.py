"""The sums of each level of each category, as they stood after each period."""

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.forecasting.panel.cases import Cases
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


def sums_before(history: pd.DataFrame, asked: pd.DataFrame) -> pd.DataFrame:
    """For each row of KEYS, the level's SUMS before that period, or zeros. `history` is `accumulated`."""
    asked = asked[KEYS].reset_index(drop=True).sort_values("slot")
    rows = pd.merge_asof(
        asked, history.sort_values("slot"), on="slot", by=KEYS[:2], allow_exact_matches=False
    )
    return rows[list(SUMS)].set_axis(asked.index).sort_index().fillna(0.0)


def answers(changes: Frame, asked: Frame) -> Frame:
    """`sums_before` for the distinct KEYS that are asked. A level's changes and questions share a batch."""

    def computed(batch: pa.Table) -> dict[str, Array]:
        rows = batch.to_pandas()
        return dict(sums_before(accumulated(rows.dropna()), rows))

    rows = changes.union(asked.aggregate(KEYS, {}).with_columns({"is_asked": True}))
    found = rows.with_computed(["category", "slot", *CHANGES], computed, list(SUMS), together="level")
    return found.where(col("is_asked")).select(*KEYS, *SUMS)


def keys_of(levels: Array, period_index: Array) -> list[pd.DataFrame]:
    """For each category, a column of `levels`: the KEYS by which to ask for each row's sums."""
    return [
        pd.DataFrame({"category": category, "level": hashes, "slot": period_index}, dtype=np.int64)
        for category, hashes in enumerate(levels.T)
    ]


def sums_for(cases: Cases, found: pd.DataFrame) -> list[pd.DataFrame]:
    """For each category, each case's SUMS from among the `answers`."""
    return [keys.merge(found, "left")[list(SUMS)] for keys in keys_of(cases.levels, cases.period_index)]
