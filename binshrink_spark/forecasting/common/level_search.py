"""Following each large level through time beside the others of its category, to find its incidents.

The rules are those of `incidents`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logit

from binshrink_spark.forecasting.common.incidents import (
    ALIKE,
    FALSE_ALARM,
    UNDONE_WITHIN,
)
from binshrink_spark.forecasting.common.level_incidents import Course, LevelIncident, LevelIncidents
from binshrink_spark.forecasting.common.level_periods import (
    ADJUSTED,
    RAW,
    LevelPeriod,
    UsualOdds,
    departure_of,
    sums_of,
)
from binshrink_spark.forecasting.common.level_totals import ALL_LEVELS, COUNTS
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.common.sudden_changes import SUDDEN, if_plausible
from binshrink_spark.forecasting.input.periods import Calendar

EFFECTIVE_UNITS = 2.5  # with fewer, one unit's fate could pass for its level's
MAX_POOLED = 24  # periods, where counts are small
SLIGHT = np.log(1.2)  # a smaller change of a level is left to the models
RECOVERY = 6  # the deviance by which the usual odds must fit better, to end an incident
FEW_SUCCESSES, NEXT_TO_NONE = 5, 0.1  # the second is a share of the other levels' odds


@dataclass(eq=False)
class _Run:
    """An incident, as far as it has come."""

    periods: list[LevelPeriod]
    recovery: float = 0.0  # the evidence that it is over, as a cumulative sum
    has_lasted: bool = False

    @property
    def factor(self) -> float:
        return float(np.exp(departure_of(self.periods)[RAW]))

    def continues_in(self, period: LevelPeriod) -> bool:
        self.recovery = max(self.recovery + period.raw_deviance(self.factor) - period.raw_deviance(), 0)
        return self.recovery < RECOVERY

    def described(self, category: int, level: int) -> LevelIncident:
        successes, _, expected = sums_of(self.periods)[:, RAW]
        indexes = tuple(period.index for period in self.periods)
        return LevelIncident(category, level, indexes, float(successes / expected), self.has_lasted)


class _Level:
    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.usual = calendar, UsualOdds()
        self.seen: dict[int, LevelPeriod] = {}  # by time
        self.ordinary: list[tuple[LevelPeriod, UsualOdds]] = []  # since an incident, with what held before
        self.runs: list[_Run] = []
        self.ongoing: _Run | None = None
        self.changes: list[tuple[_Run, UsualOdds]] = []  # the runs that have lasted, with what held before
        self.sudden: list[LevelPeriod] = []  # since a sudden change that is too small for an incident
        self.before_sudden = self.usual
        self.by_period, self.by_origin = np.ones((2, len(calendar) + 1))
        self.distances = np.zeros(len(calendar) + 1)

    def start_of_incident(self, period: LevelPeriod) -> tuple[float, list[LevelPeriod]]:
        """The evidence for one that reaches up to this period, and its periods."""
        periods: list[LevelPeriod] = []
        if period.has_several_units:
            longest = min(self.calendar.lasting - 1, MAX_POOLED)
            for earlier, usual in [(period, self.usual), *self.ordinary[:-longest:-1]]:
                if earlier.error * period.error <= 0:
                    break
                periods.insert(0, earlier)
                if evidence := usual.evidence_against(periods):
                    return evidence * (not self._repeats(period)), periods
        return 0.0, []

    def _repeats(self, period: LevelPeriod) -> bool:
        """A departure that comes with the cycle is a pattern, and its first occurrence was no incident."""
        time, first = self.calendar.periods[period.index], next(iter(self.seen))
        for cycle in self.calendar.cycles:
            twin = self.seen.get(time - cycle)
            if twin and twin.error / period.error > ALIKE:
                runs = [run for run in self.runs if twin.index in (each.index for each in run.periods)]
                if not runs or (time - first < 2 * cycle and not runs[0].has_lasted):
                    self.runs = [run for run in self.runs if run not in runs]
                    return True
        return False

    def begin(self, periods: list[LevelPeriod]) -> None:
        if len(periods) > 1:
            self.usual = self.ordinary[1 - len(periods)][1]
        had_none = self.usual.counts[0, RAW] < FEW_SUCCESSES and self.usual.standing[RAW] < NEXT_TO_NONE
        if had_none and not self.runs:  # so it has only now begun to record them, and the fault lay before
            earlier = (period for period in self.seen.values() if period.index < periods[0].index)
            self.runs.append(_Run([replace(period, standing=np.ones(2)) for period in earlier]))
            self.forget()
        else:
            self.ongoing, self.ordinary = _Run(periods[:-1]), []
            self.runs.append(self.ongoing)

    def undoes_a_change(self, period: LevelPeriod) -> bool:
        """A long outage passes for the new level, until the odds return to the old ones."""
        place = next((at for at, (_, usual) in enumerate(self.changes) if usual.is_back_in(period)), None)
        if place is None:
            return False
        run, usual = self.changes[place]
        if period.index - run.periods[0].index <= UNDONE_WITHIN * self.calendar.lasting:
            since = (each for each in self.seen.values() if each.index > run.periods[-1].index)
            run.periods += [replace(each, standing=usual.standing) for each in since]
            run.has_lasted, self.runs = False, self.runs[: self.runs.index(run) + 1]
        self.usual, self.ongoing, self.ordinary, self.changes = usual, None, [], self.changes[:place]
        self.by_period[period.index :] = self.by_origin[period.index + 1 :] = self._factor
        return True

    @property
    def _factor(self) -> float:
        return float(np.prod([run.factor for run, _ in self.changes]))

    def observe(self, period: LevelPeriod) -> bool:
        """Whether a change has lasted with this period."""
        self.seen[int(self.calendar.periods[period.index])], run = period, self.ongoing
        if run is None:
            self.distances[period.index + 1] = self._sudden_change(period)
            self.ordinary.append((period, self.usual))
            self.usual = self.usual.after(period, self.calendar.lasting)
            return False
        run.periods.append(period)
        self.sudden = []
        self.by_period[period.index] = 0
        if self.calendar.fullness[[each.index for each in run.periods]].sum() < self.calendar.lasting - 0.5:
            self.distances[period.index + 1] = if_plausible(np.log(run.factor))
            return False
        run.has_lasted, self.ongoing = True, None
        self.changes.append((run, self.usual))
        self.forget()
        for each in run.periods:
            self.usual = replace(self.usual, counts=self.usual.after(each, np.inf).counts)
        self.by_period[period.index + 1 :] = self.by_origin[period.index + 1 :] = self._factor
        return True

    def _sudden_change(self, period: LevelPeriod) -> float:
        """Its size in log odds, while it may yet last or pass; otherwise zero."""
        latest = replace(period, standing=self.before_sudden.standing) if self.sudden else period
        if self.sudden and latest.error / departure_of(self.sudden)[ADJUSTED] > 0.5:
            self.sudden.append(latest)
        else:
            is_sudden = period.error**2 > SUDDEN**2 * self.usual.variance(period.information)
            self.sudden, self.before_sudden = [period] if is_sudden else [], self.usual
        if len(self.sudden) >= self.calendar.lasting:
            self.sudden = []
        if not (self.sudden and period.has_several_units):
            return 0.0
        is_clear = self.before_sudden.evidence_against(self.sudden, SLIGHT) > 0
        return if_plausible(departure_of(self.sudden)[ADJUSTED]) * is_clear

    def forget(self) -> None:
        """Learn the standing anew."""
        self.usual, self.ordinary, self.sudden = replace(self.usual, counts=np.zeros((2, 2))), [], []


class _Category:
    """The levels in one period. The last row of the counts holds the small levels together."""

    def __init__(
        self, rows: pd.DataFrame, whole: pd.Series, levels: list[_Level], rough: CommonRate, chance: float
    ) -> None:
        self.index, self.levels, counts = int(whole.slot), levels, rows[COUNTS].to_numpy()
        rest = (whole[COUNTS].to_numpy(float) - counts.sum(axis=0)).clip(0)
        self.successes, self.failures = np.hsplit(np.vstack([counts, rest]), 2)
        self.forecast = rough.forecast[self.index]
        self.chances = (chance * rows["size"] / whole["size"]).to_numpy()
        self.have_several = (rows.information**2 > EFFECTIVE_UNITS * rows.squared_information).to_numpy()

    def periods(self) -> list[LevelPeriod]:
        """Each level beside the others that are in no incident."""
        levels, rate = self.levels, self.forecast
        standings = np.array([*(level.usual.standing for level in levels), np.ones(2)])
        is_sound = np.array([*(level.ongoing is None for level in levels), True])[:, None]
        terms = is_sound * np.array([self.successes, self.failures * standings, self.failures])
        successes, weighted, failures = terms.sum(axis=1, keepdims=True) - terms
        odds = (successes + rate) / (weighted + 1 - rate)
        successes, failures = successes[:, ADJUSTED] + rate, failures[:, ADJUSTED] + 1 - rate
        others = 1 / successes + 1 / failures, np.log(successes / failures) - logit(rate)
        columns = self.successes, self.failures, odds, standings, *others, self.chances, self.have_several
        return [LevelPeriod(self.index, *values) for values in zip(*columns, strict=False)]

    def end_incidents(self) -> bool:
        """Whether a change that had lasted was undone."""
        if not any(level.ongoing or level.changes for level in self.levels):
            return False
        is_undone = False
        for level, period in zip(self.levels, self.periods(), strict=True):
            is_undone |= level.undoes_a_change(period)
            if level.ongoing and not level.ongoing.continues_in(period):
                level.ongoing = None
        return is_undone

    def strongest(self) -> tuple[float, list[LevelPeriod], _Level]:
        """The level with the most evidence of a new incident."""
        found = (
            (*((0.0, []) if level.ongoing else level.start_of_incident(period)), level)
            for level, period in zip(self.levels, self.periods(), strict=True)
        )
        return max(found, key=lambda candidate: candidate[0])

    def observe(self) -> bool:
        """Whether a change has lasted with this period."""
        pairs = zip(self.levels, self.periods(), strict=True)
        return sum(level.observe(period) for level, period in pairs) > 0


def search(totals: pd.DataFrame, calendar: Calendar, rough: CommonRate, hindsight: bool) -> LevelIncidents:
    """From `of_large_levels`. Without `hindsight`, a period stays as it was judged at its end.

    One fault shows in every category whose levels go with the faulty one. So while the category that shows it
    best has an incident, the others are not judged.
    """
    levels: dict[tuple[int, int], _Level] = {}
    for _, rows in totals[totals["size"] > 0].sort_values(["category", "level"]).groupby("slot"):
        whole, rows = rows.iloc[0], rows[rows.category != ALL_LEVELS]
        categories = {}
        for category, own in rows.groupby("category"):
            keys = [(int(category), int(level)) for level in own.level]
            levels |= {key: _Level(calendar) for key in keys if key not in levels}
            chance = FALSE_ALARM / rows.category.nunique()
            categories[category] = _Category(own, whole, [levels[key] for key in keys], rough, chance)
        if changed := _judge(categories):
            for (category, _), level in levels.items():
                if category not in changed:
                    level.forget()
    return _collected(levels, hindsight)


def _judge(categories: dict[int, _Category]) -> set[int]:
    """One period. Returns the categories in which a lasting change began or ended."""
    changed = {key for key, category in categories.items() if category.end_incidents()}
    troubled = {
        key: category
        for key, category in categories.items()
        if key in changed or any(level.ongoing for level in category.levels)
    }
    judged = troubled or categories
    while judged:
        found = {key: category.strongest() for key, category in judged.items()}
        key, (evidence, periods, level) = max(found.items(), key=lambda item: item[1][0])
        if not evidence:
            break
        level.begin(periods)
        judged = {key: judged[key]}
    return changed | {key for key, category in judged.items() if category.observe()}


def _collected(levels: dict[tuple[int, int], _Level], hindsight: bool) -> LevelIncidents:
    found, courses = [], {}
    for key, level in levels.items():
        incidents, factors = [run.described(*key) for run in level.runs], level.by_period
        if hindsight:
            factors = np.where(factors > 0, factors, level.by_origin)
            factors[[index for incident in incidents for index in incident.periods]] = 0
        if (factors != 1).any() or level.distances.any():
            courses[key] = Course(factors, level.by_origin, level.distances)
        found += incidents
    return LevelIncidents(tuple(sorted(found, key=lambda incident: incident.periods[-1])), courses)
