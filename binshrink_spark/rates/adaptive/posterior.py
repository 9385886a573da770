"""A unit's posterior: a mixture of betas, for its rate or for its first arm's share of the successes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, logit, ndtr, ndtri

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.decisions.beta import NormalScores, central_interval, cube_root_of_odds
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.adaptive.mixture import Components, shares

MAX_LOGIT = 23.0
MAX_LIFT = 1e3  # about; it keeps the lift finite where the second arm's rate may be zero
EXACT_BELOW = 5  # beyond this shape a beta's normal scores give its tails to 0.002


class Betas(NamedTuple):
    """Shapes, with the logs of the mean and of its complement. Those give log B(a, b) by Stirling's series,
    at a third of the cost of three gamma functions."""

    a: Array
    b: Array
    strength: Array
    log_mean: Array
    log_rest: Array

    @classmethod
    def of(cls, location: Array, log_spread: Array) -> "Betas":
        """With the mean expit(location), and a logit that spreads by about exp(log_spread)."""
        location = location.clip(-MAX_LOGIT, MAX_LOGIT)
        odds = np.exp(location)
        a, log_rest = np.exp(-2 * log_spread) * (1 + odds), -np.log(1 + odds)
        b = a / odds
        return cls(a, b, a + b, location + log_rest, log_rest)

    def after(self, successes: Array, failures: Array) -> "Betas":
        a, b = self.a + successes, self.b + failures
        strength = a + b
        return Betas(a, b, strength, np.log(a / strength), np.log(b / strength))

    def log_beta(self) -> Array:
        """log B(a, b) + ½·log(a + b), less a constant."""
        total = (self.a - 0.5) * self.log_mean + (self.b - 0.5) * self.log_rest
        return total + _remainder(self.a) + _remainder(self.b) - _remainder(self.strength)

    def slopes(self) -> tuple[Array, Array]:
        """Of log B(a, b), in a and in b."""
        shared = _digamma_excess(self.strength)
        return self.log_mean + _digamma_excess(self.a) - shared, self.log_rest + _digamma_excess(
            self.b
        ) - shared


def _remainder(x: Array) -> Array:
    """Of Stirling's series: good to 0.001 from ½ on, and to 0.01 at the least shape."""
    return (1 / 12) / (x + 0.036 / (x + 0.38))


def _digamma_excess(x: Array) -> Array:
    """ψ(x) − log x, as that remainder has it."""
    inner = 1 / (x + 0.38)
    return (0.003 * inner**2 - 1 / 12) / (x + 0.036 * inner) ** 2 - 0.5 / x


def _log_marginal(before: Betas, after: Betas) -> Array:
    return after.log_beta() - before.log_beta() - 0.5 * np.log(after.strength / before.strength)


@dataclass(frozen=True)
class RateLikelihood:
    """The beta-binomial likelihood. RateLikelihood need not be whole."""

    successes: Array
    trials: Array

    @property
    def outlier_log_likelihood(self) -> Array:
        """The log-likelihood under Jeffreys' prior, to within 0.3."""
        y, n = self.successes, self.trials
        return y * np.log(y + 0.5) + (n - y) * np.log(n - y + 0.5) - (n + 0.5) * np.log(n + 1)

    def __call__(self, location: Array, log_spread: Array) -> Components:
        before = Betas.of(location, log_spread)
        after, (a, b) = before.after(self.successes, self.trials - self.successes), before[:2]
        by_a, by_b = (
            shape * (new - old)
            for shape, new, old in zip((a, b), after.slopes(), before.slopes(), strict=True)
        )
        return Components(
            _log_marginal(before, after), (a * by_a - b * by_b) / before.strength, -2 * (by_a + by_b)
        )

    def posterior(self, prior: Components) -> "RatePosterior":
        before, failures = Betas.of(prior.location, prior.log_spread), self.trials - self.successes
        after = before.after(self.successes, failures)
        weights, log_evidence = shares(
            prior.log_weight + np.vstack([_log_marginal(before, after), self.outlier_log_likelihood])
        )
        a, b = np.vstack([after.a, self.successes + 0.5]), np.vstack([after.b, failures + 0.5])
        return RatePosterior(self, weights, a, b, log_evidence)


