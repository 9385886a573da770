"""Incidents in one level of a category, such as a platform, and what they do to its units' counts."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.panel.histories import Histories


class LevelName(NamedTuple):
    column: str
    text: str | None


@dataclass(frozen=True)
class LevelIncident:
    category: int
    level: int  # its hash
    periods: tuple[int, ...]  # their indexes
    ratio: float  # the level's rate in them, over the one that was expected
    has_lasted: bool  # and so the forecast follows it


@dataclass(frozen=True, eq=False)
class Course:
    """One level's odds through time, as factors on its first ones."""

    factors: Array  # in each period; zero for an incident
    foreseen: Array  # at each origin
    distances: Array  # at each origin: in log odds, the size of a change that may yet last or pass


@dataclass(frozen=True, eq=False)
class LevelIncidents:
    """The fit sees every level at its first odds. A change that lasts enters the forecasts alone."""

    found: tuple[LevelIncident, ...] = ()  # in the order of their last periods
    courses: dict[tuple[int, int], Course] = field(default_factory=dict)  # by category and level, if unusual

    @property
    def faults(self) -> list[LevelIncident]:
        return [incident for incident in self.found if not incident.has_lasted]

    def restated(self, histories: Histories) -> Histories:
        """Without the counts of incidents, and with the odds divided by the changes that have lasted."""
        if not self.courses or histories.served is not None:
            return histories
        factors = np.ones(len(histories.trials))
        for (category, level), course in self.courses.items():
            rows = histories.categories[category] == level
            factors[rows] *= course.factors[histories.period_index[rows]]
        successes, late = histories.successes * (factors > 0), histories.late
        return replace(
            histories,
            successes=successes,
            trials=successes + (histories.trials - histories.successes) * factors,
            late=replace(late, successes=late.successes * (factors[late.cells] > 0)),
            served=histories.trials,
        )

    def changes(self, levels: list[Array], origins: Array) -> Array:
        """For each case, in log odds: how far its levels have moved for good, and how far they may have."""
        found = np.zeros((len(origins), 2))
        for (category, level), course in self.courses.items():
            rows = levels[category] == level
            found[rows] += np.column_stack([np.log(course.foreseen), course.distances])[origins[rows]]
        return found
