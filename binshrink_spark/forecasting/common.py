"""The common rate: what all units share in a period, apart from their mix, and its forecast.

A period's common rate depends on no later period, so a backtest may use the whole series.
"""

from dataclasses import astuple, dataclass
from itertools import product

import numpy as np
from scipy.special import expit, logit, softmax, xlogy

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.histories import Histories
from binshrink_spark.forecasting.periods import EDGE, Calendar

HALF_LIVES = (np.inf, 32, 16, 8, 4, 2, 1, 0.5)
CARRY_OVERS = (0, 0.3, 0.6, 0.9)  # the share of a period's surprise that lasts into the next
PATTERN_DOUBTS = (0, 1, 4)  # the cycles without a pattern that are added to those seen
LOSS_HALF_LIFE = 100
STEADY_ODDS = 4  # before the data, that the common rate never moves, as the first smoother has it
# Units' true rates differ, so a cell tells of the common rate as if it held at most so much information.
RAW_INFORMATION = 4
ADJUSTED_INFORMATION = 20


def deviance(successes: Array, trials: Array, rates: Array) -> Array:
    failures = trials - successes
    return 2 * (
        xlogy(successes, divide(successes, trials * rates, 1.0))
        + xlogy(failures, divide(failures, trials * (1 - rates), 1.0))
    )


def relative_counts(histories: Histories, rates: Array) -> Array:
    """Successes and failures, weighted so that a ratio of their sums is odds relative to the slots' rates.

    This is Mantel and Haenszel's weighting. It serves rates near 1 as well as those near 0.
    """
    rate = rates[histories.period_index]
    return np.stack([histories.successes * (1 - rate), (histories.trials - histories.successes) * rate], 1)


def expected_rates(histories: Histories, rates: Array) -> tuple[Array, Array]:
    """Each cell's rate by its unit's earlier cells and its slot's rate, and its weight in a sum of cells."""
    successes, failures = histories.previous(histories.running(relative_counts(histories, rates))).T + 2
    rate = rates[histories.period_index]
    expected = rate * successes / (rate * successes + (1 - rate) * failures)
    doubt = 1 / ADJUSTED_INFORMATION + (1 - expected) / successes + expected / failures
    return expected, 1 / (1 + histories.trials * expected * (1 - expected) * doubt)


@dataclass(frozen=True)
class PeriodSums:
    """Weighted sums over cells, an entry a slot."""

    successes: Array
    trials: Array
    expected: Array
    reweighted: Array  # the expected successes again, by the weights' squares

    @classmethod
    def of(cls, histories: Histories, expected: Array, weights: Array, slots: int) -> "PeriodSums":
        mean = histories.trials * expected
        terms = histories.successes, histories.trials, mean, weights * mean
        return cls(*(np.bincount(histories.period_index, weights * term, slots) for term in terms))

    def __add__(self, other: "PeriodSums") -> "PeriodSums":
        return PeriodSums(*np.add(astuple(self), astuple(other)))


def raw_sums(histories: Histories, pooled: Array) -> PeriodSums:
    """For a first common rate, which a few huge units cannot move."""
    rate = pooled[histories.period_index]
    weights = 1 / (1 + histories.trials * rate * (1 - rate) / RAW_INFORMATION)
    return PeriodSums.of(histories, rate, weights, len(pooled))


def adjusted_sums(histories: Histories, rates: Array) -> PeriodSums:
    """For a second, which holds each unit against its own past, so that the mix does not move it."""
    return PeriodSums.of(histories, *expected_rates(histories, rates), len(rates))


@dataclass(frozen=True)
class SmootherSettings:
    cycle: int | None
    pattern_doubt: float
    half_life: float
    carry_over: float


@dataclass(frozen=True, eq=False)
class CommonRate:
    realised: Array  # in each slot, with its sampling noise shrunk away
    forecast: Array  # for each slot and the next, from earlier ones
    variance: Array  # of each forecast's log odds about the truth
    shocks: float  # the part of the last variance that more trials would not remove
    smoother: SmootherSettings  # the one that has done best
    pattern: Array  # its factor on the odds in each phase

    def __len__(self) -> int:
        return len(self.realised)

    @classmethod
    def fit(cls, sums: PeriodSums, assumed: Array, calendar: Calendar) -> "CommonRate":
        """`assumed` are the rates behind `sums.expected`."""
        # Sums in another order differ in their last digits, which must not reach the fit.
        successes, trials, expected, reweighted = np.array(astuple(sums), np.float32).astype(float)
        # The counts that the usual mix of units would have had, scaled to be as noisy as the sums are.
        mixed, scale = divide(expected, trials, assumed).clip(EDGE, 1 - EDGE), divide(expected, reweighted)
        failures = scale * (trials - successes) * (1 - assumed) / (1 - mixed)
        successes = scale * successes * assumed / mixed
        return _smoothed(_Series(calendar.times, successes, failures), calendar.cycles)