@dataclass(frozen=True)
class RatePosterior:
    counts: RateLikelihood
    weights: Array
    a: Array
    b: Array
    log_evidence: Array  # the log-likelihood, under the prior's weights as they were given

    @cached_property
    def _inverse(self) -> Array:
        return 1 / (self.a + self.b)

    @cached_property
    def mean(self) -> Array:
        return (self.weights * self.a * self._inverse).sum(axis=0)

    @cached_property
    def variance(self) -> Array:
        means = self.a * self._inverse
        within = means * (1 - means) / (self.a + self.b + 1)
        return (self.weights * (within + (means - self.mean) ** 2)).sum(axis=0)

    @property
    def own(self) -> Array:
        """The share of the mean that comes from the unit's counts."""
        return (self.weights * self._inverse).sum(axis=0) * self.counts.trials

    @property
    def slope(self) -> Array:
        """The mean's slope in the raw rate, which takes the place of a linear rule's weight in SURE.

        It averages the steps to one success fewer and to one more, and neither needs a gamma function.
        """
        a, b, y, n = self.a, self.b, self.counts.successes, self.counts.trials
        fewer = self.weights * b / (a - np.minimum(y, 1))
        more = self.weights * a / (b - np.minimum(n - y, 1))
        below, above = (
            (weights * (a + step) * self._inverse).sum(axis=0) / weights.sum(axis=0)
            for weights, step in ((fewer, -1), (more, 1))
        )
        return n * ((1 - self.mean) * (self.mean - below) + self.mean * (above - self.mean))

    def interval(self, level: float) -> tuple[Array, Array]:
        return central_interval(self.a, self.b, self.weights, (1 - level) / 2)

    def chance_above(self, threshold: Array | float) -> Array:
        rate = np.broadcast_to(np.clip(threshold, 0.0, 1.0), self.a.shape)
        scores = NormalScores.of(self.a, self.b, cube_root_of_odds(self.a, self.b))
        above = ndtr(-scores.score(np.cbrt(divide(rate, 1 - rate, 1e100))))
        exact = (np.minimum(self.a, self.b) < EXACT_BELOW) & (self.weights > 1e-6)
        above[exact] = 1 - betainc(self.a[exact], self.b[exact], rate[exact])
        return (self.weights * above).sum(axis=0).clip(0, 1)

    def chances(self, threshold: Array | float) -> Array:
        """Of lying above the threshold, and below it."""
        above = self.chance_above(threshold)
        return np.stack([above, 1 - above])

    def draw(self, random: np.random.Generator) -> Array:
        units = np.arange(len(self.mean))
        component = (self.weights.cumsum(axis=0)[:-1] < random.random(len(units))).sum(axis=0)
        return random.beta(self.a[component, units], self.b[component, units])


@dataclass(frozen=True)
class EffectLikelihood:
    """The likelihood of an effect: a difference over u(1 − u) at the base rate u, so nearly of log odds.

    Given both arms' successes together, the first arm's share of them is a rate like any other, and
    exactly so where successes are rare. Where failures are the rarer, they take the successes' place.
    """

    successes: Array  # the first arm's, and
    trials: Array  # both arms': scaled so that a binomial has the hypergeometric's variance
    even: Array  # the share without an effect, which is the share of the trials
    factor: Array  # the slope of the share's logit in the effect
    bernoulli: Array  # p(1 − p) of both arms together

    @classmethod
    def of(cls, rows: Batch) -> "EffectLikelihood":
        trials = rows.trials.sum(axis=0)
        flipped = 2 * rows.successes.sum(axis=0) > trials
        rarer = np.where(flipped, rows.trials - rows.successes, rows.successes) * (rows.size > 0)
        both = rarer.sum(axis=0)
        rate, scale = divide(both, trials), divide(trials - 1, trials - both)
        even = np.where(rows.size > 0, divide(rows.trials[0], trials), 0.5)
        return cls(
            rarer[0] * scale, both * scale, even, np.where(flipped, rate - 1, 1 - rate), rate * (1 - rate)
        )

    @property
    def information(self) -> Array:
        return self.trials * self.even * (1 - self.even) * self.factor**2

    @property
    def outlier_log_likelihood(self) -> Array:
        return RateLikelihood(self.successes, self.trials).outlier_log_likelihood

    def at_points(self, effects: Array) -> Array:
        """The log-likelihood of each of these effects, with one row for each."""
        log_odds = logit(self.even) + self.factor * effects[:, None]
        return self.successes * log_odds - self.trials * np.log1p(np.exp(log_odds))

    def effect_of(self, share: Array) -> Array:
        return (share - self.even) / (self.even * (1 - self.even) * self.factor)

    def __call__(self, location: Array, log_spread: Array) -> Components:
        fit, by_location, by_spread = RateLikelihood(self.successes, self.trials)(
            *self._of_share(location, log_spread)
        )
        return Components(fit, by_location * self.factor, by_spread)

    def posterior(self, prior: Components, base: RatePosterior) -> "DifferencePosterior":
        of_share = Components(prior.log_weight, *self._of_share(prior.location, prior.log_spread))
        variance = base.variance
        scale = np.maximum(base.mean * (1 - base.mean) - variance, 1e-100)
        share = RateLikelihood(self.successes, self.trials).posterior(of_share)
        scale_variance = variance * ((1 - 2 * base.mean) ** 2 + variance) / scale**2
        return DifferencePosterior(self, share, base, scale, scale_variance)

    def _of_share(self, location: Array, log_spread: Array) -> tuple[Array, Array]:
        return logit(self.even) + self.factor * location, log_spread + np.log(np.abs(self.factor))


