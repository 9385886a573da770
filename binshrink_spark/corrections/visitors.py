"""Repeat visitors: the intraclass correlation of a visitor's trials, and each unit's design effect."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, when
from binshrink_spark.corrections.delays import DELAYED
from binshrink_spark.learning.table import Batch

FREQUENT = 50  # a visitor with more trials in one unit may be a bot
APART_RATIO = 1.5  # such visitors are weighed apart if their correlation is this many times the others'
INFORMATIVE_TRIALS = 30
TEMPERING = "tempering"  # a name in `Batch.extra`
PAIRS_OF_A_FULL_UNIT = 200  # beyond this many pairs within visitors, a unit gains little more weight


class VisitorSums(NamedTuple):
    """Sums over a unit's visitors, each with y successes in m trials."""

    mm: Any
    mmm: Any
    yy: Any
    ym: Any
    frequent_y: Any
    frequent_m: Any
    frequent_mm: Any
    frequent_mmm: Any
    frequent_yy: Any
    frequent_ym: Any


def visitor_terms(y: Expression, m: Expression, known: Expression) -> VisitorSums:
    """One visitor's terms, from doubles. Unless the visitor is `known`, each trial is one of its own."""
    each_m, each_y = when(known, m, 1.0), when(known, y, 1.0)
    frequent_y, frequent_m = (when(each_m > FREQUENT, count, 0.0) for count in (y, m))
    return VisitorSums(
        *(m * each_m, m * each_m * each_m, y * each_y, y * each_m),
        *(frequent_y, frequent_m, frequent_m * m, frequent_m * m * m, frequent_y * y, frequent_y * m),
    )


def design_effect(trials: Array, pairs: Array, correlation: Array) -> Array:
    """`pairs` are the ordered pairs of trials that share a visitor, among them each trial with itself."""
    return 1 + correlation * np.maximum(divide(pairs, trials) - 1, 0)


@dataclass(frozen=True)
class VisitorSummary:
    correlation: float  # of two trials of one visitor in one unit; for two arms, their mean
    design_effect: float
    effective_trials: float
    # By how many the estimates fall short of the total, because of bots.
    discounted_successes: float | None = None

    @property
    def metrics(self) -> dict[str, float]:
        return {f"visitors.{name}": value for name, value in vars(self).items() if value is not None}

    def sentence(self, trials: int) -> str:
        return (
            f"One visitor's trials have a correlation of {self.correlation:.2f}, so these {trials:,} "
            f"trials carry the information of {self.effective_trials:,.0f} independent ones "
            f"(a design effect of {self.design_effect:.2f})."
        )


@dataclass(frozen=True)
class VisitorModel:
    """The correlation of two trials of one visitor, by arm."""

    correlation: Array
    frequent_correlation: Array | None = None  # if frequent visitors are weighed apart
    tempers: bool = (
        False  # whether the posterior allows for each unit's own clustering; older models' does not
    )

    @classmethod
    def fit(cls, rows: Batch, weights: Array, apart: bool) -> "VisitorModel":
        """`apart` allows frequent visitors less weight in a unit's rate than their trials would give them."""
        everyone, frequent = _strata(rows)
        if ((everyone.mm > everyone.m).any(axis=1) & (everyone.mm >= everyone.m**2).all(axis=1)).any():
            raise InputError(
                "No unit has two visitors (in each arm), so a visitor's habits cannot be told from a "
                "unit's rate. Check --cluster. To keep related units in one fold, use --group."
            )
        others = everyone - frequent
        if apart and (2 * others.m.sum(axis=1) > frequent.m.sum(axis=1)).all():
            correlation = _correlation(others, weights)
            of_frequent = _frequent_correlation(others, frequent, weights, correlation)
            if (of_frequent > APART_RATIO * correlation).any():
                return cls(correlation, of_frequent, tempers=True)
        return cls(_correlation(everyone, weights), tempers=apart)

    def discounted(self, rows: Batch) -> Batch:
        """The rows with their effective counts: as many independent trials would be as informative."""
        if "visitors" not in rows.extra:
            return rows
        everyone, frequent = _strata(rows)
        parts = [(everyone, self.correlation)]
        if self.frequent_correlation is not None:
            parts = [(everyone - frequent, self.correlation), (frequent, self.frequent_correlation)]
        successes, trials = np.sum(
            [np.stack([part.y, part.m]) / part.design_effect(rho) for part, rho in parts], axis=0
        )
        if DELAYED in rows.extra:  # the visitors' sums are of the trials that were made
            trials -= (trials - successes) * divide(everyone.m - rows.trials, everyone.m - everyone.y).clip(
                0, 1
            )
        extra = {name: values for name, values in rows.extra.items() if name != "visitors"}
        if self.tempers:
            extra[TEMPERING] = np.minimum(parts[0][0].tempering(self.correlation), np.maximum(trials, 1))
        return replace(rows, successes=successes.clip(0, trials), trials=trials, extra=extra)


