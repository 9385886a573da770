"""The fitted rule: chain, trees and spread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv, expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.cases import ALL, LATEST, RECENT, SAMPLE_HALF_LIFE, Cases, next_cases
from binshrink_spark.forecasting.chain import USUAL_LOG_CONSTANTS, Chain, Responses
from binshrink_spark.forecasting.common import CommonRate
from binshrink_spark.forecasting.features import CaseFeatures
from binshrink_spark.forecasting.histories import Histories
from binshrink_spark.forecasting.periods import EDGE, Calendar
from binshrink_spark.forecasting.trees import ResidualTrees
from binshrink_spark.forecasting.variance import VarianceModel

CELL_INFORMATION = 50  # the most that a cell counts for, so that a few huge units do not decide all
SURGE = 20  # or so many times that, where its trials far exceed the expected


def _caps(cases: Cases, features: CaseFeatures) -> Array:
    """Weights by the trials to be expected. Actual trials often follow the rate, and would bias it."""
    expected = np.exp(features.traffic[[RECENT, LATEST]].max(axis=0))
    if (is_new := cases.idle == 0).any():
        expected[is_new] = np.average(cases.trials[is_new], weights=cases.weight[is_new])
    trials = expected + cases.trials / SURGE
    bernoulli = features.common * (1 - features.common)
    # A unit with little past surprises by its own level, which tells nothing of the rule.
    doubt = 1 / (features.trials[ALL] * bernoulli + np.exp(USUAL_LOG_CONSTANTS[0]))
    return 1 / (1 + trials * bernoulli * (1 / CELL_INFORMATION + doubt))


@dataclass(frozen=True, eq=False)
class Forecasts:
    estimate: Array
    prediction: Array
    concentration: Array  # α + β of the true rate's beta distribution

    def columns(
        self, level: float, threshold: pd.Series | None = None, posterior: bool = False
    ) -> pd.DataFrame:
        shapes = self.concentration * self.estimate, self.concentration * (1 - self.estimate)
        columns = {
            "estimate": self.estimate,
            "lower": np.minimum(betaincinv(*shapes, (1 - level) / 2), self.estimate),
            "upper": np.maximum(betaincinv(*shapes, (1 + level) / 2), self.estimate),
            "prediction": self.prediction,
        }
        if threshold is not None:
            columns["chance_above"] = 1 - betainc(*shapes, threshold.to_numpy())
        if posterior:
            columns["alpha"], columns["beta"] = shapes
        return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False)
class Forecaster:
    calendar: Calendar
    common: CommonRate
    chain: Chain
    trees: ResidualTrees
    spread: VarianceModel

    @classmethod
    def fit(
        cls,
        cases: Cases,
        level_sums: Sequence[pd.DataFrame],
        calendar: Calendar,
        common: CommonRate,
        origin: int,
    ) -> "Forecaster":
        features = CaseFeatures.of(cases, level_sums, calendar, common)
        rate = common.rates[common.version[origin], cases.period_index]
        weights = cases.weight * 0.5 ** ((cases.period_index.max() - cases.period_index) / SAMPLE_HALF_LIFE)
        shock = logit(rate) - logit(features.common)
        capped = Responses(cases.successes, cases.trials, weights * _caps(cases, features), shock)
        # Errors grow or fall as memories fill, so those of the first periods say little of the next.
        late = replace(capped, weights=weights * (cases.period_index / cases.period_index.max()) ** 2)
        chain = Chain.fit(features, capped)
        trace = chain.trace(features)
        trees, shift = ResidualTrees.fit(features, trace, capped, cases.unit_hash % 2 == 0)
        return cls(
            calendar,
            common,
            chain,
            trees,
            VarianceModel.fit(chain, features, trace, trace.log_odds + shift, late),
        )

    def next(self, histories: Histories, level_sums: Sequence[pd.DataFrame]) -> Forecasts:
        """Each unit's forecast for the period after the last."""
        return self(next_cases(histories, self.calendar, self.common), level_sums)

    def __call__(self, cases: Cases, level_sums: Sequence[pd.DataFrame]) -> Forecasts:
        features = CaseFeatures.of(cases, level_sums, self.calendar, self.common)
        trace = self.chain.trace(features)
        estimate = expit(trace.log_odds + self.trees.shift(features, trace)).clip(EDGE, 1 - EDGE)
        prediction = expit(logit(trace.rates[0]) + trace.log_odds - logit(trace.rates[-1]))
        prediction = np.where(cases.idle == 0, estimate, prediction)
        concentration = self.spread.concentration(
            self.chain, features, trace, estimate, self.common.variance[cases.period_index]
        )
        return Forecasts(estimate, prediction, concentration)
