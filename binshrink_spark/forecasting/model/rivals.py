"""`--best-within`: the doubt about the order of rivals, which leaves out all that they share.

A forecast's variance includes its group's level and its group's shocks, and rivals are more alike than units
at large. Past pairs of rivals show how alike they are, and how much of that variance is each one's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit, softmax

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.decisions import ties
from binshrink_spark.decisions.best import INPUTS
from binshrink_spark.decisions.rivals import GROUP
from binshrink_spark.engine.batches import labels, numbers
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.chain import USUAL_LOG_CONSTANTS
from binshrink_spark.forecasting.model.forecaster import Forecaster, Forecasts
from binshrink_spark.forecasting.panel.cases import ALL, Cases

# A unit's log odds, the variance that is its own, that of the corrections, and the counts behind them.
TERMS = ("rival_log_odds", "rival_variance", "rival_added", "rival_successes", "rival_trials")
# The values of the model's two parameters, which are equally likely before the data.
OWN_SHARES, SHRINKAGES = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2, np.linspace(0, 1, 6)
MAX_PAIRS = 30_000
SCALING_STEPS = 6


def rival_terms(
    forecaster: Forecaster, cases: Cases, forecasts: Forecasts, compared: Forecasts, growth: float = 0.0
) -> dict[str, Array]:
    """The TERMS. `compared` are the forecasts with the corrections' doubt, and all units share `growth`."""
    common, index = forecaster.common, cases.period_index
    successes, failures = cases.scaled(forecaster.dispersion.value).decayed_counts[:, ALL].T
    # The counts are as if the common rate had always been today's.
    successes, failures = successes / (1 - common.forecast[index]), failures / common.forecast[index]
    variance = np.maximum(forecasts.log_odds_variance - common.variance[index] - growth, EDGE)
    added = np.maximum(compared.log_odds_variance - forecasts.log_odds_variance, 0)
    found = logit(compared.estimate), variance, added, successes, successes + failures
    return dict(zip(TERMS, found, strict=True))


@dataclass(frozen=True, eq=False)
class RivalModel:
    spread_weights: Array  # as in `decisions.ties`
    own_share: float = 1.0  # of a forecast's variance beyond its steady part
    shrinkage: float = 1.0  # how much of the shrinkage toward a narrow group the forecasts have left undone

    @classmethod
    def fit(cls, cases: Cases, groups: Array, terms: Mapping[str, Array]) -> "RivalModel":
        """From past cases with their TERMS, and with groups of which 0 is none."""
        order = np.lexsort([cases.unit_hash, groups, cases.period_index])
        pairs = np.array([order[:-1], order[1:]])
        (period, level), (next_period, next_level) = ((cases.period_index[at], groups[at]) for at in pairs)
        pairs = pairs[:, (period == next_period) & (level == next_level) & (level != 0)][:, -MAX_PAIRS:]
        pair = np.tile(np.arange(pairs.shape[1]), 2)
        own = {name: values[pairs.ravel()] for name, values in terms.items()}
        # A unit's past is counted once, as it last stood.
        latest = -1 - np.unique(cases.unit_hash[pairs[0, ::-1]], return_index=True)[1]
        statistics = _statistics(pair, own)
        model = cls(ties.fit_weights({name: values[latest] for name, values in statistics.items()}))

        log_odds = own[TERMS[0]].reshape(2, -1)
        score, information = _difference(cases.successes[pairs], cases.trials[pairs], log_odds)
        weights, likelihoods = cases.weight[pairs].prod(axis=0), []
        for shrinkage in SHRINKAGES:
            posteriors = replace(model, shrinkage=shrinkage)._posteriors(pair, own)
            shrunk, steady, rest = (values.reshape(2, -1) for values in posteriors)
            shift = np.subtract(*(shrunk - log_odds))
            variances = steady.sum(axis=0) + OWN_SHARES[:, None] * rest.sum(axis=0)
            # Twice the log likelihood, for a normal error with this mean and these variances.
            fits = (score - information * shift) ** 2 * variances / (1 + information * variances)
            fits += (2 * score - information * shift) * shift - np.log1p(information * variances)
            likelihoods.append(fits @ weights * divide(weights.sum(), weights @ weights) / 2)
        chances = softmax(likelihoods)
        return cls(model.spread_weights, chances.sum(axis=0) @ OWN_SHARES, chances.sum(axis=1) @ SHRINKAGES)

    def __call__(self, batch: pa.Table) -> Mapping[str, Array]:
        """The INPUTS of `decisions.best`, from the TERMS of whole groups."""
        terms = {name: numbers(batch[name]) for name in TERMS}
        log_odds, steady, rest = self._posteriors(labels(batch[GROUP]).codes, terms)
        rate, (*_, successes, trials) = expit(log_odds), terms.values()
        variance = (steady + self.own_share * rest) * (rate * (1 - rate)) ** 2
        return dict(zip(INPUTS, (rate, rate, variance, np.zeros(len(rate)), successes, trials), strict=True))

    def _posteriors(self, group: Array, terms: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """Each rival's log odds, the variance that would remain if no rate had ever moved, and the rest."""
        log_odds, variance, added, _, trials = terms.values()
        information = trials * expit(log_odds) * expit(-log_odds)
        steady = np.minimum(variance, 1 / (information + np.exp(USUAL_LOG_CONSTANTS[0])))
        spread = ties.spread_variance(_statistics(group, terms), self.spread_weights)[group]
        # The spread of the group is the prior, wherever it is narrower than the forecast's own.
        kept = np.minimum(1 / (information + 1 / spread) / steady, 1)
        centre = divide(np.bincount(group, kept * log_odds), np.bincount(group, kept))[group]
        return centre + kept**self.shrinkage * (log_odds - centre), kept * steady + added, variance - steady


def _statistics(group: Array, terms: Mapping[str, Array]) -> dict[str, Array]:
    *_, successes, trials = terms.values()
    return dict(zip(ties.STATISTICS, ties.statistics(group, successes, trials), strict=True))


def _difference(successes: Array, trials: Array, log_odds: Array) -> tuple[Array, Array]:
    """The score and the information for the error in each pair's difference, whatever moved both."""
    total, size = successes.sum(axis=0), trials.sum(axis=0)
    tells = (total > 0) & (total < size)
    aim = logit(np.where(tells, divide(total, size), 0.5))
    for _ in range(SCALING_STEPS):
        pooled = divide((trials * expit(log_odds)).sum(axis=0), size, 0.5).clip(EDGE, 1 - EDGE)
        log_odds = log_odds + aim - logit(pooled)
    each = trials * expit(log_odds) * expit(-log_odds)
    # The factor makes it the hypergeometric variance.
    information = divide(each.prod(axis=0), each.sum(axis=0)) * size / np.maximum(size - 1, size / 2 + EDGE)
    return tells * (successes - trials * expit(log_odds))[0], tells * information
