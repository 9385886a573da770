"""Jiafeng Chen's CLOSE: θ = m(σ) + s(σ)·τ, where τ is normal or has a prior of any shape."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.validation.baselines.grid_prior import GridPrior
from binshrink_spark.validation.baselines.xie import towards

FEWEST_NOISE_LEVELS = 20  # distinct σ in every window of the smoother, and so in the table
KNOTS = 100
EPANECHNIKOV = 15 ** (1 / 5)  # the kernel's factor in the best bandwidth
REACH, INNER_POINTS, OUTER_POINTS = 6.0, 400, 25
ROUNDING = 0.1  # of the noise, which adds a twelfth of a percent to its variance


@dataclass(frozen=True)
class Smoother:
    """Local linear regression on σ, evaluated at the knots."""

    sigma: Array  # sorted
    knots: Array
    widths: Array

    @classmethod
    def of(cls, sigma: Array, x: Array) -> "Smoother":
        shares = np.linspace(0, 1, KNOTS)
        knots = np.unique(np.r_[np.quantile(sigma, shares), sigma[0] + shares * np.ptp(sigma)])
        levels, last = np.unique(sigma), FEWEST_NOISE_LEVELS - 1
        nearest = [np.partition(np.abs(levels - knot), last)[last] for knot in knots]
        return cls(sigma, knots, np.maximum(nearest, bandwidth(sigma, x)))

    def __call__(self, values: Array) -> Array:
        return np.array([weights @ values[window] for window, weights in self._weights()])

    def effective_size(self) -> float:
        sizes = [1 / (weights @ weights) for _, weights in self._weights()]
        return float(np.interp(self.sigma, self.knots, sizes).mean())

    def _weights(self) -> Iterator[tuple[slice, Array]]:
        for knot, width in zip(self.knots, self.widths, strict=True):
            window = slice(*np.searchsorted(self.sigma, [knot - width, knot + width]))
            offset = (self.sigma[window] - knot) / width
            kernel = np.maximum(1 - offset**2, 0.0)
            kernel /= kernel.sum()
            mean = kernel @ offset
            yield window, kernel * (1 - (offset - mean) * divide(mean, kernel @ (offset - mean) ** 2))


def bandwidth(sigma: Array, x: Array) -> float:
    """Fan and Gijbels' plug-in rule, with the noise and curvature of a quartic fit."""
    pilot, _ = np.polynomial.Polynomial.fit(sigma, x, 4, full=True)
    noise, curvature = np.mean((x - pilot(sigma)) ** 2), np.sum(pilot.deriv(2)(sigma) ** 2)
    span = np.ptp(sigma)
    return float(min(EPANECHNIKOV * divide(noise * span, curvature, np.inf) ** (1 / 5), span))


@dataclass(frozen=True)
class CloseGauss:
    knots: Array
    mean: Array  # m at each knot
    square: Array  # r, the mean of (x − m)²
    effective_size: float

    @classmethod
    def fit(cls, x: Array, variance: Array) -> "CloseGauss":
        order = np.argsort(variance, kind="stable")
        x, sigma = x[order], np.sqrt(variance[order])
        smooth = Smoother.of(sigma, x)
        mean = smooth(x)
        square = smooth((x - np.interp(sigma, smooth.knots, mean)) ** 2)
        # A local line can dip below zero at an edge.
        return cls(smooth.knots, mean, np.maximum(square, 0.0), smooth.effective_size())

    def moments(self, variance: Array) -> tuple[Array, Array]:
        """m and s²."""
        mean, square = (np.interp(np.sqrt(variance), self.knots, at) for at in (self.mean, self.square))
        return mean, np.maximum(square - variance, 2 * square / (self.effective_size + 2))

    def __call__(self, x: Array, variance: Array) -> Array:
        return towards(*self.moments(variance), x, variance)


@dataclass(frozen=True)
class CloseNpmle:
    """Where σ or s is zero, τ's prior has no effect, and the estimate is the normal one: x or m."""

    normal: CloseGauss
    prior: GridPrior | None

    @classmethod
    def fit(cls, normal: CloseGauss, x: Array, variance: Array) -> "CloseNpmle":
        _, z, noise = _standardised(x, variance, *normal.moments(variance))
        if not len(z):
            return cls(normal, None)
        low, high = (np.geomspace(REACH, np.max(side, initial=REACH), OUTER_POINTS) for side in (-z, z))
        grid = np.unique(np.r_[-low, np.linspace(-REACH, REACH, INNER_POINTS), high])
        # Rounded, many units share an outcome, and the fit is several times quicker.
        noise = np.exp(_rounded(np.log(noise), ROUNDING / 2))
        return cls(normal, GridPrior.fit(_log_likelihood, grid, _rounded(z, ROUNDING * noise), noise))

    def __call__(self, x: Array, variance: Array) -> Array:
        mean, spread = self.normal.moments(variance)
        estimate = towards(mean, spread, x, variance)
        noisy, z, noise = _standardised(x, variance, mean, spread)
        if self.prior:
            estimate[noisy] = mean[noisy] + np.sqrt(spread[noisy]) * self.prior.posterior_mean(z, noise)
        return estimate


def _standardised(x: Array, variance: Array, mean: Array, spread: Array) -> tuple[Array, Array, Array]:
    noisy = (variance > 0) & (spread > 0)
    scale = np.sqrt(spread[noisy])
    return noisy, (x - mean)[noisy] / scale, np.sqrt(variance[noisy]) / scale


def _rounded(values: Array, step: Array | float) -> Array:
    return np.round(values / step) * step


def _log_likelihood(z: Array, noise: Array, grid: Array) -> Array:
    """−(z − τ)²/2σ², less a constant for each outcome."""
    return (np.c_[z, np.ones_like(z)] / noise**2) @ np.stack([grid, -(grid**2) / 2])
