"""One level's periods beside those of the other levels, and the test of whether they are unusual.

Arrays of two hold the adjusted and the raw counts of `level_totals`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.incidents import (
    ALIKE,
    FALSE_ALARM,
    LOG_FACTOR,
    MIN_DEVIANCE,
)
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.forecasting.common.smoothing import LOSS_HALF_LIFE
from binshrink_spark.forecasting.input.periods import EDGE

ADJUSTED, RAW = 0, 1


@dataclass(frozen=True, eq=False)
class LevelPeriod:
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

    @property
    def trials(self) -> Array:
        return self.successes + self.failures

    def rates(self, factor: float = 1.0) -> Array:
        odds = self.odds * self.standing * factor
        return (odds / (1 + odds)).clip(EDGE, 1 - EDGE)

    @cached_property
    def relative(self) -> Array:
        rates = self.rates()
        return np.array([self.successes * (1 - rates), self.failures * rates])

    @cached_property
    def error(self) -> float:
        return float(departure_of([self])[ADJUSTED])

    @cached_property
    def information(self) -> float:
        """Of the error, to which the others' noise adds too."""
        rate = self.rates()[ADJUSTED]
        own = self.trials[ADJUSTED] * rate * (1 - rate)
        return float(own / (1 + own * self.others_noise))

    def raw_deviance(self, factor: float = 1.0) -> float:
        return float(deviance(self.successes, self.trials, self.rates(factor))[RAW])


def sums_of(periods: list[LevelPeriod]) -> Array:
    """The successes, the trials and the expected successes."""
    return np.sum([[each.successes, each.trials, each.trials * each.rates()] for each in periods], axis=0)


def departure_of(periods: list[LevelPeriod]) -> Array:
    """The log odds of these periods together, relative to the expected."""
    hits, misses = np.sum([period.relative for period in periods], axis=0) + 1
    return np.log(hits / misses)


@dataclass(frozen=True, eq=False)
class UsualOdds:
    """Decayed sums over a level's ordinary periods."""

    counts: Array = field(default_factory=lambda: np.zeros((2, 2)))  # successes, and failures times odds
    excess: float = 0.0  # the squared errors beyond sampling noise
    periods: float = 0.0

    @cached_property
    def standing(self) -> Array:
        return (self.counts[0] + 1) / (self.counts[1] + 1)

    def after(self, period: LevelPeriod, half_life: float) -> "UsualOdds":
        latest = np.array([period.successes, period.failures * period.odds]) * (1 - period.rates())
        weight = 1 / (1 + period.others_noise)  # a level has no standing beside others without successes
        counts = self.counts * 0.5 ** (1 / half_life) + weight * latest
        if not (self.counts[1, ADJUSTED] and period.information):
            return replace(self, counts=counts)
        kept, noise = 0.5 ** (1 / LOSS_HALF_LIFE), period.information / (period.information + 1) ** 2
        return UsualOdds(
            counts, self.excess * kept + weight * (period.error**2 - noise), self.periods * kept + weight
        )

    def is_back_in(self, period: LevelPeriod) -> bool:
        """Whether the period has this earlier standing, and plainly not the present one."""
        as_before = replace(period, standing=self.standing)
        is_likelier = period.raw_deviance() - as_before.raw_deviance() > MIN_DEVIANCE
        return is_likelier and abs(departure_of([as_before])[RAW]) < LOG_FACTOR

    def variance(self, information: float) -> float:
        """Of the departure of periods with this much information."""
        shocks = max(self.excess, 0) / (self.periods or 1)
        return shocks + 1 / (information + 1) + 1 / (self.counts[1, ADJUSTED] + 1)

    def evidence_against(self, periods: list[LevelPeriod], least: float = LOG_FACTOR) -> float:
        """The deviance of these periods if together they depart this far beyond all doubt, or else zero."""
        departure, raw = departure_of(periods)
        if abs(departure) < least or raw * np.sign(departure) < ALIKE * least:
            return 0.0
        if not (self.periods and self.counts[1, ADJUSTED]):
            return 0.0
        information, chance = sum(period.information for period in periods), periods[-1].false_alarm
        successes, trials, expected = sums_of(periods)[:, ADJUSTED]
        # The others' odds are noisy too, and take their part of the deviance.
        own_share = min(information / (expected * (1 - expected / trials)), 1)
        evidence = own_share * float(deviance(successes, trials, expected / trials))
        others_move = np.mean([period.others_move for period in periods])
        return evidence * bool(
            abs(departure) > np.sqrt(self.variance(information)) * stdtrit(self.periods + 1, 1 - chance)
            and evidence > MIN_DEVIANCE + 2 * np.log(FALSE_ALARM / chance)
            and abs(departure + others_move) > abs(others_move)  # or it is the others that have moved
        )
