"""Repeat visitors: the intraclass correlation of a visitor's trials, and each unit's design effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.sums import sum_by
from binshrink_spark.learning.table import Batch

FREQUENT = 50  # a visitor with more trials in one unit may be a bot
APART_RATIO = 1.5  # such visitors are weighed apart if their correlation is this many times the others'
INFORMATIVE_TRIALS = 30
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


def visitor_terms(y: Any, m: Any, known: Any, where: Callable[..., Any] = np.where) -> VisitorSums:
    """One visitor's terms, from arrays or Spark columns of doubles.

    Where the visitor is not `known`, each of the m trials is a visitor of its own.
    """
    each_m, each_y = where(known, m, 1.0), where(known, y, 1.0)
    frequent_y, frequent_m = (where(each_m > FREQUENT, count, 0.0) for count in (y, m))
    return VisitorSums(
        *(m * each_m, m * each_m * each_m, y * each_y, y * each_m),
        *(frequent_y, frequent_m, frequent_m * m, frequent_m * m * m, frequent_y * y, frequent_y * m),
    )


def visitor_sums(successes: Array, trials: Array, unit: Array, visitor: Array, known: Array) -> Array:
    """`Batch.extra["visitors"]`, from rows in memory whose units and visitors are numbered from 0."""
    _, first, pair = np.unique(unit * (visitor.max() + 1) + visitor, return_index=True, return_inverse=True)
    y, m = (sum_by(pair, counts, len(first)).T for counts in (successes, trials))
    return np.array(
        [sum_by(unit[first], term, unit.max() + 1).T for term in visitor_terms(y, m, known[first])]
    )


@dataclass(frozen=True)
class VisitorModel:
    """The correlation of two trials of one visitor, by arm."""

    correlation: Array
    frequent_correlation: Array | None = None  # if frequent visitors are weighed apart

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
                return cls(correlation, of_frequent)
        return cls(_correlation(everyone, weights))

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
        extra = {name: values for name, values in rows.extra.items() if name != "visitors"}
        return replace(rows, successes=successes.clip(0, trials), trials=trials, extra=extra)


def discounted(visitors: VisitorModel | None, rows: Batch) -> Batch:
    return rows if visitors is None else visitors.discounted(rows)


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
        return 1 + correlation[:, None] * np.maximum(divide(self.mm, self.m) - 1, 0)

    def squares_about(self, rate: Array) -> Array:
        return self.yy - 2 * rate * self.ym + rate**2 * self.mm


def _strata(rows: Batch) -> tuple[Stratum, Stratum]:
    sums = VisitorSums(*rows.extra["visitors"])
    everyone = Stratum(rows.successes, rows.trials, sums.mm, sums.mmm, sums.yy, sums.ym)
    return everyone, Stratum._make(getattr(sums, f"frequent_{name}") for name in Stratum._fields)


def _correlation(sums: Stratum, weights: Array) -> Array:
    """From the squares S = Σ(y − mp)², whose mean is θ(1 − θ)(A + ρB).

    Comparing pairs within visitors with pairs across them would fail where busy visitors differ.
    """
    n, rate = np.maximum(sums.m, 2), divide(sums.y, sums.m)
    alone = n - sums.mm / n
    shared = (sums.mm - n) * (1 + sums.mm / n**2) - 2 * (sums.mmm - sums.mm) / n
    weights = weights * (sums.m**2 > sums.mm) / (1 + np.abs(shared) / PAIRS_OF_A_FULL_UNIT)
    squares, correlation = sums.squares_about(rate), np.zeros((len(n), 1))
    for _ in range(20):
        bernoulli = divide(rate * (1 - rate) * n, n - 1 - correlation * (sums.mm - n) / n)
        excess, possible = (
            (weights * x).sum(axis=1) for x in (squares - bernoulli * alone, bernoulli * shared)
        )
        correlation = divide(excess, possible).clip(0, 1)[:, None]
    return correlation[:, 0]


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
