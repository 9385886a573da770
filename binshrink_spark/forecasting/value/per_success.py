"""What a unit's next successes will be worth.

This is the model of `estimate`, on amounts that decay with age. The past decides how fast they decay, whether
all amounts have lately moved together, and how far a period's true value lies from what the model expects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.value.sales import Sales
from binshrink_spark.learning.features import Covariate
from binshrink_spark.values.model import Amounts, Parts, ValueModel, ValuePosterior
from binshrink_spark.values.totals import Scaling, scaling_terms

HALF_LIVES = (np.inf, 32, 12, 4)  # of a unit's amounts
COMMON_HALF_LIVES = (np.inf, 16, 4, 1)
EVIDENCE = 3  # in log likelihood, which any decay must gain over none
TESTED_PERIODS, TESTED_ENTRIES = 28, 8000
NOISE_ENTRIES = 4000
OUTLIER = 4  # standard deviations
# The standard deviation of a period's true log value about the model, and its prior mean.
MOVES, USUAL_MOVE = np.linspace(0, 0.8**0.5, 17) ** 2, 0.05
# The noise of single orders must not be taken for moves. So it may be off by a factor, whose log has this
# prior spread, times a power of the successes, as it is where amounts have a very heavy tail.
NOISE_FACTORS, NOISE_SPREAD, NOISE_POWERS = np.geomspace(0.6, 1 / 0.6, 9), 0.3, np.array([0, 0.15, 0.3])


@dataclass(frozen=True, eq=False)
class UnitFeatures:
    rate: Array  # its forecast, over that of the common rate
    covariates: Sequence[Covariate]

    def __getitem__(self, units: Array) -> "UnitFeatures":
        return UnitFeatures(self.rate[units], [values[units] for values in self.covariates])


@dataclass(frozen=True, eq=False)
class PerSuccess:
    model: ValueModel
    scaling: Scaling
    half_life: float
    common_factor: float  # of the latest amounts over those that the sums hold
    move_variance: float  # of a log value in the next period, beyond the model's
    walk_variance: float  # what each further step adds to it

    @classmethod
    def fit(cls, sales: Sales, features: UnitFeatures, origin: int, horizon: int) -> "PerSuccess":
        """From the entries that were known at the origin. The units come in a random order."""
        units = np.arange(len(features.rate))
        some = sales.paid[:: 1 + len(sales.units) // NOISE_ENTRIES]
        parts = Parts(some.units, some.successes, some.total)

        def fitted(half_life: float) -> tuple[Amounts, ValueModel]:
            amounts = sales.before(units, np.full(len(units), origin), half_life)
            return amounts, ValueModel.fit(amounts, features.rate, features.covariates, parts)

        amounts, model = fitted(np.inf)
        past = _PastAmounts(sales, features, origin, model, amounts)
        fits = [logsumexp(past.likelihoods(model, span)) - EVIDENCE * (span < np.inf) for span in HALF_LIVES]
        half_life = HALF_LIVES[int(np.argmax(fits))]
        if half_life < np.inf:
            amounts, model = fitted(half_life)
        lag = min(horizon - 1, origin // 3)
        moves = {ago: softmax(past.likelihoods(model, half_life, ago)) @ MOVES**2 for ago in {0, lag}}
        walk = max(moves[lag] - moves[0], 0) / max(lag, 1)
        scaling = _scaling(amounts, model.posterior(amounts, features.rate, features.covariates))
        return cls(model, scaling, half_life, float(np.exp(past.common_move(half_life)[-1])), moves[0], walk)

    def __call__(self, sales: Sales, units: Array, origins: Array, features: UnitFeatures) -> ValuePosterior:
        """For these units at their origins, before the moves of any period."""
        amounts = sales.before(units, origins, self.half_life)
        found = self.scaling.applied(self.model.posterior(amounts, features.rate, features.covariates))
        return found._replace(mean=found.mean * self.common_factor)

    def at_steps(self, posterior: ValuePosterior, steps: Array) -> ValuePosterior:
        """With the moves that come by each of these steps.

        Noisy amounts hide a slow walk, so it is at least what the decay takes from a unit's own evidence.
        """
        own = posterior.log_variance * (1 - posterior.log_variance / self.model.spread.between)
        walk = np.maximum(self.walk_variance, own * (2 ** (1 / self.half_life) - 1))
        moves = self.move_variance + walk * (steps - 1)
        return posterior._replace(log_variance=posterior.log_variance + moves)


def _scaling(amounts: Amounts, posterior: ValuePosterior) -> Scaling:
    """Huge orders raise all values, since some will recur. But none counts for more than the next."""
    discounted = (amounts.total * (1 - posterior.used)).clip(0)
    limit = np.sort(np.append(0, discounted))[-2]
    total = amounts.total - (discounted - limit).clip(0)
    terms = scaling_terms(posterior, amounts.successes * posterior.mean, total, np.zeros(len(total)))
    return Scaling.of(np.sum(terms, axis=1)[None])


class _PastAmounts:
    """The paid entries' log amounts per success, against what was expected of them."""

    def __init__(
        self, sales: Sales, features: UnitFeatures, origin: int, steady: ValueModel, amounts: Amounts
    ) -> None:
        self.sales, self.features, self.spread = sales, features, steady.spread
        paid = sales.paid
        posterior = steady.posterior(amounts, features.rate, features.covariates)
        noise = self.spread.noise(paid.successes) + USUAL_MOVE**2
        residuals = self._log_means(paid) - _centre(posterior)[paid.units]
        residuals = residuals.clip(-OUTLIER * noise**0.5, OUTLIER * noise**0.5)
        self.sums, self.precisions = (
            np.bincount(paid.period_index, term / noise, origin) for term in (residuals, 1)
        )
        self.common = self._smoothed(self._common_half_life())
        # The largest entries show most of a move, and the first periods had too little past.
        recent = paid[paid.period_index >= max(origin - TESTED_PERIODS, origin // 3, 1)]
        self.tested = recent[np.argsort(-recent.successes, kind="stable")[:TESTED_ENTRIES]]

    def _log_means(self, sales: Sales) -> Array:
        return np.log(sales.total / sales.successes) + self.spread.bias(sales.successes)

    def _smoothed(self, half_life: float) -> Array:
        """At each origin, the decayed mean of all earlier residuals."""
        terms = pd.DataFrame({"sums": self.sums, "precisions": self.precisions})
        decayed = terms.ewm(halflife=half_life) if half_life < np.inf else terms.expanding()
        sums, precisions = decayed.mean().to_numpy().T
        return np.append(0, divide(sums, precisions))

    def _common_half_life(self) -> float:
        """The one that best foretold the periods' mean residuals."""
        periods = np.flatnonzero(self.precisions)[1:][-2 * TESTED_PERIODS :]
        means, precisions = self.sums[periods] / self.precisions[periods], self.precisions[periods]
        squares = [precisions @ (means - self._smoothed(span)[periods]) ** 2 for span in COMMON_HALF_LIVES]
        losses = len(periods) / 2 * np.log1p(squares) + EVIDENCE * np.isfinite(COMMON_HALF_LIVES)
        return COMMON_HALF_LIVES[int(np.argmin(losses))]

    def common_move(self, half_life: float) -> Array:
        """At each origin: how far all log amounts lie from those in sums with this decay."""
        return self.common - self._smoothed(half_life)

    def likelihoods(self, model: ValueModel, half_life: float, lag: int = 0) -> Array:
        """For each of MOVES: its log prior, plus each entry's fit to what was known `lag` periods earlier."""
        tested, features = self.tested, self.features[self.tested.units]
        prior = -MOVES / USUAL_MOVE
        if not len(tested.units):
            return prior
        origins = (tested.period_index - lag).clip(0)
        amounts = self.sales.before(tested.units, origins, half_life)
        posterior = model.posterior(amounts, features.rate, features.covariates)
        errors = self._log_means(tested) - _centre(posterior) - self.common_move(half_life)[origins]
        squares, noise = (errors - errors.mean()) ** 2, self.spread.noise(tested.successes)
        fits = []
        for factor, power in product(NOISE_FACTORS, NOISE_POWERS):
            variances = factor * noise * tested.successes.clip(1) ** power + posterior.log_variance
            variances = variances + MOVES[:, None] ** 2
            losses = np.sum(np.log(variances) + np.minimum(squares / variances, OUTLIER**2), axis=1)
            fits.append(-(losses + (np.log(factor) / NOISE_SPREAD) ** 2) / 2)
        return prior + logsumexp(fits, axis=0)


def _centre(posterior: ValuePosterior) -> Array:
    return np.log(posterior.mean) - posterior.log_variance / 2
