"""How the variance of a forecast's log odds grows from the first step to later ones."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.common.smoothing import LOSS_HALF_LIFE, OUTLIER
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.changepoints import JUMP_VARIANCE, concentration_of, log_likelihood

# The mean standard deviation of each of `sources`, before the data, as in the changepoint model's prior.
USUAL_SPREADS = np.full(3, 0.1)
JUMPING = 0.01  # the share of rates that may jump without widening all intervals
FEWEST_REVISIONS = 3


def sources(steps: Array, aging: Array) -> Array:
    """Of variance: a random walk, moves that pass, and wear that differs among the units."""
    return np.array([steps - 1, 1 - 1 / steps, aging**2])


@dataclass(frozen=True, eq=False)
class Errors:
    """Forecasts for later steps, with the variance of their first step, and what then happened."""

    rates: Array
    variances: Array
    successes: Array
    failures: Array
    weights: Array

    def _fit(self, variances: Array) -> tuple[Array, Array]:
        """The beta-binomial log likelihood, and its slope in the variance."""
        y, f, total = self.successes, self.failures, concentration_of(self.rates, variances)
        parts = (total * self.rates, y), (total * (1 - self.rates), f), (total, y + f)
        hit, miss, both = (shape * (digamma(shape + count) - digamma(shape)) for shape, count in parts)
        return log_likelihood(y, f, self.rates, variances), (both - hit - miss) / variances

    def amounts(self, sources: Array) -> Array:
        """The amount of each source, at the posterior's mode in the logs of their standard deviations.

        That mode is never zero, so a panel that is too small to show drift still allows for some.
        """

        def loss(log_spreads: Array) -> tuple[float, Array]:
            spreads = np.exp(log_spreads)
            variances = self.variances + spreads**2 @ sources
            (usual, usual_slope), (jump, jump_slope) = map(self._fit, (variances, variances + JUMP_VARIANCE))
            fits = np.logaddexp(usual + np.log1p(-JUMPING), jump + np.log(JUMPING))
            slopes = usual_slope + np.exp(jump + np.log(JUMPING) - fits) * (jump_slope - usual_slope)
            prior = log_spreads - spreads / USUAL_SPREADS  # exponential, for each standard deviation
            slope = 2 * spreads**2 * (sources @ (self.weights * slopes)) + 1 - spreads / USUAL_SPREADS
            return -(self.weights @ (fits - start) + prior.sum()), -slope

        start = self._fit(self.variances + JUMP_VARIANCE)[0]  # the optimiser's tolerance is relative
        found = minimize(loss, np.log(USUAL_SPREADS), jac=True, bounds=[(-8, 1)] * len(sources), tol=1e-8)
        return np.exp(2 * found.x)


def common_growth(calendar: Calendar, common: CommonRate, origin: int) -> Array:
    """For each step: what the variance of the common log odds has beyond that of the first step.

    A forecast's error is its later revision plus the error of the revised one, and the two are uncorrelated.
    So this is the mean squared revision between that step and the first, in which there is no binomial noise.
    """
    times, first_step = calendar.times[: origin + 1], logit(common.forecast[: origin + 1])
    growth = np.zeros(calendar.horizon)
    for later in range(1, calendar.horizon):
        made = np.flatnonzero(np.isin(times + later, times))
        made = made[made > 1]
        if len(made) < FEWEST_REVISIONS:  # go on as a random walk would
            growth[later] = growth[later - 1] * later / max(later - 1, 1)
            continue
        revised = first_step[np.searchsorted(times, times[made] + later)]
        sizes = np.abs(revised - first_step[made] - common.ahead[made, later])
        sizes = sizes.clip(max=OUTLIER * np.median(sizes[-LOSS_HALF_LIFE:]) / 0.6745)
        # The first forecasts knew little, and say little about the revisions of later ones.
        weights = made**2 * 0.5 ** ((origin - made) / LOSS_HALF_LIFE)
        growth[later] = max(np.average(sizes**2, weights=weights), growth[later - 1])
    return growth
