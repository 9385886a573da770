"""The forecasts for later steps, as departures from that for the first.

The common rate follows its smoothers. A unit's own log odds get a linear shift, for its weekday, its age and
the passing of its recent moves. The shift and the growth of the variance are learned from earlier forecasts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.horizon.growth import USUAL_SPREADS, Errors, common_growth, sources
from binshrink_spark.forecasting.horizon.pairs import Pairs, samples_of_units
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.chain import Responses
from binshrink_spark.forecasting.model.changepoints import concentration_of
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.forecaster import CELL_INFORMATION, SURGE, Forecaster, Forecasts
from binshrink_spark.forecasting.model.ridge import ParameterBlock, Ridge
from binshrink_spark.forecasting.panel.cases import LATEST, MONTH, RECENT, SAMPLE_HALF_LIFE, Cases
from binshrink_spark.forecasting.panel.panel import Panel

SAMPLE_CASES, MAX_PAIRS = 30_000, 60_000
PSEUDO_COUNTS = (5, 40)
NEWTON_STEPS = 5
SPREAD = 0.3  # of a coefficient, before the data
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FirstStep:
    """Cases, with their forecasts for the period of their origin."""

    forecaster: Forecaster
    cases: Cases
    forecasts: Forecasts

    def __getitem__(self, rows: Array) -> "FirstStep":
        return FirstStep(self.forecaster, self.cases[rows], self.forecasts[rows])

    @property
    def relative_log_odds(self) -> Array:
        common = self.forecaster.common.forecast[self.cases.period_index]
        return logit(self.forecasts.estimate) - logit(common)

    def aging(self, steps: Array) -> Array:
        """How much the log age grows by each step. It is zero where the age is unknown."""
        cases = self.cases
        return np.log1p((steps - 1) / (1 + cases.age)) * (cases.age < cases.elapsed)

    def blocks(self, steps: Array) -> list[Array]:
        """The features of the shift, all of which are zero at the first step."""
        cases, relative, aging = self.cases, self.relative_log_odds, self.aging(steps)
        counts, long = cases.decayed_counts.T, cases.decayed_counts[:, MONTH].T + 1
        # A move that passes does so quickly or slowly.
        shapes = np.array([1 - 1 / steps, np.log(steps)])
        departures = _departures(counts, np.exp(relative)).reshape(-1, len(cases))
        trend = np.log((cases.traffic[:, LATEST] + 1) / (cases.traffic[:, RECENT] + 1))
        level = [np.ones(len(cases)), relative, self.forecasts.log_odds_variance.clip(max=1), trend]
        phases = cases.same_phase[np.arange(len(cases)), (steps - 1) % cases.same_phase.shape[1]]
        own, first = (_departures(pair.T, long[0] / long[1]) for pair in (phases, cases.same_phase[:, 0]))
        return [
            own - first,
            np.array([aging, aging**2, aging * relative]),
            *(shapes * feature for feature in level),
            np.vstack([shape * departures for shape in shapes]),
        ]


def _departures(counts: Array, odds: Array) -> Array:
    """The log odds of relative successes and failures against these odds, shrunk by two amounts."""
    return np.array([np.log((counts[0] + k) / (counts[1] * odds + k)) for k in PSEUDO_COUNTS])


@dataclass(frozen=True, eq=False)
class LaterSteps:
    forecaster: Forecaster
    coefficients: Array  # none, where no unit was seen twice
    ranges: Array  # of each feature in training, so that none is extrapolated
    amounts: Array  # of each source of variance
    common_growth: Array

    @classmethod
    def fit(cls, sample: Sample, forecaster: Forecaster, origin: int) -> "LaterSteps":
        """From the pairs before the origin, in one of the `samples_of_units`."""
        calendar, common = sample.calendar, sample.common
        start = sample.usual_periods(origin).min(initial=origin) + 1
        cases, level_sums = sample.part(start, origin, with_incidents=False)
        pairs = Pairs(cases, calendar)
        origins, targets, steps = pairs.of_all_steps(MAX_PAIRS)
        growth = common_growth(calendar, common, origin)
        if not len(steps):
            return cls(forecaster, np.zeros(0), np.zeros(0), USUAL_SPREADS**2, growth)
        first = FirstStep(forecaster, cases, forecaster(cases, level_sums))[origins]
        later = pairs.outcomes(origins, targets).scaled(forecaster.dispersion.value)
        index, blocks = later.period_index, first.blocks(steps)
        columns = np.vstack(blocks)
        # What all units share is taken as it came to be, since it has a variance of its own.
        log_odds = first.relative_log_odds + logit(common.rates[common.version[origin], index])
        variance = first.forecasts.log_odds_variance - common.variance[first.cases.period_index]
        variance = np.maximum(variance, LEAST_VARIANCE)
        weights = later.weight * 0.5 ** ((index.max() - index) / SAMPLE_HALF_LIFE)
        repeats = len(targets) / len(np.unique(targets))

        capped = weights * _caps(first.cases, later, expit(log_odds), variance)
        responses = Responses(later.successes, later.trials, capped, log_odds)
        coefficients = _coefficients(columns, list(map(len, blocks)), responses, later.unit_hash, repeats)

        rates = expit(log_odds + coefficients @ columns).clip(EDGE, 1 - EDGE)
        weights = weights * (index / index.max()) ** 2  # the first forecasts say little of the next
        weights = weights * weights.sum() / (weights @ weights * repeats)
        errors = Errors(rates, variance, later.successes, later.trials - later.successes, weights)
        ranges = np.array([end(columns, axis=1, keepdims=True, initial=0) for end in (np.min, np.max)])
        amounts = errors.amounts(sources(steps, first.aging(steps)))
        return cls(forecaster, coefficients, ranges, amounts, growth)

    def __call__(self, cases: Cases, forecasts: Forecasts, steps: Array) -> Forecasts:
        """From the cases' forecasts for the first step, each one's at its own of the `steps`."""
        first = FirstStep(self.forecaster, cases, forecasts)
        shift = self.forecaster.common.ahead[cases.period_index, steps - 1]
        if len(self.coefficients):
            shift = shift + self.coefficients @ np.vstack(first.blocks(steps)).clip(*self.ranges)
        growth = self.amounts @ sources(steps, first.aging(steps)) + self.common_growth[steps - 1]
        estimate, prediction = (
            expit(logit(rates) + shift).clip(EDGE, 1 - EDGE)
            for rates in (forecasts.estimate, forecasts.prediction)
        )
        concentration = concentration_of(estimate, forecasts.log_odds_variance + growth)
        return replace(forecasts, estimate=estimate, prediction=prediction, concentration=concentration)


def fit_later_steps(panel: Panel, forecasters: dict[int, Forecaster]) -> tuple[list[LaterSteps], Sample]:
    """For forecasters by their origins, which share a calendar and a common rate. Also the last sample."""
    shared, found = next(iter(forecasters.values())), []
    samples = samples_of_units(panel, shared.calendar, shared.common, list(forecasters), SAMPLE_CASES)
    for (origin, forecaster), sample in zip(forecasters.items(), samples, strict=True):
        found.append(LaterSteps.fit(sample, forecaster, origin))
    return found, sample


def _caps(first: Cases, later: Cases, rates: Array, variance: Array) -> Array:
    """As in the fit of the first step: by the trials to be expected, so that no huge unit decides all."""
    trials = first.traffic[:, LATEST] / 2 + later.trials / SURGE
    return 1 / (1 + trials * rates * (1 - rates) * (1 / CELL_INFORMATION + variance))


def _coefficients(
    columns: Array, sizes: list[int], responses: Responses, units: Array, repeats: float
) -> Array:
    """A logistic regression in which a block of features that the data do not bear out is shrunk away."""
    ridge, found = Ridge.of([ParameterBlock(size, SPREAD) for size in sizes]), np.zeros(len(columns))
    units = np.unique(units, return_inverse=True)[1]
    for _ in range(NEWTON_STEPS):
        residual, information = responses.slopes(found @ columns)
        hessian, score = (columns * information) @ columns.T, columns @ residual
        # One outcome is in several pairs, and a unit's errors at neighbouring origins are alike.
        by_unit = np.array([np.sum(np.bincount(units, column * residual) ** 2) for column in columns])
        dispersion = max(
            by_unit.sum() / (np.trace(hessian) + EDGE),
            repeats * (responses.weights @ information) / information.sum(),
        )
        ridge = ridge.learned(hessian / dispersion, score / dispersion, found)
        bounds = np.full(len(found), -1.0), np.full(len(found), 1.0)
        found = found + ridge.step(hessian / dispersion, score / dispersion, found, bounds)
    return found
