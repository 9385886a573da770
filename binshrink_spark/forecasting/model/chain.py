"""Repeated shrinkage of a unit's rate, with parameters fitted to one-step forecasts.

The start is a logistic prediction. Each link of the chain then moves it toward the unit's decayed counts at
one half-life, the longest first. Last, a linear function of the features shifts the log odds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.features import CaseFeatures, Design
from binshrink_spark.forecasting.model.ridge import ParameterBlock, Ridge
from binshrink_spark.forecasting.panel.cases import HALF_LIVES

LINKS = len(HALF_LIVES)
MAX_STEPS = 25
FIRST_STEPS = 2  # before any block may be shrunk away
LONGEST_STEP = 2  # of any parameter: where the curvature is nearly zero, Newton's step has no limit
BLOCK_CASES = 4000  # the design and the Jacobian have hundreds of rows, so they are formed in blocks
TOLERANCE = 0.2  # in log likelihood
# log c, before the data: a unit's whole past counts for half at 4 successes, and its recent past at 30.
USUAL_LOG_CONSTANTS = np.log([4, *[30] * (LINKS - 1)])


@dataclass(frozen=True, eq=False)
class Responses:
    successes: Array
    trials: Array
    weights: Array
    shock: Array  # the common rate's log odds, realised less forecast

    def loss(self, log_odds: Array) -> float:
        log_odds = log_odds + self.shock
        return float(self.weights @ (self.trials * np.logaddexp(0, log_odds) - self.successes * log_odds))

    def slopes(self, log_odds: Array) -> tuple[Array, Array]:
        """Each case's weighted residual and information."""
        rate = expit(log_odds + self.shock)
        return self.weights * (self.successes - self.trials * rate), self.weights * self.trials * rate * (
            1 - rate
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """The values along the chain, with the cases on the last axis."""

    rates: Array  # the start, then each link
    trials: Array  # each link's, as if they had been made at the unit's present age
    shrinkage_weights: (
        Array  # each link's s / (s + c), for information s = n·rate·(1 − rate) and its constant c
    )
    log_odds: Array  # after the shift

    def __getitem__(self, rows: slice) -> "Trace":
        return Trace(*(values[..., rows] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Chain:
    design: Design
    caps: Array
    log_constants: Array
    age_slope: Array  # the change of a unit's log odds with its log age
    start: Array
    shift: Array

    def _predictors(self, features: CaseFeatures) -> Array:
        """What the start and the shift add to each case's log odds."""
        return np.hstack([self._linear(self.design.columns(features[rows])) for rows in _blocks(features)])

    def _linear(self, columns: Array) -> Array:
        coefficients = np.zeros((2, len(columns)))
        coefficients[0, self.design.start], coefficients[1, self.design.shift] = self.start, self.shift
        return coefficients @ columns

    def trace(self, features: CaseFeatures, predictors: Array | None = None) -> Trace:
        start, shift = self._predictors(features) if predictors is None else predictors
        rates, shrinkage_weights = (
            [expit(logit(features.common) + start).clip(EDGE, 1 - EDGE)],
            [],
        )
        failures = features.trials - features.successes
        trials = features.successes + failures * np.exp(-self.age_slope * features.aging)
        for cap, constant, y, n in zip(
            self.caps, np.exp(self.log_constants), features.successes, trials, strict=True
        ):
            rate = rates[-1]
            weight_per_trial = 1 / (n + constant / (rate * (1 - rate)))
            shrinkage_weights.append(n * weight_per_trial)
            rates.append((rate + cap * (y - n * rate) * weight_per_trial).clip(EDGE, 1 - EDGE))
        return Trace(np.array(rates), trials, np.array(shrinkage_weights), logit(rates[-1]) + shift)

    def variance(self, features: CaseFeatures, trace: Trace) -> Array:
        """What the chain implies of the log odds' posterior variance: how far one more success moves them.

        Trials tell less of a low rate, so their information is taken at the unit's rate, not at the start.
        """
        slope, spread = np.zeros_like(trace.log_odds), trace.rates[-1] * (1 - trace.rates[-1])
        for cap, constant, trials in zip(self.caps, np.exp(self.log_constants), trace.trials, strict=True):
            precision = trials * spread + constant
            slope = slope * (1 - cap * trials * spread / precision) + cap / precision
        return slope

    def jacobian(self, features: CaseFeatures, trace: Trace, columns: Array) -> Array:
        """How each case's log odds move with each of `parameters`."""
        by_cap, by_constant, by_age_slope = np.empty((3, *trace.shrinkage_weights.shape))
        slope = 1 / (trace.rates[-1] * (1 - trace.rates[-1]))
        for link in reversed(range(LINKS)):
            rate, weight, cap = trace.rates[link], trace.shrinkage_weights[link], self.caps[link]
            y, n, spread = features.successes[link], trace.trials[link], rate * (1 - rate)
            weight_per_trial = 1 / (n + np.exp(self.log_constants[link]) / spread)
            step = (y - n * rate) * weight_per_trial
            by_age_slope[link] = (
                slope * cap * (rate + step) * weight_per_trial * (n - y) * features.aging[link]
            )
            by_cap[link], by_constant[link] = slope * step, -slope * cap * step * (1 - weight)
            slope = slope * (1 - cap * weight + cap * step * (1 - weight) * (1 - 2 * rate) / spread)
        slope = slope * trace.rates[0] * (1 - trace.rates[0])
        return np.vstack(
            [
                by_cap,
                by_constant,
                by_age_slope.sum(axis=0),
                columns[self.design.start] * slope,
                columns[self.design.shift],
            ]
        )

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.caps, self.log_constants, self.age_slope, self.start, self.shift])

    def with_parameters(self, values: Array) -> "Chain":
        return Chain(self.design, *np.split(values, np.cumsum([LINKS, LINKS, 1, len(self.start)])))

    @classmethod
    def fit(cls, features: CaseFeatures, responses: Responses) -> "Chain":
        """By Fisher scoring. The prior's centre is a steady rate: one link, and no feature of any use."""
        design = Design.fit(features)
        start, shift = design.block_sizes
        steady = cls(
            design, np.eye(LINKS)[0], USUAL_LOG_CONSTANTS, *map(np.zeros, (1, sum(start), sum(shift)))
        )
        ridge, centre = _prior(start, shift), steady.parameters
        blocks = [(rows, design.columns(features[rows])) for rows in _blocks(features)]

        def trace_of(chain: Chain) -> Trace:
            return chain.trace(features, np.hstack([chain._linear(columns) for _, columns in blocks]))

        chain = replace(steady, caps=steady.caps.clip(0.2))  # a link with no cap could not learn its constant
        is_cap = np.arange(len(centre)) < LINKS
        low, high = np.where(is_cap, 0, -np.inf), np.where(is_cap, 1, np.inf)

        trace = trace_of(chain)
        for number in range(MAX_STEPS):
            residual, information = responses.slopes(trace.log_odds)
            # Weights are not counts, and cells vary by more than the binomial allows.
            dispersion = max(residual @ residual, responses.weights @ information) / information.sum()
            values, score, hessian = chain.parameters, np.zeros(len(centre)), np.zeros((len(centre),) * 2)
            for rows, columns in blocks:
                jacobian = chain.jacobian(features[rows], trace[rows], columns)
                score += jacobian @ residual[rows] / dispersion
                jacobian *= np.sqrt(information[rows] / dispersion)
                hessian += jacobian @ jacobian.T
            if number >= FIRST_STEPS:
                ridge = ridge.learned(hessian, score, values - centre)
            bounds = (low - values).clip(min=-LONGEST_STEP), (high - values).clip(max=LONGEST_STEP)
            step = ridge.step(hessian, score, values - centre, bounds)
            before = responses.loss(trace.log_odds) / dispersion + ridge.penalty(values - centre)
            for share in 0.5 ** np.arange(8):
                moved = chain.with_parameters((values + share * step).clip(low, high))
                tried = trace_of(moved)
                after = responses.loss(tried.log_odds) / dispersion + ridge.penalty(moved.parameters - centre)
                if after < before:
                    chain, trace = moved, tried
                    break
            if number > FIRST_STEPS and before - after < TOLERANCE:
                break
        return chain


def _blocks(features: CaseFeatures) -> list[slice]:
    return [slice(start, start + BLOCK_CASES) for start in range(0, len(features.common) or 1, BLOCK_CASES)]


def _prior(start: list[int], shift: list[int]) -> Ridge:
    """A block for each part of `Chain.parameters`."""
    return Ridge.of(
        [
            ParameterBlock(1, 0.1, is_learned=False),
            ParameterBlock(LINKS - 1, 0.5),
            ParameterBlock(LINKS, 1.5, is_learned=False),
            ParameterBlock(1, 0.5),
            ParameterBlock(1, 1.0, is_learned=False),  # the start's intercept
            *(ParameterBlock(size, 0.5) for size in start[1:]),
            *(ParameterBlock(size, 0.1) for size in shift),
        ]
    )
