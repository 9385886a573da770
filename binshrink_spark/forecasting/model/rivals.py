"""`--best-within`: the doubt about the order of rivals, which leaves out all that they share.

A forecast's variance includes its group's level and its group's shocks, and rivals are more alike than units
at large. Both are measured on past pairs of rivals, by how well the forecasts foretold their differences.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.decisions.best import INPUTS
from binshrink_spark.decisions.rivals import GROUP
from binshrink_spark.engine.batches import labels, numbers
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.chain import USUAL_LOG_CONSTANTS
from binshrink_spark.forecasting.model.forecaster import Forecaster, Forecasts
from binshrink_spark.forecasting.panel.cases import ALL, Cases

# A unit's log odds, the variance that is its own, that of the corrections, and the counts behind them.
TERMS = ("rival_log_odds", "rival_variance", "rival_added", "rival_successes", "rival_trials")
OWN_SHARES = np.append(0, 2 ** np.arange(-6, 0.1, 0.5))
PRECISIONS = np.append(0, 2.0 ** np.arange(15))
EVIDENCE = 2.0  # in log likelihood, by which each parameter must improve on the forecasts as they are
MAX_PAIRS = 30_000
NEWTON_STEPS = 6


def terms(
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


def _steady_variance(log_odds: Array, variance: Array, trials: Array) -> Array:
    """The part of a variance that would remain if the rate had never moved. No rival shares it."""
    information = trials * expit(log_odds) * expit(-log_odds)
    return np.minimum(variance, 1 / (information + np.exp(USUAL_LOG_CONSTANTS[0])))


@dataclass(frozen=True)
class RivalModel:
    own_share: float = 1.0  # of a forecast's variance beyond the steady part
    precision: float = 0.0  # of a further normal prior on a rival's distance from its group

    @classmethod
    def fit(
        cls, forecaster: Forecaster, cases: Cases, level_sums: Sequence[pd.DataFrame], groups: Array
    ) -> "RivalModel":
        """By the likelihood of each pair's successes, given their sum. `groups` is 0 for a unit in none."""
        forecasts = forecaster(cases, level_sums)
        log_odds, variance, _, _, trials = terms(forecaster, cases, forecasts, forecasts).values()
        cases = cases.scaled(forecaster.dispersion.value)
        order = np.lexsort([cases.unit_hash, groups, cases.period_index])
        pairs = np.array([order[:-1], order[1:]])
        are_rivals = (np.ptp(cases.period_index[pairs], axis=0) == 0) & (groups[pairs[0]] == groups[pairs[1]])
        pairs = pairs[:, are_rivals & (groups[pairs[0]] != 0)][:, -MAX_PAIRS:]
        if not pairs.size:
            return cls()
        score, information = _difference(cases.successes[pairs], cases.trials[pairs], log_odds[pairs])
        weights = cases.weight[pairs].prod(axis=0)
        weights *= divide(weights.sum(), weights @ weights)
        steady, gap = _steady_variance(log_odds, variance, trials)[pairs], np.subtract(*log_odds[pairs])

        def merit(model: RivalModel) -> float:
            spread = model._own(variance[pairs], steady).sum(axis=0)
            kept = 1 / (1 + model.precision * spread / 2)
            shift, spread = (kept - 1) * gap, kept * spread
            fit = score * shift - information * shift**2 / 2 - np.log1p(information * spread) / 2
            fit += (score - information * shift) ** 2 * spread / (1 + information * spread) / 2
            return float(weights @ fit) - EVIDENCE * ((model.own_share < 1) + (model.precision > 0))

        return max((cls(*map(float, point)) for point in product(OWN_SHARES, PRECISIONS)), key=merit)

    def __call__(self, batch: pa.Table) -> Mapping[str, Array]:
        """The INPUTS of `decisions.best`, from the TERMS of whole groups."""
        log_odds, variance, added, successes, trials = (numbers(batch[name]) for name in TERMS)
        group = labels(batch[GROUP]).codes
        own = self._own(variance, _steady_variance(log_odds, variance, trials)) + added
        kept = 1 / (1 + self.precision * own)
        centre = divide(np.bincount(group, kept * log_odds), np.bincount(group, kept))[group]
        rate = expit(centre + kept * (log_odds - centre))
        found = rate, rate, kept * own * (rate * (1 - rate)) ** 2, np.zeros(len(rate)), successes, trials
        return dict(zip(INPUTS, found, strict=True))

    def _own(self, variance: Array, steady: Array) -> Array:
        return steady + self.own_share * (variance - steady)


def _difference(successes: Array, trials: Array, log_odds: Array) -> tuple[Array, Array]:
    """The score and the information for the error in each pair's difference, whatever moved both."""
    total, size = successes.sum(axis=0), trials.sum(axis=0)
    tells = (total > 0) & (total < size)
    aim = logit(np.where(tells, divide(total, size), 0.5))
    for _ in range(NEWTON_STEPS):
        log_odds = (
            log_odds
            + aim
            - logit(divide((trials * expit(log_odds)).sum(axis=0), size, 0.5).clip(1e-12, 1 - 1e-12))
        )
    each = trials * expit(log_odds) * expit(-log_odds)
    # The factor makes it the hypergeometric variance.
    information = divide(each.prod(axis=0), each.sum(axis=0)) * size / np.maximum(size - 1, size / 2 + EDGE)
    return tells * (successes - trials * expit(log_odds))[0], tells * information
