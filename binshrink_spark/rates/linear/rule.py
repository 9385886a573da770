"""Chen and Lei's estimator, Ȳ + λ₁(p − Ȳ) + λ₂(g − ḡ), and Stein's unbiased estimate of its risk (SURE).

A unit has y successes in n trials, the raw rate p = y/n and the cross-fitted prediction g.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed
from binshrink_spark.corrections.design_effect import DesignEffect
from binshrink_spark.learning.table import Batch, Totals, contrast, raw_variance
from binshrink_spark.rates.intervals import score_interval
from binshrink_spark.rates.rule import Rule


@dataclass(frozen=True)
class Centres:
    """The pooled rate Ȳ = Σy/Σn, the mean prediction ḡ = Σng/Σn, and Σn.

    Centring on these makes the estimates add up to Σy at every λ (reporting consistency, Proposition 2.2).
    Arrays have one row per arm and one column per segment. The last column is for the whole table.
    """

    segments: Mapping[Level, int]
    rate: Array
    prediction: Array | None
    trials: Array  # infinite where a unit's own share of Ȳ is neglected, as the paper does

    @classmethod
    def of(cls, totals: Totals, predicted: Keyed | None) -> "Centres":
        def means(sums: Array) -> Array:
            overall = divide(sums.sum(axis=1), totals.trials.sum(axis=1))[:, None]
            return (
                overall
                if totals.segments is None
                else np.hstack([divide(sums, totals.trials, overall), overall])
            )

        rate = means(totals.successes)
        trials = np.full(rate.shape, np.inf)
        if totals.segments is not None:
            trials[:, :-1] = np.maximum(totals.trials, 1)
        prediction = None if predicted is None else means(predicted.dense(len(totals.units)).T)
        return cls(totals.positions, rate, prediction, trials)

    def at(self, rows: Batch) -> "Centres":
        """A column for each of the rows, or one that serves them all."""
        if not self.segments:
            return self
        index = rows.segment_positions(self.segments)
        prediction = None if self.prediction is None else self.prediction[:, index]
        return Centres({}, self.rate[:, index], prediction, self.trials[:, index])

    def effective(self, rows: Batch, design_effect: DesignEffect) -> tuple[Batch, "Centres"]:
        """The rows with their effective counts, and their centres. A unit's share of Σn does not change."""
        centres = self.at(rows)
        if not design_effect.applies:
            return rows, centres
        effective = design_effect.effective(rows)
        return effective, replace(centres, trials=centres.trials * divide(effective.trials, rows.trials, 1.0))


def predicted_successes(rows: Batch, totals: Totals) -> Keyed:
    """Σng by segment."""
    assert rows.prediction is not None
    index = rows.segment_positions(totals.positions) if totals.segments else np.zeros(len(rows), np.intp)
    rough, trials = (Keyed.of(index, terms) for terms in (rows.trials * rows.prediction, rows.trials))
    # A long sum drifts, and a constant prediction would seem to differ from its mean. A second corrects it.
    mean = divide(rough.values, trials.values)
    rest = Keyed.of(index, rows.trials * (rows.prediction - mean.T[:, np.searchsorted(rough.keys, index)]))
    return Keyed(rough.keys, mean * trials.values + rest.values)


class Terms(NamedTuple):
    """A unit's terms in SURE, or their sums, with d = p − Ȳ and e = g − ḡ. Each arm's n, nd and ne follow.

    Centring before squaring keeps the digits of rates near 0 or 1.
    """

    units: Array
    d: Array
    e: Array
    dd: Array
    de: Array
    ee: Array
    raw: Array
    noise: Array

    @classmethod
    def of(cls, sums: Array) -> "Terms":
        return cls(*np.moveaxis(sums, -1, 0)[:NAMED_TERMS])


NAMED_TERMS = len(Terms._fields)


def prediction_gaps(rows: Batch, centres: Centres) -> Array:
    """g − ḡ by arm, for centres that are those of the rows."""
    if centres.prediction is None or rows.prediction is None:
        return np.zeros(rows.trials.shape)
    gaps = rows.prediction - centres.prediction
    # What is left of a constant prediction is rounding, which λ₂ must not fit.
    gaps[np.abs(gaps) <= 1e-13 * centres.prediction] = 0.0
    return gaps


def sure_terms(rows: Batch, centres: Centres) -> list[Array]:
    """Each unit's terms in the approximate SURE, (21) and (22), as expanded in (48) and (53).

    For an estimate θ̂ with the weight w on p, they add up to (θ̂ − p)² + (2w − 1)·p(1 − p)/(n − 1).
    """
    centres = centres.at(rows)
    residuals, gaps = rows.rates - centres.rate, prediction_gaps(rows, centres)
    d, e = contrast(residuals) * rows.usable, contrast(gaps) * rows.usable
    noise = (rows.variances * (1 - rows.trials / centres.trials)).sum(axis=0)
    by_arm = [x for n, r, g in zip(rows.trials, residuals, gaps, strict=True) for x in (n, n * r, n * g)]
    return [*Terms(rows.usable, d, e, d * d, d * e, e * e, rows.variances.sum(axis=0), noise), *by_arm]


