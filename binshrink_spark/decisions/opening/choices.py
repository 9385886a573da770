"""The decisions that were asked for: calls against a threshold, and the winners among rivals."""

import math
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.best import CLEAR
from binshrink_spark.decisions.opening.layout import NAME_LENGTH, PERIOD, RIVALS, SIDES, Topic, shortened
from binshrink_spark.decisions.opening.leaders import LISTED, TRIALS, Columns, Row, Scan, Scanned, Score, only
from binshrink_spark.decisions.opening.measures import Measure
from binshrink_spark.runs.review import Listing

CANDIDATES = 20 * LISTED  # units whose groups are looked at. Many may share one, or have no rival.
LISTED_GROUPS = 2 * LISTED


@dataclass(frozen=True)
class CalledUnits(Topic):
    measure: Measure

    def rankings(self) -> dict[str, tuple[Score, int]]:
        names = (self.measure.decision(side) for side in SIDES)
        return {name: (partial(_trials_if_called, name), LISTED) for name in names}

    def listings(self, found: Scanned) -> list[Listing]:
        named = self.measure.decision
        called = [(side, row) for side in SIDES for row in found.rows(named(side))]
        return self.shown.of(
            f"The calls{self.layout.by(self.measure)} with the most trials",
            f"The chance is that of the call being right. All calls are in the column “{named('call')}”.",
            [row for _, row in called],
            self.measure,
            [("call", [side for side, _ in called])],
            [("chance", [_chance_text(row[named(f"chance_{side}")]) for side, row in called])],
        )


def _trials_if_called(side: str, rows: Columns) -> Array:
    return only(rows[side] == 1, rows[TRIALS])


@dataclass(frozen=True)
class WinningUnits(Topic):
    measure: Measure
    rows: Frame

    @property
    def chance(self) -> str:
        return self.measure.decision("chance_best")

    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {self.chance: (partial(_precedence, self.chance), CANDIDATES)}

    def listings(self, found: Scanned) -> list[Listing]:
        leaders = self._leaders(found.rows(self.chance))[:LISTED_GROUPS]
        before = [("", ["clear" if row[self.chance] >= CLEAR else "not clear" for row in leaders])]
        if (group := self.layout.rivals) and group not in self.shown.naming:
            before.append((group, [shortened(row[RIVALS], NAME_LENGTH) for row in leaders]))
        return self.shown.of(
            f"The winners{self.layout.by(self.measure)}",
            "Each is its group's leader, with its chance of being the best. A clear winner has at least "
            f"{CLEAR:.0%}. The busiest clear winners come first, and then the nearest to being clear.",
            leaders,
            self.measure,
            before,
            [("chance", [_chance_text(row[self.chance]) for row in leaders])],
        )

    def _leaders(self, candidates: list[Row]) -> list[Row]:
        """A unit without rivals is sure to be the best too, so the candidates' whole groups are read."""
        if not (self.layout.rivals and candidates):
            are_some_alone = self.layout.winners and self.layout.winners.units_without_rivals
            return [row for row in candidates if 0.5 < row[self.chance] < (1 if are_some_alone else 2)]
        names = list(dict.fromkeys(row[RIVALS] for row in candidates))
        rows = self.rows.where(col(RIVALS).is_in(names))
        if PERIOD in rows.columns:
            rows = rows.where(col(PERIOD) == candidates[0][PERIOD])
        search = Scan({"ahead": (itemgetter(self.chance), 2)}, by=RIVALS, zone=self.layout.zone)
        groups = search.run(rows)
        return [pair[0] for name in names if len(pair := groups[name].rows("ahead")) == 2]


def _precedence(chance: str, rows: Columns) -> Array:
    return np.where(rows[chance] >= CLEAR, 1 + rows[TRIALS], rows[chance])


def _chance_text(chance: float) -> str:
    return "over 99%" if chance > 0.99 else f"{math.floor(100 * chance)}%"
