"""Shrinks the experiment's effects r toward the observed effects o, as r + f·(o − r)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from binshrink_spark.base.arrays import Array, divide

Estimator = Literal[
    "kappa1+", "kappa1", "kappa2+", "kappa2", "uncorrected+", "delta1+", "delta1", "delta2+", "delta2"
]
DEFAULT_ESTIMATOR: Estimator = "kappa1+"
# Below this many strata, no condition for dominance can hold.
FEWEST_STRATA = 4
ROUNDING = 1e-9


@dataclass(frozen=True)
class Discrepancies:
    """The inputs of the estimators, with one entry per stratum."""

    gap: Array  # Δ, the observed effect minus the experiment's
    variance: Array  # s, of the experiment's effect
    share: Array  # d, which adds up to 1

    @property
    def experiment_risk(self) -> float:
        return float(self.share @ self.variance)

    @property
    def vanish(self) -> bool:
        """Whether the sources agree to rounding, so that the formulas would divide by noise."""
        return bool(np.sqrt(self.share @ self.gap**2) <= ROUNDING * np.sqrt(self.experiment_risk))


@dataclass(frozen=True)
class Shrinkage:
    factor: Array  # f, the weight on the observed effect
    risk: float  # the unbiased estimate of Σd·(estimate − truth)²
    dominates: bool | None = None  # None where the paper states no condition


def shrink(gaps: Discrepancies, estimator: Estimator) -> Shrinkage:
    dominates = _dominates(gaps, estimator)
    if gaps.experiment_risk == 0:
        return Shrinkage(np.zeros_like(gaps.gap), 0.0, dominates)
    if gaps.vanish:
        return Shrinkage(np.ones_like(gaps.gap), np.nan, dominates)
    factor, slope = _factor_and_slope(gaps, estimator)
    if estimator.endswith("+"):
        factor, slope = factor.clip(0, 1), np.where((factor > 0) & (factor < 1), slope, 0)
    return Shrinkage(factor, _risk(gaps, factor, slope), dominates)


def shrink_by(gaps: Discrepancies, factor: float) -> Shrinkage:
    """Shrink by a factor that was chosen without looking at the experiment's effects."""
    factors = np.full_like(gaps.gap, factor)
    return Shrinkage(factors, _risk(gaps, factors, np.zeros_like(factors)))


def _risk(gaps: Discrepancies, factor: Array, slope: Array) -> float:
    """Theorem 1. `slope` is ∂f/∂Δ within each stratum: the price of tuning f on the same data."""
    stein = 1 - 2 * (factor + slope * gaps.gap)
    return float(gaps.share @ (gaps.variance * stein + (factor * gaps.gap) ** 2))


def _factor_and_slope(gaps: Discrepancies, estimator: Estimator) -> tuple[Array, Array]:
    """Every estimator has f = c·(A/Q − 2P/Q²), where Q = ΣqΔ² and P = ΣpΔ²."""
    # f does not depend on the outcome's unit, and in this one the fourth powers stay in range.
    unit = np.sqrt(gaps.experiment_risk)
    gap = gaps.gap / unit
    c, a, q, p = _terms(estimator, gaps.variance / unit**2, gaps.share)
    spread, penalty = q @ gap**2, p @ gap**2
    if spread == 0:
        return np.zeros_like(gap), np.zeros_like(gap)
    factor = c * (a - 2 * penalty / spread) / spread
    slope = c * gap * (8 * q * penalty / spread - 2 * a * q - 4 * p) / spread**2
    return factor, slope / unit


def _terms(estimator: Estimator, s: Array, d: Array) -> tuple[Array, float, Array, Array]:
    """c, A, q and p. Green and Strawderman's estimators divide by s, so they skip strata where it is 0."""
    one, zero, precision = np.ones_like(s), np.zeros_like(s), divide(1, s)
    freedom = max(np.count_nonzero(s) - 2, 0)
    return {
        "uncorrected": (one, d @ s, d, zero),
        "kappa1": (one, d @ s, d, d**2 * s),
        "kappa2": (s, d @ s**2, d * s**2, d**2 * s**4),
        "delta1": (np.sign(s), freedom, precision, zero),
        "delta2": (precision, freedom, precision**2, zero),
    }[estimator.rstrip("+")]


def _dominates(gaps: Discrepancies, estimator: Estimator) -> bool | None:
    """Lemmas 2 and 3. For κ₂, both the printed condition and the one that its proof needs."""
    s, d = gaps.variance, gaps.share
    if estimator.startswith("delta"):
        return None
    parts = [(d * s) ** 2, d * s**2] if estimator.startswith("kappa2") else [d * s]
    return all(0 < FEWEST_STRATA * part.max() <= part.sum() * (1 + ROUNDING) for part in parts)
