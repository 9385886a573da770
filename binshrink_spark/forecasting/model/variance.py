"""How far a true rate may lie from its forecast, learned from one-step errors beyond binomial noise."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import digamma, expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.chain import Chain, Responses, Trace
from binshrink_spark.forecasting.model.changepoints import concentration_of
from binshrink_spark.forecasting.model.features import CaseFeatures
from binshrink_spark.forecasting.panel.cases import RECENT, Cases

STEPS = 8
# Standard errors, added to the variance that all units have. Limiting the largest scores lowers it, and an
# estimate that is too low loses more coverage than one that is too high gains.
MARGIN = 0.5
# The first amount, before the data: above 1, as the chain is itself estimated and true rates are no beta.
IMPLIED, IMPLIED_SD = 1.15, 0.1


def _sources(chain: Chain, features: CaseFeatures, trace: Trace) -> Array:
    """Sources of variance in log odds: what the chain implies, and then what it may miss."""
    links = logit(trace.rates[[1, -1]])
    recent = features.trials[RECENT] * trace.rates[-1] * (1 - trace.rates[-1])
    return np.array(
        [
            chain.variance(features, trace),
            np.ones_like(recent),
            1 / (recent + 2),
            1 / (recent + 20),
            np.minimum((links[1] - links[0]) ** 2, 1),
            np.exp(-np.nan_to_num(features.curves["age"], nan=np.inf)),
        ]
    )


def _limited(values: Array, groups: Array) -> Array:
    """For each case, the factor that cuts the few largest groups' totals down to the next one's."""
    totals = np.bincount(groups, values)
    limit = np.sort(totals)[-1 - max(min(len(totals) // 5, 2), len(totals) // 500)]
    return np.where(totals > max(limit, 0), divide(max(limit, 0), totals), 1)[groups]


@dataclass(frozen=True, eq=False)
class VarianceModel:
    amounts: Array  # of each source

    def __call__(self, chain: Chain, features: CaseFeatures, trace: Trace) -> Array:
        """The variance of each case's true log odds, without the part that all units share."""
        return self.amounts @ _sources(chain, features, trace)

    @classmethod
    def fit(
        cls,
        chain: Chain,
        features: CaseFeatures,
        trace: Trace,
        log_odds: Array,
        responses: Responses,
        cases: Cases,
    ) -> "VarianceModel":
        """By scoring on the beta-binomial likelihood.

        No single unit or period, however large or erratic, may set the width of all intervals.
        """
        units, periods = (
            np.unique(keys, return_inverse=True)[1] for keys in (cases.unit_hash, cases.period_index)
        )
        sources = _sources(chain, features, trace)
        rate = expit(log_odds + responses.shock).clip(EDGE, 1 - EDGE)
        y, n = responses.successes, responses.trials
        information = (n - 1).clip(0) * rate * (1 - rate)
        amounts = np.eye(len(sources))[0] + 0.01
        prior = np.eye(len(sources))[0] / IMPLIED_SD**2
        for _ in range(STEPS):
            variance = np.maximum(amounts @ sources, 1e-9)
            total = concentration_of(rate, variance)
            parts = (total * rate, y), (total * (1 - rate), n - y), (total, n)
            hit, miss, both = (shape * (digamma(shape + count) - digamma(shape)) for shape, count in parts)
            curvature = (information / (1 + information * variance)) ** 2 / 2
            weights = responses.weights * _limited(responses.weights * curvature, units)
            scores, curvature = weights * (both - hit - miss) / variance, weights * curvature
            scores *= _limited(scores, units)
            scores *= _limited(scores, periods)
            dispersion = (weights @ curvature + EDGE) / (curvature.sum() + EDGE)
            hessian = (sources * curvature) @ sources.T / dispersion + np.diag(prior + 1)
            aim = hessian @ amounts + sources @ scores / dispersion + prior * IMPLIED - (prior + 1) * amounts
            root = np.linalg.cholesky(hessian)
            best = nnls(root.T, np.linalg.solve(root, aim))[0]
            amounts = np.maximum(best, amounts / 4)
        best[1] += MARGIN / np.sqrt(hessian[1, 1])
        return cls(np.append(amounts[0], best[1:]))
