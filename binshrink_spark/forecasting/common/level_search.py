"""Following each large level through time beside the others of its category, to find its incidents.

The rules are those of `incidents`. Arrays of two hold the adjusted and the raw counts of `level_totals`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logit, stdtrit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.incidents import (
    ALIKE,
    FALSE_ALARM,
    LOG_FACTOR,
    MIN_DEVIANCE,
    UNDONE_WITHIN,
)
from binshrink_spark.forecasting.common.level_incidents import Course, LevelIncident, LevelIncidents
from binshrink_spark.forecasting.common.level_totals import ALL_LEVELS, COUNTS
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.common.smoothing import LOSS_HALF_LIFE
from binshrink_spark.forecasting.common.sudden_changes import if_plausible
from binshrink_spark.forecasting.input.periods import EDGE, Calendar

ADJUSTED, RAW = 0, 1
EFFECTIVE_UNITS = 2.5  # with fewer, one unit's fate could pass for its level's
MAX_POOLED = 24  # periods, where counts are small
RECOVERY = 6  # the deviance by which the usual odds must fit better, to end an incident
FEW_SUCCESSES, NEXT_TO_NONE = 5, 0.1  # the second is a share of the other levels' odds


@dataclass(frozen=True, eq=False)
class _Period:
    """One level's counts in one period, and what the other levels did in it."""

    index: int
    successes: Array
    failures: Array
    odds: Array  # that the other levels lead one to expect, at a standing of 1
    standing: Array  # the level's usual odds over the others'
    others_noise: float  # the sampling variance of their log odds
    others_move: float  # their log odds, less the forecast of the common rate
    false_alarm: float  # the level's part of the chance that all levels together are allowed
    has_several_units: bool

    def rates(self, factor: float = 1.0) -> Array:
        odds = self.odds * self.standing * factor
        return (odds / (1 + odds)).clip(EDGE, 1 - EDGE)

    @cached_property
    def relative(self) -> Array:
        rates = self.rates()
        return np.array([self.successes * (1 - rates), self.failures * rates])

    @cached_property
    def error(self) -> float:
        return float(_departure([self])[ADJUSTED])

    @cached_property
    def information(self) -> float:
        """Of the error, to which the others' noise adds too."""
        rate = self.rates()[ADJUSTED]
        own = (self.successes + self.failures)[ADJUSTED] * rate * (1 - rate)
        return float(own / (1 + own * self.others_noise))

    def raw_deviance(self, factor: float = 1.0) -> float:
        return float(deviance(self.successes, self.successes + self.failures, self.rates(factor))[RAW])


def _departure(periods: list[_Period]) -> Array:
    """The log odds of these periods together, relative to the expected."""
    hits, misses = np.sum([period.relative for period in periods], axis=0) + 1
    return np.log(hits / misses)


@dataclass(frozen=True, eq=False)
class _Usual:
    """Decayed sums over a level's ordinary periods."""

    counts: Array = field(default_factory=lambda: np.zeros((2, 2)))  # successes, and failures times odds
    excess: float = 0.0  # the squared errors beyond sampling noise
    periods: float = 0.0

    @cached_property
    def standing(self) -> Array:
        return (self.counts[0] + 1) / (self.counts[1] + 1)

    def after(self, period: _Period, half_life: float) -> "_Usual":
        latest = np.array([period.successes, period.failures * period.odds]) * (1 - period.rates())
        weight = 1 / (1 + period.others_noise)  # a level has no standing beside others without successes
        counts = self.counts * 0.5 ** (1 / half_life) + weight * latest
        if not (self.counts[1, ADJUSTED] and period.information):
            return replace(self, counts=counts)
        kept, noise = 0.5 ** (1 / LOSS_HALF_LIFE), period.information / (period.information + 1) ** 2
        return _Usual(
            counts, self.excess * kept + weight * (period.error**2 - noise), self.periods * kept + weight
        )

    def evidence_against(self, periods: list[_Period]) -> float:
        """The deviance of these periods if together they are an incident, and otherwise zero."""
        departure, raw = _departure(periods)
        if abs(departure) < LOG_FACTOR or raw * np.sign(departure) < ALIKE * LOG_FACTOR:
            return 0.0
        if not (self.periods and self.counts[1, ADJUSTED]):
            return 0.0
        information, chance = sum(period.information for period in periods), periods[-1].false_alarm
        variance = (
            max(self.excess / self.periods, 0) + 1 / (information + 1) + 1 / (self.counts[1, ADJUSTED] + 1)
        )
        successes, trials, expected = np.sum(
            [np.array([p.successes, (n := p.successes + p.failures), n * p.rates()]) for p in periods], axis=0
        )[:, ADJUSTED]
        # The others' odds are noisy too, and take their part of the deviance.
        own_share = min(information / (expected * (1 - expected / trials)), 1)
        evidence = own_share * float(deviance(successes, trials, expected / trials))
        others_move = np.mean([period.others_move for period in periods])
        return evidence * bool(
            abs(departure) > np.sqrt(variance) * stdtrit(self.periods + 1, 1 - chance)
            and evidence > MIN_DEVIANCE + 2 * np.log(FALSE_ALARM / chance)
            and abs(departure + others_move) > abs(others_move)  # or it is the others that have moved
        )


