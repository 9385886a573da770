"""The decisions that were asked for: calls against a threshold, and the winners among rivals."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.best import CLEAR
from binshrink_spark.decisions.opening.layout import NAME_LENGTH, PERIOD, RIVALS, SIDES, Topic, shortened
from binshrink_spark.decisions.opening.leaders import LISTED, TRIALS, Columns, Found, Score, Search, only
from binshrink_spark.runs.review import Listing

CANDIDATES = 20 * LISTED  # units whose groups are looked at. Many may share one, or have no rival.
LISTED_GROUPS = 2 * LISTED


class CalledUnits(Topic):
    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {f"called {side}": (partial(_trials_if_called, side), LISTED) for side in SIDES}

    def listings(self, found: Found) -> list[Listing]:
        called = [(side, row) for side in SIDES for row in found.rows(f"called {side}")]
        return self.shown.of(
            "The calls with the most trials",
            "The chance is that of the call being right. The output's column call has all of them.",
            [row for _, row in called],
            self.layout.measures[-1],
            {"call": [side for side, _ in called]},
            {"chance": [_chance_text(row[f"chance_{side}"]) for side, row in called]},
        )


def _trials_if_called(side: str, rows: Columns) -> Array:
    return only(rows[f"is_{side}"] == 1, rows[TRIALS])


@dataclass(frozen=True)
class WinningUnits(Topic):
    rows: Frame

    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {"candidates": (_precedence, CANDIDATES)}

    def listings(self, found: Found) -> list[Listing]:
        """One row cannot tell a winner from a unit without rivals, so the candidates' groups are read."""
        if not (candidates := found.rows("candidates")):
            return []
        names = list(dict.fromkeys(row[RIVALS] for row in candidates))
        rows = self.rows.where(col(RIVALS).is_in(names))
        if PERIOD in rows.columns:
            rows = rows.where(col(PERIOD) == candidates[0][PERIOD])
        groups = Search({"ahead": (_chance, 2)}, by=RIVALS, zone=self.layout.zone).run(rows)
        pairs = (groups[name].rows("ahead") for name in names)
        leaders = [pair[0] for pair in pairs if len(pair) == 2][:LISTED_GROUPS]
        return self.shown.of(
            "The winners",
            "Each group's leader, with its chance of being the best. A clear winner has at least "
            f"{CLEAR:.0%}. The busiest clear winners come first, and then the nearest to being clear.",
            leaders,
            self.layout.measures[-1],
            {
                "": ["clear" if row["chance_best"] >= CLEAR else "not clear" for row in leaders],
                str(self.layout.rivals): [shortened(row[RIVALS], NAME_LENGTH) for row in leaders],
            },
            {"chance": [_chance_text(row["chance_best"]) for row in leaders]},
        )


def _chance(rows: Columns) -> Array:
    return rows["chance_best"]


def _precedence(rows: Columns) -> Array:
    return np.where(_chance(rows) >= CLEAR, 1 + rows[TRIALS], _chance(rows))


def _chance_text(chance: float) -> str:
    return "over 99%" if chance > 0.99 else f"{np.floor(100 * chance):.0f}%"