class Points(NamedTuple):
    """Effects that have a chance of their own."""

    effects: Array
    chances: Array  # by effect and unit


@dataclass(frozen=True)
class DifferencePosterior:
    """The difference is the effect times u(1 − u), whose own variance is added to the effect's."""

    effects: EffectLikelihood
    share: RatePosterior
    base: RatePosterior  # of u
    scale: Array  # the mean of u(1 − u)
    scale_variance: Array  # its variance, over the square of that mean
    points: Points | None = None  # only `chances` allows for them

    @cached_property
    def _effect(self) -> Array:
        return self.effects.effect_of(self.share.mean)

    @property
    def _variance(self) -> Array:
        return self.effects.effect_of(self.effects.even + np.sqrt(self.share.variance)) ** 2

    @property
    def mean(self) -> Array:
        return (self.scale * self._effect).clip(-1, 1)

    @property
    def variance(self) -> Array:
        return self.scale**2 * (self._variance + self.scale_variance * (self._variance + self._effect**2))

    @property
    def own(self) -> Array:
        return self.share.own

    @property
    def slope(self) -> Array:
        return self.share.slope * divide(self.scale, self.effects.bernoulli)

    def interval(self, level: float) -> tuple[Array, Array]:
        below, above = self.scale * self._reaches(level, self.scale_variance)
        return (self.mean - below).clip(-1, 1), (self.mean + above).clip(-1, 1)

    def lift(self, difference: Array) -> Array:
        """The first arm's rate over the second's, less one, where they differ by this much."""
        relative = difference / self.scale * (1 - self.base.mean)  # to u
        return np.maximum(relative / np.maximum(1 - self.effects.even * relative, 1 / MAX_LIFT), -1.0)

    def lift_interval(self, level: float) -> tuple[Array, Array]:
        """A lift is nearly the effect times 1 − u, so an uncertain rare base rate hardly widens it."""
        below, above = self._reaches(level, self.base.variance / np.maximum(1 - self.base.mean, 1e-15) ** 2)
        return self.lift(self.scale * (self._effect - below)), self.lift(self.scale * (self._effect + above))

    def _reaches(self, level: float, relative_variance: Array) -> Array:
        """How far below and above its mean the effect may lie, when multiplied by an uncertain factor."""
        reaches = np.sort(self.effects.effect_of(np.array(self.share.interval(level))), axis=0) - self._effect
        # A product has long tails, where the units with high base rates lie, so its variance counts double.
        added = 2 * relative_variance * (ndtri((1 - level) / 2) ** 2 * self._effect**2 + 2 * reaches**2)
        return np.sqrt(reaches**2 + added)

    def chances(self, threshold: Array | float) -> Array:
        """Of lying above the threshold, and below it."""
        above = self.chance_above(threshold)
        if self.points is None:
            return np.stack([above, 1 - above])
        (effects, chances), needed = self.points, threshold / self.scale
        of_points = [(chances * side(effects[:, None], needed)).sum(axis=0) for side in (np.greater, np.less)]
        return (of_points + (1 - chances.sum(axis=0)) * np.stack([above, 1 - above])).clip(0, 1)

    def chance_above(self, threshold: Array | float) -> Array:
        needed, (_, _, even, factor, _) = threshold / self.scale, vars(self.effects).values()
        attenuation = np.sqrt(divide(self._variance, self._variance + needed**2 * self.scale_variance, 1.0))
        effect = self._effect + (needed - self._effect) * attenuation
        above = self.share.chance_above(even + even * (1 - even) * factor * effect)
        return np.where(factor > 0, above, 1 - above)

    def draw(self, random: np.random.Generator) -> Array:
        return (self.scale * self.effects.effect_of(self.share.draw(random))).clip(-1, 1)


Posterior = RatePosterior | DifferencePosterior