@dataclass(eq=False)
class _Run:
    """An incident, as far as it has come."""

    periods: list[_Period]
    recovery: float = 0.0  # the evidence that it is over, as a cumulative sum
    has_lasted: bool = False

    @property
    def factor(self) -> float:
        return float(np.exp(_departure(self.periods)[RAW]))

    def continues_in(self, period: _Period) -> bool:
        self.recovery = max(self.recovery + period.raw_deviance(self.factor) - period.raw_deviance(), 0)
        return self.recovery < RECOVERY

    def described(self, category: int, level: int) -> LevelIncident:
        successes, expected = np.sum(
            [[p.successes, (p.successes + p.failures) * p.rates()] for p in self.periods], axis=0
        )[:, RAW]
        indexes = tuple(period.index for period in self.periods)
        return LevelIncident(category, level, indexes, float(successes / expected), self.has_lasted)


class _Level:
    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.usual = calendar, _Usual()
        self.seen: dict[int, _Period] = {}  # by time
        self.ordinary: list[tuple[_Period, _Usual]] = []  # since the last incident, with what held before
        self.runs: list[_Run] = []
        self.ongoing: _Run | None = None
        self.changes: list[tuple[_Run, _Usual]] = []  # the runs that have lasted, with what held before
        self.by_period, self.by_origin = np.ones((2, len(calendar) + 1))
        self.distances = np.zeros(len(calendar) + 1)

    def start_of_incident(self, period: _Period) -> tuple[float, list[_Period]]:
        """The evidence for one that reaches up to this period, and its periods."""
        periods: list[_Period] = []
        if period.has_several_units:
            longest = min(self.calendar.lasting - 1, MAX_POOLED)
            for earlier, usual in [(period, self.usual), *self.ordinary[:-longest:-1]]:
                if earlier.error * period.error <= 0:
                    break
                periods.insert(0, earlier)
                if evidence := usual.evidence_against(periods):
                    return evidence * (not self._repeats(period)), periods
        return 0.0, []

    def _repeats(self, period: _Period) -> bool:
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

    def begin(self, periods: list[_Period]) -> None:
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

    def undoes_a_change(self, period: _Period) -> bool:
        """A long outage passes for the new level, until the odds return to the old ones."""
        if not self.changes:
            return False
        run, usual = self.changes[-1]
        as_before = replace(period, standing=usual.standing)
        if period.raw_deviance() - as_before.raw_deviance() < MIN_DEVIANCE:
            return False
        if abs(_departure([as_before])[RAW]) > LOG_FACTOR:
            return False
        if period.index - run.periods[0].index <= UNDONE_WITHIN * self.calendar.lasting:
            since = (each for each in self.seen.values() if each.index > run.periods[-1].index)
            run.periods += [replace(each, standing=usual.standing) for each in since]
            run.has_lasted, self.runs = False, self.runs[: self.runs.index(run) + 1]
        self.usual, self.ongoing, self.ordinary, self.changes = usual, None, [], self.changes[:-1]
        self.by_period[period.index :] = self.by_origin[period.index + 1 :] = self._factor
        return True

    @property
    def _factor(self) -> float:
        return float(np.prod([run.factor for run, _ in self.changes]))

    def observe(self, period: _Period) -> bool:
        """Whether a change has lasted with this period."""
        self.seen[int(self.calendar.periods[period.index])], run = period, self.ongoing
        if run is None:
            self.ordinary.append((period, self.usual))
            self.usual = self.usual.after(period, self.calendar.lasting)
            return False
        run.periods.append(period)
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

    def forget(self) -> None:
        """Learn the standing anew."""
        self.usual, self.ordinary = replace(self.usual, counts=np.zeros((2, 2))), []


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

    def periods(self) -> list[_Period]:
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
        return [_Period(self.index, *values) for values in zip(*columns, strict=False)]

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

    def strongest(self) -> tuple[float, list[_Period], _Level]:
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
        if (factors != 1).any():
            courses[key] = Course(factors, level.by_origin, level.distances)
        found += incidents
    return LevelIncidents(tuple(sorted(found, key=lambda incident: incident.periods[-1])), courses)
