"""The bootstrap of λ, its confidence region, and tests of a status quo (Section 3.2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.rates.linear.rule import Risk, Terms

BUCKETS = 4096
REPLICATES_AT_ONCE = 250


def bucket_of(hashes: Array, units: int) -> Array:
    # The low bits chose the fold.
    return hashes if units <= BUCKETS else (hashes >> 32) & (BUCKETS - 1)


def replicate(buckets: Array, replicates: int, seed: int, map: Callable[..., Iterable[Array]] = map) -> Array:
    """Summed terms under Poisson(1) weights on the buckets. Replicates that drew no unit are left out.

    Each block of replicates has a random stream of its own, so `map` may share them out in any way.
    """
    starts = range(0, replicates, REPLICATES_AT_ONCE)
    sums = np.concatenate(list(map(partial(_block, buckets, replicates, seed), starts)))
    return sums[Terms.of(sums).units > 0]


def _block(buckets: Array, replicates: int, seed: int, start: int) -> Array:
    shape = min(REPLICATES_AT_ONCE, replicates - start), len(buckets)
    return np.random.default_rng([seed, start]).poisson(1.0, shape) @ buckets


@dataclass(frozen=True)
class Region:
    """The feasible λ whose statistic, xᵀMx + 2·slopeᵀx at x = λ − λ̂, is within the bound."""

    kind: Literal["ellipse", "constrained"]
    level: float
    centre: Array
    matrix: Array
    slope: Array
    bound: float
    replicated: Array  # the statistic's bootstrap values, for the constrained region

    @classmethod
    def of(cls, risk: Risk, replicates: Risk, level: float) -> "Region":
        ellipse = _ellipse(risk, replicates, level)
        if ellipse is not None and ellipse.extent()[0][0] > 0 and ellipse.extent()[0][1] < 1:
            return ellipse
        return _constrained(risk, replicates, level)

    def statistic(self, point: tuple[float, float]) -> float:
        x = np.array(point) - self.centre
        return max(float(x @ self.matrix @ x + 2 * self.slope @ x), 0.0)

    def contains(self, point: tuple[float, float]) -> bool:
        return self.statistic(point) <= self.bound

    def p_value(self, point: tuple[float, float]) -> float:
        if self.kind == "constrained":
            return float((1 + (self.replicated >= self.statistic(point)).sum()) / (1 + len(self.replicated)))
        from scipy.special import chdtrc

        return float(chdtrc(1 + self.has_second, self.statistic(point)))

    @property
    def has_second(self) -> bool:
        """Whether λ₂ is free. Without a prediction it has no effect, and is held at 0."""
        return bool(self.matrix[1, 1] > 0)

    def outline(self, points: int = 2001) -> tuple[Array, Array, Array]:
        """Values of λ₁ across the region, with the least and greatest λ₂ at each."""
        (m11, m12), (_, m22) = self.matrix
        tilt = divide(m12, m22)
        curvature, slope, bound = max(m11 - tilt * m12, 0.0), self.slope[0], max(self.bound, 1e-200)
        if np.isinf(bound):
            reach = np.full(points, np.inf if self.has_second else 0.0)
            return np.linspace(0, 1, points), -reach, reach
        root = np.sqrt(slope**2 + curvature * bound)
        ends = [self.centre[0] + side * divide(bound, root + side * slope, np.inf) for side in (-1, 1)]
        first = np.linspace(max(ends[0], 0.0), min(ends[1], 1.0), points)
        x = first - self.centre[0]
        reach = np.sqrt(divide(np.maximum(bound - curvature * x**2 - 2 * slope * x, 0.0), m22))
        middle = self.centre[1] - tilt * x
        return first, middle - reach, middle + reach

    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        first, low, high = self.outline()
        return (float(first[0]), float(first[-1])), (float(low.min()) + 0.0, float(high.max()))


class Inference(NamedTuple):
    risk: Risk
    region: Region
    buckets: int  # the independent draws behind the region

    @classmethod
    def of(cls, buckets: Array, replicates: Risk, level: float) -> "Inference":
        risk = Risk.of(buckets.sum(axis=0))
        return cls(risk, Region.of(risk, replicates, level), int(np.count_nonzero(Terms.of(buckets).units)))


def _ellipse(risk: Risk, replicates: Risk, level: float) -> Region | None:
    """(25): the λ with (λ − λ̂)ᵀV⁻¹(λ − λ̂) within a χ² quantile, where V is the replicates' covariance."""
    from scipy.special import chdtri

    free = 2 if risk.a22 > 0 else 1
    draws = replicates.minimum(constrained=False)[:free]
    if draws.shape[1] <= free:
        return None
    covariance = np.atleast_2d(np.cov(draws))
    if np.linalg.det(covariance) <= 1e-12 * np.prod(np.diag(covariance)):
        return None
    matrix = np.pad(np.linalg.inv(covariance), (0, 2 - free))
    centre = risk.minimum(constrained=False)
    return Region("ellipse", level, centre, matrix, np.zeros(2), float(chdtri(free, 1 - level)), np.zeros(0))


def _constrained(risk: Risk, replicates: Risk, level: float) -> Region:
    """The feasible λ whose SURE exceeds the least by at most a bootstrap quantile of uᵀA⁻¹u.

    Here u is a replicate's error in half the gradient at λ̂. This takes the place of (26) to (28), which
    follow Li (2024). It is a reconstruction of their idea, checked by simulation.
    """
    centre = risk.minimum()
    slope = risk.half_gradient(*centre)
    errors = replicates.half_gradient(*centre) - slope[:, None]
    scale = divide(1.0, np.sqrt(np.diag(risk.matrix)))
    inverse = np.linalg.pinv(risk.matrix * np.outer(scale, scale), 1e-12) * np.outer(scale, scale)
    replicated = np.sort(np.einsum("ib,ij,jb->b", errors, inverse, errors))[::-1]
    # The bound is the order statistic at which the p-value falls below 1 − level, so the two agree.
    needed = int(np.argmax(np.arange(1, len(replicated) + 2) / (len(replicated) + 1) >= 1 - level))
    bound = float(replicated[needed - 1]) if needed else np.inf
    return Region("constrained", level, centre, risk.matrix, slope, bound, replicated)
