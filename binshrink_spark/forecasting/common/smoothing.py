"""Exponential smoothers of the common rate, run side by side and weighted by how well each has forecast."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit, logit, softmax

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.common.rate import SmootherSettings, deviance
from binshrink_spark.forecasting.input.periods import EDGE, Calendar

HALF_LIVES = np.array([np.inf, 32, 16, 8, 4, 2, 1, 0.5])
CARRY_OVERS = (0, 0.3, 0.6, 0.9)
PATTERN_SHRINKAGES = (0, 1, 4)
LOSS_HALF_LIFE = 100
STEADY_ODDS = 4  # before the data, that the common rate never moves, as the first smoother has it
UNKNOWN_VARIANCE = 4.0  # with a rate of one half, this gives the Jeffreys prior
OUTLIER = 4  # robust standard deviations
REACH = 2 / 3  # of a squared distance: the variance with which 95% intervals reach well beyond it
RARE_OUTLIERS = 3  # so many may be accidents; more are a part of the usual shocks


@dataclass(frozen=True, eq=False)
class _Past:
    """The periods that count, before one to forecast."""

    times: Array  # one more than the counts: the last is the time to forecast
    clock: Array
    successes: Array
    failures: Array

    def pattern(self, cycle: int | None, shrinkage: float) -> Array:
        """Each phase's factor on the odds, from how that phase has stood to the whole cycles round it."""
        times = self.times[:-1]
        if cycle is None or self.times[-1] - times[0] < cycle:
            return np.ones(cycle or 1)
        begins = (times - cycle // 2).clip(times[0], self.times[-1] - cycle)
        ends = np.searchsorted(times, [begins, begins + cycle])
        y, f = (
            np.diff(np.append(0, counts.cumsum())[ends], axis=0)[0]
            for counts in (self.successes, self.failures)
        )
        trend = (y + 0.5) / (y + f + 1)
        terms = self.successes * (1 - trend), self.failures * trend
        pseudo = 2 + shrinkage * terms[0].mean()
        y, f = (np.bincount(times % cycle, term, cycle) + pseudo for term in terms)
        return y / f

    def forecasts(self, patterns: list[tuple[int | None, float]], horizon: int = 1) -> Array:
        """The log odds, with a row for each step and a column for each pattern, half-life and carry-over."""
        steps, past = np.arange(horizon), len(self.successes)
        times = np.append(self.times[:-1], self.times[-1] + steps)
        factors = np.array(
            [self.pattern(cycle, shrinkage)[times % (cycle or 1)] for cycle, shrinkage in patterns]
        )
        weights = 0.5 ** ((self.clock[-1] - self.clock[:, None]) / HALF_LIVES)
        successes, failures = self.successes, self.failures * factors[:, :past]
        overall = (successes.sum() + 0.5) / (failures.sum(axis=1, keepdims=True) + 0.5)
        odds = (successes @ weights + np.minimum(overall, 1)) / (
            failures @ weights + np.minimum(1 / overall, 1)
        )
        surprise = np.log((successes[-1] / (1 + odds) + 2) / (failures[:, -1:] * odds / (1 + odds) + 2))
        levels = np.log(odds * factors.T[past:, :, None])
        lasting = np.power(CARRY_OVERS, steps[:, None, None, None] + 1)
        return (levels[..., None] + surprise[..., None] * lasting).reshape(horizon, -1)


class Smoothers:
    """Their record, period by period. A period may be scored again once the past has been revised."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar, count = calendar, len(calendar)
        self.patterns: list[tuple[int | None, float]] = [
            (None, 0),
            *product(calendar.cycles, PATTERN_SHRINKAGES),
        ]
        self.settings = [
            SmootherSettings(*pattern, *pair)
            for pattern in self.patterns
            for pair in product(HALF_LIVES, CARRY_OVERS)
        ]
        self.cycles = np.array([smoother.cycle or 0 for smoother in self.settings])
        self.successes, self.failures = np.zeros((2, count))
        self.counted = np.ones(count, bool)
        self.is_foreseeable = np.ones(count, bool)  # False where a pattern showed for the first two times
        self.levels = np.ones(count + 1)  # the factor on the odds that lasting changes have brought
        self.losses = np.zeros((count, len(self.settings)))
        self.predicted = np.full(count, 0.5)
        self.errors, self.noises = np.zeros(
            (2, count)
        )  # of each forecast's log odds, and their sampling variance
        self.is_scored = np.zeros(count, bool)
        self.realised_then = np.ones((3, count))  # each period's rate, with the counts that it was found from

    def kept(self, end: int) -> Array:
        """The periods before `end` that have trials and are no incidents."""
        return np.flatnonzero((self.counted & (self.calendar.trials > 0))[:end])

    def scored(self, end: int) -> Array:
        return np.flatnonzero((self.counted & self.is_scored)[:end])

    @property
    def clock(self) -> Array:
        has_begun = np.cumsum(self.counted & (self.calendar.trials > 0)) > 1
        return np.cumsum(self.calendar.durations * self.counted * has_begun)

    def past(self, origin: int) -> _Past:
        kept = self.kept(origin)
        times = self.calendar.times[np.append(kept, origin)]
        return _Past(times, self.clock[kept], self.successes[kept], (self.failures * self.levels[:-1])[kept])

    def _recency(self, scored: Array) -> Array:
        return self.calendar.fullness[scored] * 0.5 ** ((scored[-1:] - scored) / LOSS_HALF_LIFE)

    def weights(self, origin: int) -> Array:
        """Each smoother's posterior probability, with the losses scaled for overdispersion."""
        scored = self.scored(origin)
        recency = self._recency(scored)
        loss = recency @ self.losses[scored]
        log_weights = -loss / (2 * max(loss.min() / (recency.sum() or 1), 1))
        log_weights[0] += np.log(STEADY_ODDS * len(loss))
        return softmax(log_weights)

    def forecasts(self, origin: int) -> tuple[float, Array]:
        """The blend's rate, and each smoother's."""
        if not len(self.kept(origin)):
            return 0.5, np.full(len(self.settings), 0.5)
        past = self.past(origin)
        rates = expit(past.forecasts(self.patterns)[0] + np.log(self.levels[origin])).clip(EDGE, 1 - EDGE)
        rate = float(self.weights(origin) @ rates)
        # Until it has seen a whole cycle, a smoother with a pattern is scored as the blend is.
        return rate, np.where(self.cycles > past.times[-1] - past.times[0], rate, rates)

    def ahead(self, origin: int) -> Array:
        """The blend's log odds at each step of the horizon, less those of the first."""
        if self.calendar.horizon == 1 or not len(self.kept(origin)):
            return np.zeros(self.calendar.horizon)
        log_odds = self.past(origin).forecasts(self.patterns, self.calendar.horizon)
        return (log_odds - log_odds[0]) @ self.weights(origin)

    def score(self, period: int, forecasts: tuple[float, Array] | None = None) -> None:
        successes, failures = self.successes[period], self.failures[period]
        rate, rates = forecasts or self.forecasts(period)
        self.is_scored[period] = successes + failures > 0 and len(self.kept(period)) > 0
        if not len(self.kept(period)):
            rate = np.clip((successes + 0.5) / (successes + failures + 1), EDGE, 1 - EDGE)
        information = (successes + failures) * rate * (1 - rate)
        self.predicted[period], self.losses[period] = rate, deviance(successes, successes + failures, rates)
        error = self.errors[period] = self.departure(period, period + 1, rate)
        noise = self.noises[period] = information / (information + 1) ** 2
        shocks = sum(self.shocks(period + 1)) if self.is_foreseeable[period] else error**2
        realised = expit(logit(rate) + error * divide(shocks, shocks + noise) * self.counted[period])
        self.realised_then[:, period] = realised, successes, failures

    def departure(self, start: int, end: int, rates: Array | float) -> float:
        """The log odds of these periods together, relative to the rates."""
        hits, misses = self.successes[start:end] * (1 - rates), self.failures[start:end] * rates
        return float(np.log((hits.sum() + 1) / (misses.sum() + 1)))

    def realised(self) -> Array:
        """Each period's rate, moved by as much as its counts have been revised since it was scored."""
        rate, successes, failures = self.realised_then
        then, now = (
            np.log((y * (1 - rate) + 2) / (f * rate + 2))
            for y, f in ((successes, failures), (self.successes, self.failures))
        )
        return expit(logit(rate) + now - then).clip(EDGE, 1 - EDGE)

    def usual_errors(self, scored: Array) -> Array:
        """The errors, with a few outliers cut down so that one bad period does not widen all intervals."""
        errors = np.where(self.is_foreseeable, self.errors, 0)[scored]
        if len(scored) <= 2 * RARE_OUTLIERS:
            return errors
        sizes = np.sort(np.abs(errors[-LOSS_HALF_LIFE:]))
        usual = np.maximum(sizes[len(sizes) // 2] / 0.6745, np.sqrt(self.noises[scored]))
        limit = np.maximum(OUTLIER * usual, sizes[-1 - RARE_OUTLIERS])
        return errors.clip(-limit, limit)

    def shocks(self, origin: int) -> tuple[float, float]:
        """The variance of the errors beyond sampling noise, and what an outlier in the last period adds.

        Such an outlier may last or pass, so the interval is made to reach both levels.
        """
        scored = self.scored(origin)
        if not len(scored):
            return 0.0, 0.0
        errors, noises = self.usual_errors(scored), self.noises[scored]
        # The first forecasts knew little, and say little about the errors of later ones.
        weights = self._recency(scored) * np.arange(1, len(scored) + 1) ** 2
        excess = np.average(errors**2 - noises, weights=weights)
        standard_error = np.sqrt(2 * np.sum((weights * noises) ** 2)) / weights.sum()
        outlier = (self.errors[scored[-1]] ** 2 - errors[-1] ** 2) * (
            self.calendar.fullness * self.is_foreseeable
        )[scored[-1]]
        return max(excess - standard_error, 0.0), outlier / 3

    def variance(self, origin: int, rate: float, other_level: float = 0.0) -> float:
        """`other_level` is the distance in log odds to a level at which the rate may be instead."""
        kept = self.kept(origin)
        if not len(kept):
            return UNKNOWN_VARIANCE
        kept = kept[self.levels[kept] == self.levels[origin]]
        trials = np.sum(self.successes[kept] + self.failures[kept])
        usual, outlier = self.shocks(origin)
        return usual + max(outlier, REACH * other_level**2) + 1 / (trials * rate * (1 - rate) + 1)
