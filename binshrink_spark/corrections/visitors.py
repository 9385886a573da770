"""Repeat visitors: the intraclass correlation of a visitor's trials, and each unit's design effect."""

from collections.abc import Callable, Sequence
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
TEMPERING = "tempering"  # a name in `Batch.extra`
PLACEHOLDER_SHARE = 0.01  # an id is named if it has this share of all trials,
PLACEHOLDER_RATIO = 20  # and this many times the trials of the busiest real visitors
BOT_ODDS_RATIO = 5  # such an id is a bot if its odds of a success differ from the others' by this factor
PRIOR_OUTCOMES = 2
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
        extra = {name: values for name, values in rows.extra.items() if name != "visitors"}
        if self.tempers:
            extra[TEMPERING] = np.minimum(parts[0][0].tempering(self.correlation), np.maximum(trials, 1))
        return replace(rows, successes=successes.clip(0, trials), trials=trials, extra=extra)


def tempered(rows: Batch) -> Batch:
    """Effective counts as the likelihood takes them. SURE needs a design effect that ignores the outcome."""
    if (tempering := rows.extra.get(TEMPERING)) is None:
        return rows
    return replace(rows, successes=rows.successes / tempering, trials=rows.trials / tempering)


class BusyVisitor(NamedTuple):
    name: str
    share: float  # of all trials
    is_placeholder: bool  # or else a bot


def dominant_visitors(
    busiest: Sequence[tuple[str, float, float]], totals: Sequence[float]
) -> list[BusyVisitor]:
    """The ids with too many trials for one person. `busiest` has ids, successes and trials, in order.

    A share is implausible only beside the others': among ten visitors, a tenth is ordinary. An id that stands
    for many unknown people succeeds about as often as other people, and a bot does not.
    """
    counts = [trials for _, _, trials in busiest]
    # Several such ids may lead the list, so an id is compared with the middle of those behind it.
    dominant = [
        (name, y, n)
        for place, (name, y, n) in enumerate(busiest[:-1])
        if n
        >= max(PLACEHOLDER_SHARE * totals[1], FREQUENT, PLACEHOLDER_RATIO * np.median(counts[place + 1 :]))
    ]
    successes, trials = np.array(totals) - sum(np.array(found[1:]) for found in dominant)
    rate = (successes + 0.5) / (trials + 1)

    def is_like_people(y: float, n: float) -> bool:
        # A few outcomes at the others' rate keep a short run without any from looking like a bot's.
        added = PRIOR_OUTCOMES / min(rate, 1 - rate)
        odds = (y + added * rate) / (max(n - y, 0) + added * (1 - rate))
        return bool(1 / BOT_ODDS_RATIO < odds * (1 - rate) / rate < BOT_ODDS_RATIO)

    return [BusyVisitor(name, n / totals[1], is_like_people(y, n)) for name, y, n in dominant]


def placeholder_warnings(dominant: Sequence[BusyVisitor], column: str) -> list[str]:
    endings = {
        True: "That is treated as null, an unknown visitor, so each such trial counts by itself.",
        False: "Its rate is far from other visitors', so it is taken for a bot and counts as one visitor. If "
        "it stands for an unknown visitor, replace it with null or an empty cell.",
    }
    named = {
        kind: ", ".join(f"{name!r} ({share:.0%})" for name, share, its in dominant if its == kind)
        for kind in endings
    }
    return [
        f"In column {column!r} (--cluster), too many of the trials belong to {named[kind]} for one "
        f"visitor. {end}"
        for kind, end in endings.items()
        if named[kind]
    ]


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
    everyone = Stratum(rows.successes, rows.trials, sums.mm, sums.mmm, sums.yy, sums.ym)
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
