"""What the other units of a category's level have shown, as of each period."""

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.panel.histories import Histories

KEYS = ["category", "level", "slot"]
CHANGES = ["successes", "failures", "surplus", "information"]
# Each of a level's sums: the change that it adds up, and over how many periods.
SUMS = {
    "successes": ("successes", None),
    "failures": ("failures", None),
    "recent_surplus": ("surplus", 8),
    "recent_information": ("information", 8),
    "latest_surplus": ("surplus", 1),
    "latest_information": ("information", 1),
}
UNIT_INFORMATION = 4  # the most that one unit tells of its level
GRAIN = 2.0**-24  # sums of its multiples are exact, and so the same in any order


def _contribution(counts: Array, rate: Array) -> Array:
    """A unit's relative counts, scaled down as it grows so that no giant speaks for its level."""
    information = counts[:, 0] * rate + counts[:, 1] * (1 - rate)
    return counts / (1 + information / UNIT_INFORMATION)[:, None]


def level_changes(histories: Histories, common: CommonRate) -> pd.DataFrame:
    """What each period adds to each level's sums. A unit that changes level takes its past with it."""
    histories = common.level_incidents.restated(histories)
    counts, index = common.past_counts(histories), histories.period_index
    after = _contribution(counts, common.first_seen(common.rates)[index])
    expected, weights = common.expected_rates(histories, counts)
    weights = weights * histories.previous(counts).any(axis=1) * common.first_seen(common.counted)[index]
    successes, trials = common.first_counts(histories)
    surplus = weights * (successes - trials * expected)
    information = weights * trials * expected * (1 - expected)
    joins = np.round(np.column_stack([after, surplus, information]) / GRAIN) * GRAIN
    leaves = -histories.previous(joins) * [1, 1, 0, 0]
    parts = []
    for category, levels in enumerate(histories.categories):
        earlier = histories.previous(levels)
        moved = (earlier != levels) & leaves.any(axis=1)
        changes = np.concatenate([joins + leaves * ~moved[:, None], leaves[moved]])
        keys = {
            "category": category,
            "level": np.append(levels, earlier[moved]),
            "slot": np.append(histories.period_index, histories.period_index[moved]),
        }
        parts.append(pd.DataFrame(changes, columns=CHANGES).assign(**keys))
    return pd.concat(parts).groupby(KEYS, as_index=False, sort=False).sum()


def level_effects(cases: Cases, sums: pd.DataFrame, rates: Array) -> tuple[Array, Array]:
    """From one category's SUMS before each case: its standing in log odds, and its late moves.

    The standing leaves the unit itself out, and is shrunk by three amounts for the fit to choose among.
    """
    own = _contribution(cases.level_part, rates[cases.period_index - 1])
    successes, failures = np.maximum(sums[["successes", "failures"]].to_numpy() - own, 0).T
    standing = [np.log((successes + prior) / (failures + prior)) for prior in (1, 6, 36)]
    moves = [
        np.arcsinh(sums[f"{span}_surplus"] / (sums[f"{span}_information"] + 20))
        for span in ("recent", "latest")
    ]
    return np.array(standing, np.float32), np.array(moves, np.float32)
