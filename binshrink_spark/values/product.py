"""The posterior of the value per trial, which is a rate times a lognormal value per success.

The rate is taken as the gamma distribution that has its interval. The product's log is a shifted and scaled
log of a gamma with the same three cumulants, which is exact when either factor is certain.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaincc, gammaincinv, polygamma

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.values.model import ValuePosterior

COLUMNS = ("value", "value_lower", "value_upper")
MAX_CORRELATION = 0.9  # of the errors in the two factors
LOG_SHAPES = np.linspace(np.log(0.05), np.log(1e6), 1500)


class _LogGammas(NamedTuple):
    """Of the log of a gamma, at each of the LOG_SHAPES. The ends are in standard deviations from the mean."""

    lower: Array
    upper: Array
    width: Array  # of the interval
    skewness: Array


@cache
def _log_gammas(level: float) -> _LogGammas:
    shapes = np.exp(LOG_SHAPES)
    sd = np.sqrt(polygamma(1, shapes))
    lower, upper = (np.log(gammaincinv(shapes, (1 + side * level) / 2)) - digamma(shapes) for side in (-1, 1))
    return _LogGammas(lower / sd, upper / sd, upper - lower, polygamma(2, shapes) / sd**3)


@dataclass(frozen=True)
class ValuePerTrial:
    mean: Array
    variance: Array
    log_mean: Array
    log_sd: Array
    log_shape: Array
    level: float
    paying: Array | float  # the chance of being above 0, given which the three fields of the log hold

    @classmethod
    def of(
        cls, estimate: Array, lower: Array, upper: Array, level: float, per_success: ValuePosterior
    ) -> "ValuePerTrial":
        """From a rate with its interval at `level`."""
        table, log_upper, log_variance = _log_gammas(level), _log(upper), per_success.log_variance
        width = np.clip(log_upper - _log(lower), 1e-12, table.width[0])
        log_shape = np.interp(-width, -table.width, LOG_SHAPES)
        below, above, skewness = (np.interp(log_shape, LOG_SHAPES, x) for x in (*table[:2], table.skewness))
        rate_sd = width / (above - below)
        rate_noise = np.minimum(np.exp(-log_shape), rate_sd**2)  # its variance over its squared mean
        # The product is the rate to the power 1 + slope, times what is independent of the rate.
        most = np.minimum(MAX_CORRELATION * np.sqrt(log_variance) / rate_sd, MAX_CORRELATION)
        slope = np.clip(per_success.rate_slope, -most, most)
        mean = estimate * per_success.mean * np.exp(slope * rate_noise)
        # A negative slope narrows the interval. It is only an estimate, so it counts half.
        slope = np.maximum(slope, slope / 2)
        independent, of_rate = log_variance - (slope * rate_sd) ** 2, (1 + slope) * rate_sd
        log_sd, paying = np.sqrt(of_rate**2 + independent), per_success.paying
        return cls(
            paying * mean,
            paying * mean**2 * ((1 + (1 + slope) ** 2 * rate_noise) * np.exp(independent) - paying),
            log_upper - above * rate_sd + _log(per_success.mean) - log_variance / 2,
            log_sd,
            np.interp(skewness * (of_rate / log_sd) ** 3, table.skewness, LOG_SHAPES),
            level,
            paying,
        )

    def columns(self) -> dict[str, Array]:
        lower, upper = (
            np.exp(self.log_mean + self.log_sd * np.interp(self.log_shape, LOG_SHAPES, end)) * (self.mean > 0)
            for end in _log_gammas(self.level)[:2]
        )
        tail = (1 - self.level) / 2
        lower, upper = lower * (self.paying > 1 - tail), upper * (self.paying > tail)
        return dict(
            zip(COLUMNS, (self.mean, np.minimum(lower, self.mean), np.maximum(upper, self.mean)), strict=True)
        )

    def chances(self, threshold: Array | float) -> Array:
        """Of lying above the threshold, and below it."""
        shape, sds = np.exp(self.log_shape), divide(_log(threshold) - self.log_mean, self.log_sd)
        point = np.exp(np.minimum(digamma(shape) + sds * np.sqrt(polygamma(1, shape)), 100.0))
        above = np.where(self.mean > 0, self.paying * gammaincc(shape, point), 0.0)
        return np.where(np.isnan(threshold), np.nan, np.stack([above, 1 - above]))


def _log(values: Array | float) -> Array:
    return np.log(np.maximum(values, 1e-300))
