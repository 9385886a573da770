"""The fitted forecaster: a learned model where the panel can teach one, and a simple one where it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv, expit, logit, ndtr

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.fractions import Dispersion
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.common.smoothing import REACH
from binshrink_spark.forecasting.input.periods import EDGE, Calendar
from binshrink_spark.forecasting.model.chain import USUAL_LOG_CONSTANTS, Chain, Responses
from binshrink_spark.forecasting.model.changepoints import ChangepointModel, concentration_of
from binshrink_spark.forecasting.model.features import CaseFeatures, FeatureRanges
from binshrink_spark.forecasting.model.new_units import Misses, NewUnits, as_if_new
from binshrink_spark.forecasting.model.stops import rate_before_stop, reaching_both_levels
from binshrink_spark.forecasting.model.trees import ResidualTrees
from binshrink_spark.forecasting.model.variance import VarianceModel
from binshrink_spark.forecasting.panel.cases import ALL, LATEST, RECENT, SAMPLE_HALF_LIFE, Cases

FEWEST_UNITS, FEWEST_CASES = 12, 150  # with fewer, the learned model is not even tried
MANY_UNITS, MANY_CASES = 100, 1000  # with fewer, it must earn its share on held-out periods
CHECKED_CASES, CHECKED_UNITS = 30_000, 2000
RECENT_SPANS = 8
SUSPECT, BROKEN = 3, 4  # standard deviations from the learned forecast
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
    variance = 1 / (features.trials[ALL] * bernoulli + np.exp(USUAL_LOG_CONSTANTS[0]))
    return 1 / (1 + trials * bernoulli * (1 / CELL_INFORMATION + variance))


@dataclass(frozen=True, eq=False)
class Forecasts:
    estimate: Array
    prediction: Array
    concentration: Array  # α + β of the true rate's beta distribution

    def __getitem__(self, rows: Array) -> "Forecasts":
        return Forecasts(*(values[rows] for values in vars(self).values()))

    @property
    def log_odds_variance(self) -> Array:
        return 1 / (self.concentration * self.estimate * (1 - self.estimate))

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
            below = betainc(*shapes, threshold.to_numpy())
            columns["chance_above"], columns["chance_below"] = 1 - below, below
        if posterior:
            columns["alpha"], columns["beta"] = shapes
        return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """A chain of shrinkage, boosted trees for what it leaves over, and a model of their errors."""

    ranges: FeatureRanges
    chain: Chain
    trees: ResidualTrees
    variance: VarianceModel

    @classmethod
    def fit(cls, cases: Cases, features: CaseFeatures, realised: Array) -> "LearnedModel":
        ranges, index = FeatureRanges.of(features), cases.period_index
        weights = cases.weight * 0.5 ** ((index.max() - index) / SAMPLE_HALF_LIFE)
        shock = logit(realised) - logit(features.common)
        capped = Responses(cases.successes, cases.trials, weights * _caps(cases, features), shock)
        # Errors grow or fall as the past fills, so those of the first periods say little of the next.
        late = replace(capped, weights=weights * (index / index.max()) ** 2)
        chain = Chain.fit(features, capped)
        trace = chain.trace(features)
        trees, shift = ResidualTrees.fit(features, trace, capped, cases.unit_hash % 2 == 0)
        variance = VarianceModel.fit(chain, features, trace, trace.log_odds + shift, late, cases)
        return cls(ranges, chain, trees, variance)

    def __call__(self, features: CaseFeatures) -> Array:
        """Rows of the estimates, the predictions and the variances of the log odds."""
        features = self.ranges.clip(features)
        trace = self.chain.trace(features)
        estimate = expit(trace.log_odds + self.trees.shift(features, trace)).clip(EDGE, 1 - EDGE)
        prediction = expit(logit(trace.rates[0]) + trace.log_odds - logit(trace.rates[-1]))
        return np.array([estimate, prediction, self.variance(self.chain, features, trace)])


@dataclass(frozen=True, eq=False)
class _Training:
    cases: Cases
    level_sums: Sequence[pd.DataFrame]
    realised: Array  # the common rate in each case's period

    def __getitem__(self, rows: Array | slice) -> "_Training":
        return _Training(self.cases[rows], [sums.iloc[rows] for sums in self.level_sums], self.realised[rows])

    def present_and_new(self) -> tuple["_Training", "_Training"]:
        """The latest cases of units with a past, one for each, and the latest cases of new units."""
        old, new = (np.flatnonzero(rows)[::-1] for rows in (self.cases.idle > 0, self.cases.idle == 0))
        old = old[np.sort(np.unique(self.cases.unit_hash[old], return_index=True)[1])]
        return self[old[:CHECKED_UNITS]], self[new[:CHECKED_UNITS]]

    def advantage(self, first: "Forecaster", second: "Forecaster") -> float:
        """By how many standard errors the first has the smaller deviance."""
        cases, losses = self.cases, []
        shock = logit(self.realised) - logit(first.common.forecast[cases.period_index])
        for model in (first, second):
            rates = expit(logit(model(cases, self.level_sums).estimate) + shock).clip(EDGE, 1 - EDGE)
            losses.append(cases.weight * deviance(cases.successes, cases.trials, rates))
        by_unit = pd.Series(losses[1] - losses[0]).groupby(cases.unit_hash).sum()
        return float(by_unit.sum() / (np.sqrt(np.sum(by_unit**2)) + 1))


@dataclass(frozen=True, eq=False)
class Forecaster:
    calendar: Calendar
    common: CommonRate
    dispersion: Dispersion
    simple: ChangepointModel
    learned: LearnedModel | None = None
    learned_share: float = 0.0  # of the forecast; the simple model has the rest
    follows_jumps: bool = False  # of a unit that has broken with the learned model
    new_units: NewUnits | None = None

    @classmethod
    def fit(
        cls,
        cases: Cases,
        level_sums: Sequence[pd.DataFrame],
        calendar: Calendar,
        common: CommonRate,
        origin: int,
    ) -> "Forecaster":
        """From the cases before the origin, in the order of their periods."""
        training = _Training(cases, level_sums, common.rates[common.version[origin], cases.period_index])
        dispersion = Dispersion() if calendar.has_whole_successes else _dispersion(cases, training.realised)
        found = cls(calendar, common, dispersion, ChangepointModel.usual())
        share = found._learned_share(training)
        if share > 0:
            found = found._with_learned(training)
        if share < 1:
            found = found._with_simple(training)
        return replace(found, learned_share=share)._with_new_units(training, origin)

    def _with_new_units(self, training: _Training, origin: int) -> "Forecaster":
        def misses(part: _Training) -> Misses:
            cases, ago = part.cases.scaled(self.dispersion.value), origin - part.cases.period_index
            log_odds = logit(part.realised) - logit(self.common.forecast[cases.period_index])
            if len(cases):
                log_odds += logit(self(as_if_new(part.cases), part.level_sums).estimate)
            weights = cases.weight * 0.5 ** (ago / SAMPLE_HALF_LIFE)
            moves = (logit(self.common.forecast[origin]) - logit(part.realised)) * (cases.idle == 0)
            return Misses(cases.successes, cases.trials, weights, log_odds, moves)

        return replace(self, new_units=NewUnits.fit(*map(misses, training.present_and_new())))

    def _learned_share(self, training: _Training) -> float:
        """In a panel of modest size, the chance that the learned model is the better, by held-out periods."""
        index, units = training.cases.period_index, len(np.unique(training.cases.unit_hash))
        if units >= MANY_UNITS and len(index) >= MANY_CASES:
            return 1.0
        if units < FEWEST_UNITS or len(index) < FEWEST_CASES:
            return 0.0
        is_past = index < index[len(index) * 2 // 3]
        if is_past.sum() < FEWEST_CASES / 2:
            return 0.0
        past = training[is_past]
        return round(
            float(ndtr(training[~is_past].advantage(self._with_learned(past), self._with_simple(past)))), 1
        )

    def _with_simple(self, training: _Training) -> "Forecaster":
        cases = training.cases.scaled(self.dispersion.value)
        return replace(
            self, simple=ChangepointModel.fit(cases.spans, training.realised, cases.outcome, cases.unit_hash)
        )

    def _with_learned(self, training: _Training) -> "Forecaster":
        features = self.features(training.cases, training.level_sums)
        learned = LearnedModel.fit(training.cases.scaled(self.dispersion.value), features, training.realised)
        steady, jumping = (
            replace(self, learned=learned, learned_share=1.0, follows_jumps=flag) for flag in (False, True)
        )
        latest = training[-CHECKED_CASES:]
        return steady if latest.advantage(steady, jumping) > 1 else jumping

    def features(self, cases: Cases, level_sums: Sequence[pd.DataFrame]) -> CaseFeatures:
        return CaseFeatures.of(cases.scaled(self.dispersion.value), level_sums, self.common)

    def __call__(self, cases: Cases, level_sums: Sequence[pd.DataFrame]) -> Forecasts:
        common, spans = self.common.forecast[cases.period_index], cases.scaled(self.dispersion.value).spans
        found = np.zeros((3, len(cases)))
        if self.learned:
            found = self.learned(self.features(cases, level_sums))
        if self.follows_jumps:
            found = _following_jumps(found, spans, common)
        if self.learned_share < 1:
            head_start = self.new_units.head_start(cases) if self.new_units else np.zeros(len(cases))
            rate, variance = self.simple(spans, common, head_start)
            simple = np.array([rate, self.simple.prediction(common, head_start), variance])
            found = self.learned_share * found + (1 - self.learned_share) * simple
        before = rate_before_stop(spans, common, self.calendar.lasting)
        found[0], found[2] = reaching_both_levels(found[0], found[2], before)
        if self.new_units:
            is_new = cases.idle == 0
            found[0, is_new], found[2, is_new] = self.new_units(found[0, is_new])
        estimate, prediction = expit(logit(found[:2]) + cases.level_changes[:, 0]).clip(EDGE, 1 - EDGE)
        variance = found[2] + REACH * cases.level_changes[:, 1] ** 2
        concentration = concentration_of(estimate, variance + self.common.variance[cases.period_index])
        return Forecasts(estimate, np.where(cases.idle == 0, estimate, prediction), concentration)


def _following_jumps(learned: Array, spans: Array, common: Array) -> Array:
    """A panel of steady rates teaches the learned model to ignore a unit's jump, however plain it is."""
    estimate, _, variance = found = learned.copy()
    recent = (
        spans[:, :RECENT_SPANS, :2].astype(float).cumsum(axis=1) / np.stack([1 - common, common], 1)[:, None]
    )
    rate, trials = estimate[:, None], recent.sum(axis=2)
    noise = 1 + trials * rate * (1 - rate) * variance[:, None]
    rows = np.flatnonzero((deviance(recent[:, :, 0], trials, rate) > SUSPECT**2 * noise).any(axis=1))
    rate, own_variance = ChangepointModel.usual()(spans[rows], common[rows])
    gap = logit(rate) - logit(estimate[rows])
    share = expit((gap**2 / variance[rows] - BROKEN**2) / 2)
    estimate[rows] += share * (rate - estimate[rows])
    variance[rows] += share * own_variance + (1 - share) * gap**2 / 4
    return found


def _dispersion(cases: Cases, realised: Array) -> Dispersion:
    """From the cases with the longest past, each held against its unit's earlier rate."""
    past = cases.history.sum(axis=1)
    rows = (past > cases.trials) & (cases.age >= np.median(cases.age) if len(cases) else False)
    successes, failures = cases.decayed_counts[rows, ALL].T + 0.5
    odds = successes / failures * (realised / (1 - realised))[rows]
    successes, trials, weights = cases.successes[rows], cases.trials[rows], cases.weight[rows]
    found = Dispersion.fit(successes, trials, odds / (1 + odds), weights)
    if found.value == 1:
        return found
    # The earlier rate is noisy too, which adds to every residual.
    return replace(found, value=found.value / float(1 + np.average(trials / past[rows], weights=weights)))