def with_centre_moved(terms: Keyed, shift: Array) -> Keyed:
    """Sums of `sure_terms`, had each arm's ḡ been greater by `shift`."""
    moved, old, step = terms.values.copy(), Terms.of(terms.values), contrast(shift)
    new = Terms.of(moved)
    new.e[:] -= step * old.units
    new.de[:] -= step * old.d
    new.ee[:] -= step * (old.e + new.e)
    moved[:, NAMED_TERMS + 2 :: 3] -= shift * moved[:, NAMED_TERMS::3]
    return Keyed(terms.keys, moved)


@dataclass(frozen=True)
class Risk:
    """SURE as a quadratic in λ (Proposition 3.1): raw + δᵀAδ + 2δ₁·noise, where δ = λ − (1, 0).

    Fields are numbers, or arrays with an entry for each replicate, band or segment.
    """

    a11: Array
    a12: Array
    a22: Array
    noise: Array
    raw: Array

    @classmethod
    def of(cls, sums: Array, recentre: bool = False) -> "Risk":
        """From summed terms, on the last axis. `recentre` moves Ȳ and ḡ to those of the sums themselves."""
        mean = Terms.of(divide(sums, Terms.of(sums).units[..., None], np.nan))
        d = e = 0.0
        if recentre:
            trials, residuals, gaps = (sums.T[NAMED_TERMS + i :: 3] for i in range(3))
            d, e = contrast(divide(residuals, trials)), contrast(divide(gaps, trials))
        de = mean.de - d * mean.e - e * mean.d + d * e
        return cls(
            mean.dd - 2 * d * mean.d + d * d, de, mean.ee - 2 * e * mean.e + e * e, mean.noise, mean.raw
        )

    def at(self, first: Array | float, second: Array | float) -> Array:
        shift = first - 1
        curved = self.a11 * shift**2 + 2 * self.a12 * shift * second + self.a22 * second**2
        return self.raw + curved + 2 * shift * self.noise

    @property
    def matrix(self) -> Array:
        return np.array([[self.a11, self.a12], [self.a12, self.a22]])

    def half_gradient(self, first: float, second: float) -> Array:
        shift = first - 1
        return np.array(
            [self.a11 * shift + self.a12 * second + self.noise, self.a12 * shift + self.a22 * second]
        )

    def minimum(self, constrained: bool = True) -> Array:
        """The λ with the least SURE: (23) and (24), or with `constrained` the best with 0 ≤ λ₁ ≤ 1."""
        slope = divide(self.a12, self.a22)
        unexplained = self.a11 - slope * self.a12
        # When nothing is left unexplained, the risk falls without end as λ₁ does; 0 stands for that.
        first = 1 - divide(self.noise, unexplained * (unexplained > 1e-12 * self.a11), 1.0)
        if constrained:
            first = np.clip(first, 0.0, 1.0)
        return np.array([first, slope * (1 - first) + 0.0])


@dataclass(frozen=True)
class LinearRule(Rule):
    """The estimator (16). With two arms it is the difference of (17) and (18), which share one λ."""

    centres: Centres
    lambda_: tuple[float, float]
    level: float
    design_effect: DesignEffect = field(default_factory=DesignEffect)
    method: ClassVar[str] = "linear"

    def apply(self, rows: Batch) -> dict[str, Array]:
        rows, centres = self.centres.effective(rows, self.design_effect)
        columns = self.columns(rows.successes, rows.trials, rows.prediction, centres, divide)
        return columns | {"sure": np.where(rows.usable, columns["sure"], np.nan)}

    def columns(
        self, successes: Any, trials: Any, prediction: Any, centres: Any, divide: Callable[..., Any]
    ) -> dict[str, Any]:
        """The output's columns. Arguments are by arm, and may be numpy arrays or Spark columns."""
        first, second = self.lambda_
        rates, estimates, weights, corrections = [], [], [], []
        for arm, (y, n) in enumerate(zip(successes, trials, strict=True)):
            centre = centres.rate[arm]
            estimate = centre + first * divide(y - n * centre, n, 0.0)
            if centres.prediction is not None:
                estimate = estimate + second * (prediction[arm] - centres.prediction[arm])
            weight = first + (1 - first) * (n / centres.trials[arm])
            rates.append(divide(y, n, np.nan))
            estimates.append(estimate)
            weights.append(weight * divide(n, n, 0.0))
            corrections.append((2 * weight - 1) * raw_variance(y, n, divide))
        error = contrast(estimates) - contrast(rates)
        columns = {"raw_rate": contrast(rates), "estimate": contrast(estimates)}
        columns["lower"], columns["upper"] = score_interval(successes, trials, self.level, divide)
        if prediction is not None:
            columns["prediction"] = contrast(prediction)
        columns |= {"weight": sum(weights) / len(weights), "sure": error * error + sum(corrections)}
        if len(estimates) == 2:
            columns["estimate_first"], columns["estimate_second"] = estimates
        return columns

    def added_columns(self) -> list[str]:
        return ["estimate_first", "estimate_second"] * (len(self.centres.rate) - 1)

    def for_new_data(self, tie_weights: Array | None = None) -> "LinearRule":
        return replace(self, centres=replace(self.centres, trials=np.full(self.centres.trials.shape, np.inf)))
