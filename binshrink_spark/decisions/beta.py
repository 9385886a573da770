"""Beta posteriors: one with given moments, and fast approximate quantiles of a mixture of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from binshrink_spark.base.arrays import Array, divide

CONCENTRATIONS = 1e-2, 1e18  # the least and greatest α + β, so that the shapes can always be sampled from
NEWTON_STEPS = 2
NEGLIGIBLE = 0.02  # a component's weight, as a share of the tail


def matching_beta(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The shapes α and β of the beta distribution with this mean and variance."""
    concentration = np.clip(divide(mean * (1 - mean), variance, np.inf) - 1, *CONCENTRATIONS)
    return mean * concentration, (1 - mean) * concentration


class NormalScores(NamedTuple):
    """Betas, under which (slope·t − centre)/√(variance + growth·t²) is nearly standard normal.

    Here t is the cube root of the odds. The approximation is Paulson's, from that of Wilson and Hilferty.
    """

    slope: Array
    centre: Array
    variance: Array
    growth: Array

    @classmethod
    def of(cls, a: Array, b: Array, root_odds: Array) -> "NormalScores":
        of_a, of_b = 1 / (9 * a), 1 / (9 * b)
        return cls(1 - of_b, (1 - of_a) * root_odds, of_a * root_odds**2, of_b)

    def score(self, t: Array) -> Array:
        return (self.slope * t - self.centre) / np.sqrt(self.variance + self.growth * (t * t))

    def at(self, t: Array) -> tuple[Array, Array]:
        """The normal scores, and their slopes in t."""
        inverse = 1 / (self.variance + self.growth * (t * t))
        scale = np.sqrt(inverse)
        steepness = (self.slope * self.variance + self.centre * self.growth * t) * inverse * scale
        return (self.slope * t - self.centre) * scale, steepness

    def inverse(self, z: Array | float) -> Array:
        """The t with the score z, as a step from the median."""
        slope, centre, variance, growth = self
        median = centre / slope
        tilt, square = z * growth * median, variance + growth * median**2
        root = np.sqrt(np.maximum(tilt**2 + (slope**2 - z * z * growth) * square, 0.0))
        return median + z * square / np.maximum(root - tilt, 1e-60)


def cube_root_of_odds(a: Array, b: Array) -> Array:
    return np.exp(np.log(a / b) / 3)


def central_interval(a: Array, b: Array, weights: Array, tail: float) -> tuple[Array, Array]:
    """The rates with `tail` of the mixture beyond each. The last component is left out where negligible."""
    if len(weights) == 1:
        ends = _ends(a, b, weights, tail)
    else:
        matters = weights[-1] > NEGLIGIBLE * tail
        ends = _ends(a[:-1], b[:-1], weights[:-1] + matters, tail)
        if len(units := np.flatnonzero(matters)):
            ends[:, units] = _ends(a[:, units], b[:, units], weights[:, units], tail)
    low, high = ends * ends * ends
    return low / (1 + low), 1 / (1 + high)


def _ends(a: Array, b: Array, weights: Array, tail: float) -> Array:
    """The lower quantile of t, and that of 1/t."""
    root_odds = cube_root_of_odds(a, b)
    sides = NormalScores.of(a, b, root_odds), NormalScores.of(b, a, 1 / root_odds)
    if len(weights) == 1:
        return np.vstack([side.inverse(ndtri(tail)) for side in sides]).clip(0, 1e30)
    # The quantile lies below the first point at which one component alone fills the tail.
    share, too_light = tail / np.maximum(weights, tail / 0.99), 1e100 * (weights < min(tail, 0.2))
    z = np.copysign(np.sqrt(-np.pi / 2 * np.log(4 * share * (1 - share))), share - 0.5)  # Pólya's
    starts = (np.maximum((side.inverse(z) + too_light).min(axis=0), 0.0) for side in sides)
    return np.minimum([_solved(*pair, weights, tail) for pair in zip(sides, starts, strict=True)], 1e30)


def _solved(scores: NormalScores, most: Array, weights: Array, tail: float) -> Array:
    t = most
    for _ in range(NEWTON_STEPS):
        z, steepness = scores.at(t)
        square = z.clip(-7, 7, out=z) ** 2
        # Page's approximation of the normal distribution function, good to 0.0002.
        each = 1 / (1 + np.exp(z * (-1.5976 - 0.070566 * square)))
        part = weights * each
        below = part.sum(axis=0) + 1e-100
        density = (part * (1 - each) * steepness * (1.5976 + 0.2117 * square)).sum(axis=0)
        t = np.clip(t - below * np.log(below / tail) / np.maximum(density, 1e-100), 0.0, most)
    return t