def tempered(rows: Batch) -> Batch:
    """Effective counts as the likelihood takes them. SURE needs a design effect that ignores the outcome."""
    if (tempering := rows.extra.get(TEMPERING)) is None:
        return rows
    return replace(rows, successes=rows.successes / tempering, trials=rows.trials / tempering)


class Stratum(NamedTuple):
    """The sums over some of each unit's visitors, with one row per arm."""

    y: Array
    m: Array
    mm: Array
    mmm: Array
    yy: Array
    ym: Array

    def __sub__(self, other: "Stratum") -> "Stratum":
        return Stratum._make(np.subtract(self, other))

    def design_effect(self, correlation: Array) -> Array:
        return design_effect(self.m, self.mm, correlation[:, None])

    def expected_squares(self, correlation: Array) -> tuple[Array, Array, Array]:
        """θ(1 − θ), A and B, where the squares S = Σ(y − mp)² have the mean θ(1 − θ)(A + ρB)."""
        n, rate = np.maximum(self.m, 2), divide(self.y, self.m)
        bernoulli = divide(rate * (1 - rate) * n, n - 1 - correlation[:, None] * (self.mm - n) / n)
        shared = (self.mm - n) * (1 + self.mm / n**2) - 2 * (self.mmm - self.mm) / n
        return bernoulli, n - self.mm / n, shared

    def tempering(self, correlation: Array) -> Array:
        """A further discount for a unit whose successes come from fewer visitors than usual.

        Clustered counts have a longer tail than binomial ones of the same variance. Without this, one keen
        visitor could lift a unit to the top. A unit's own squares are noisy, so they count for half on the
        log scale, and for less as the design effect nears 1.
        """
        bernoulli, alone, shared = self.expected_squares(correlation)
        expected = bernoulli * (alone + correlation[:, None] * shared) * (self.m**2 > self.mm)
        excess = np.maximum(divide(self.squares_about(divide(self.y, self.m)), expected), 1.0)
        return excess ** ((1 - 1 / self.design_effect(correlation)) / 2)

    def squares_about(self, rate: Array) -> Array:
        return self.yy - 2 * rate * self.ym + rate**2 * self.mm


def _strata(rows: Batch) -> tuple[Stratum, Stratum]:
    sums = VisitorSums(*rows.extra["visitors"])
    trials = rows.extra[DELAYED][0] if DELAYED in rows.extra else rows.trials
    everyone = Stratum(rows.successes, trials, sums.mm, sums.mmm, sums.yy, sums.ym)
    return everyone, Stratum._make(getattr(sums, f"frequent_{name}") for name in Stratum._fields)


def _correlation(sums: Stratum, weights: Array) -> Array:
    """By the method of moments, from how far visitors' successes lie from their unit's rate.

    Comparing pairs within visitors with pairs across them would fail where busy visitors differ.
    """
    squares, correlation = sums.squares_about(divide(sums.y, sums.m)), np.zeros(len(sums.m))
    pairs = np.abs(sums.expected_squares(correlation)[2])
    weights = weights * (sums.m**2 > sums.mm) / (1 + pairs / PAIRS_OF_A_FULL_UNIT)
    for _ in range(20):
        bernoulli, alone, shared = sums.expected_squares(correlation)
        excess, possible = (
            (weights * x).sum(axis=1) for x in (squares - bernoulli * alone, bernoulli * shared)
        )
        correlation = divide(excess, possible).clip(0, 1)
    return correlation


def _frequent_correlation(others: Stratum, frequent: Stratum, weights: Array, correlation: Array) -> Array:
    """From how far frequent visitors lie from the rate of the unit's others. Bots bring it to 1."""
    rate = divide(others.y, others.m)
    effective = others.m / others.design_effect(correlation)
    bernoulli = divide(rate * (1 - rate) * effective, effective - 1)
    excess = frequent.squares_about(rate) - bernoulli * (frequent.m + divide(frequent.mm, effective))
    weights = weights * (effective >= INFORMATIVE_TRIALS) * divide(frequent.m, frequent.mm) ** 2
    found = divide(
        (weights * excess).sum(axis=1), (weights * bernoulli * (frequent.mm - frequent.m)).sum(axis=1)
    )
    return found.clip(correlation, 1)