@dataclass(frozen=True, eq=False)
class _Series:
    times: Array  # one more than the counts: the last is the time to forecast
    successes: Array
    failures: Array

    def before(self, slot: int) -> "_Series":
        return _Series(self.times[: slot + 1], self.successes[:slot], self.failures[:slot])

    def pattern(self, cycle: int | None, doubt: float) -> Array:
        """Each phase's factor on the odds, from how its phase has stood to the whole cycles round it."""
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
        pseudo = 2 + doubt * terms[0].mean()
        y, f = (np.bincount(times % cycle, term, cycle) + pseudo for term in terms)
        return y / f

    def forecasts(self, cycle: int | None, doubt: float) -> Array:
        """The next rate, for each half-life and carry-over."""
        pattern = self.pattern(cycle, doubt)[self.times % (cycle or 1)]
        weights = 0.5 ** ((self.times[-2] - self.times[:-1]) / np.array(HALF_LIVES)[:, None])
        successes, failures = self.successes, self.failures * pattern[:-1]
        overall = (successes.sum() + 0.5) / (failures.sum() + 0.5)
        odds = (weights @ successes + min(overall, 1)) / (weights @ failures + min(1 / overall, 1))
        surprise = np.log((successes[-1] / (1 + odds) + 2) / (failures[-1] * odds / (1 + odds) + 2))
        return expit(np.log(odds * pattern[-1])[:, None] + surprise[:, None] * CARRY_OVERS).ravel()


def _smoothed(series: _Series, cycles: tuple[int, ...]) -> CommonRate:
    """Run many exponential smoothers side by side, and weigh each by how well it has forecast so far."""
    patterns = [(None, 0), *product(cycles, PATTERN_DOUBTS)]
    smoothers = [
        SmootherSettings(*pattern, *pair) for pattern in patterns for pair in product(HALF_LIVES, CARRY_OVERS)
    ]
    successes, trials = series.successes, series.successes + series.failures
    forecast = np.full(len(series.times), (successes[0] + 0.5) / (trials[0] + 1)).clip(EDGE, 1 - EDGE)
    realised, variance = forecast[:-1].copy(), np.zeros(len(forecast))
    losses, errors, noises = np.zeros((len(trials), len(smoothers))), *np.zeros((2, len(trials)))
    lengths = np.array([smoother.cycle or 0 for smoother in smoothers])
    prior = np.log([STEADY_ODDS * len(smoothers) if index == 0 else 1 for index in range(len(smoothers))])
    trust = softmax(prior)
    for slot in range(1, len(forecast)):
        rates = np.concatenate([series.before(slot).forecasts(*pattern) for pattern in patterns])
        forecast[slot] = rate = np.clip(trust @ rates, EDGE, 1 - EDGE)
        if slot == len(trials):
            break
        # Until it has seen a whole cycle, a smoother with a pattern is scored as the blend is.
        rates[lengths > series.times[slot] - series.times[0]] = rate
        losses[slot] = deviance(successes[slot], trials[slot], rates.clip(EDGE, 1 - EDGE))
        information = trials[slot] * rate * (1 - rate)
        ratio = (successes[slot] * (1 - rate) + 1) / (series.failures[slot] * rate + 1)
        errors[slot], noises[slot] = np.log(ratio), information / (information + 1) ** 2

        seen = np.arange(1, slot + 1)
        weights = 0.5 ** ((slot - seen) / LOSS_HALF_LIFE)
        loss = weights @ losses[seen]
        trust = softmax(prior - loss / (2 * max(loss.min() / weights.sum(), 1)))
        # The first forecasts knew little, and say little about the errors of later ones.
        weights = weights * seen**2
        excess = np.average(errors[seen] ** 2 - noises[seen], weights=weights)
        doubt = np.sqrt(2 * np.sum((weights * noises[seen]) ** 2)) / weights.sum()
        shocks = max(excess - doubt, 0)
        variance[slot + 1] = shocks + 1 / (trials[: slot + 1].sum() * rate * (1 - rate) + 1)
        realised[slot] = expit(logit(rate) + errors[slot] * divide(shocks, shocks + noises[slot]))
    best = smoothers[int(np.argmax(trust))]
    return CommonRate(
        realised, forecast, variance, shocks, best, series.pattern(best.cycle, best.pattern_doubt)
    )
