"""The distribution of true rates round their predictions, learned from a sample of units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binshrink_spark.base.arrays import Array, divide, floats
from binshrink_spark.learning.features import min_informative_size
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.mixture import HELD, Components, Likelihood, Mixture, Problem
from binshrink_spark.rates.adaptive.posterior import Counts, Effects, Posterior, RatePosterior

FITTED_UNITS = 20_000
UNUSUAL = 1e-3  # the weight of the component for outliers, as a share of Ȳ(1 − Ȳ)
TYPICAL_SPREAD = 0.3
CLUMPED_OUTCOMES = 6
TELLING_UNITS = 500
# How far each coefficient may stray without evidence: the intercept, then the slopes in the log size,
# the prediction, and for a difference the base rate.
LEEWAY = Components(
    log_weight=np.array([3.0, 0.2, 0.5, 0.3]),
    location=np.array([3.0, 0.05, 0.5, 0.1]),
    log_spread=np.array([1.2, 0.1, 0.2, 0.2]),
)


@dataclass(frozen=True)
class Sample:
    """The units that a prior is fitted on."""

    rows: Batch
    weights: Array
    block: Array  # of segments with a spread of their own
    blocks: int
    size_feature: bool  # whether size may tell of the rate, and not only of its spread
    clumping: float  # the share of the trials that repeat visitors take from their worth


@dataclass(frozen=True)
class Distribution:
    """Of a rate's logit, or of an effect. The first input is the log size, the second the prediction."""

    mixture: Mixture
    centres: Array
    sizes: Array  # the least and greatest log size that the fit could tell anything of
    widenings: Array  # by block

    def at(self, inputs: Sequence[Array], block: Array) -> Components:
        widening = self.widenings.take(block) if len(self.widenings) > 1 else 0.0
        return self.mixture.at(_features(inputs, self.centres, self.sizes), widening)

    @classmethod
    def fit(
        cls,
        likelihood: Counts | Effects,
        inputs: Sequence[Array],
        information: Array,
        residuals: Array,
        sample: Sample,
        unusual: float,
        slope: float,
    ) -> "Distribution":
        """`information` and `residuals` are on the scale of the location, and need only be rough.

        `slope` is how far the location follows the prediction until the sample says otherwise.
        """
        # Where visitors clump, a few outcomes are far from binomial, and would pass for spread and outliers.
        least = min(
            CLUMPED_OUTCOMES * sample.clumping,
            float(np.quantile(information, max(0.75, 1 - TELLING_UNITS / len(information)))),
        )
        weights = sample.weights * (information >= least)
        telling = weights * information > 0
        floor = min_informative_size(inputs[0], weights * information)
        sizes = np.array([floor, max(np.quantile(inputs[0], 0.995), floor)])
        precision = weights * information / (1 + information * TYPICAL_SPREAD**2)
        centres = np.array([np.clip(inputs[0], *sizes), *inputs[1:]]) @ _normalised(precision)
        features = _features(inputs, centres, sizes)

        expected, leeway = (
            Components(*np.zeros((3, len(features)))),
            Components(*np.array(LEEWAY)[:, : len(features)]),
        )
        expected.location[[0, 2]], expected.log_spread[0] = (
            (slope * centres[1], slope),
            np.log(TYPICAL_SPREAD),
        )
        if not sample.size_feature:
            leeway.log_weight[1] = leeway.location[1] = HELD

        def problem(units: Array, weights: Array) -> Problem:
            part: Likelihood = type(likelihood)(*(values[units] for values in vars(likelihood).values()))
            return Problem(
                part,
                features[:, units],
                weights,
                np.array(expected),
                np.array(leeway),
                unusual,
                inputs[0][units] >= floor,
            )

        # Outliers decide the tails, so they are kept first.
        interest = 1 + np.minimum(residuals**2 * divide(precision, weights), 50.0)
        mixture = problem(*_thinned(weights * telling, interest)).solve()
        widenings = np.zeros(1)
        if sample.blocks > 1:
            widenings = problem(telling, weights[telling] / sample.weights.mean()).widenings(
                mixture, sample.block[telling], sample.blocks
            )
        return cls(mixture, centres, sizes, widenings)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Distribution":
        arrays = (floats(stored[name]) for name in ("centres", "sizes", "widenings"))
        return cls(Mixture(floats(stored["mixture"]["coefficients"]), stored["mixture"]["unusual"]), *arrays)


def _features(inputs: Sequence[Array], centres: Array, sizes: Array) -> Array:
    features = np.stack([np.ones(len(inputs[0])), inputs[0].clip(*sizes), *inputs[1:]])
    features[1:] -= centres[:, None]
    return features


def _normalised(weights: Array) -> Array:
    return divide(weights, weights.sum(), 1 / len(weights))


def _thinned(weights: Array, interest: Array) -> tuple[Array, Array]:
    """About FITTED_UNITS of the units with a weight, at even steps of interest, and their new weights."""
    if np.count_nonzero(weights) <= FITTED_UNITS:
        return np.flatnonzero(weights), divide(weights, weights.sum() / max(np.count_nonzero(weights), 1))[
            weights > 0
        ]
    chance = np.minimum(interest * weights * FITTED_UNITS / (interest @ weights), 1.0)
    units = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
    weights = weights[units] / chance[units]
    return units, weights / weights.mean()


@dataclass(frozen=True)
class Prior:
    """Predictions have a row an arm. With two arms, `rate` is of both together."""

    rate: Distribution
    effect: Distribution | None = None

    @classmethod
    def fit(cls, sample: Sample, prediction: Array) -> "Prior":
        rows = sample.rows
        counts, inputs = _rate_inputs(rows, prediction)
        predicted = prediction.mean(axis=0)
        information, bernoulli = (
            counts.trials * predicted * (1 - predicted),
            np.mean(predicted * (1 - predicted)),
        )
        residuals = divide(counts.successes - counts.trials * predicted, information)
        rate = Distribution.fit(
            counts,
            inputs,
            information,
            residuals,
            sample,
            UNUSUAL * bernoulli if bernoulli else 1e100,
            slope=1.0,
        )
        if len(prediction) == 1:
            return cls(rate)
        effects = Effects.of(rows)
        inputs = _effect_inputs(rows, prediction, counts.posterior(rate.at(inputs, sample.block)))
        residuals = effects.effect_of(divide(effects.successes, effects.trials)) - inputs[1]
        return cls(
            rate,
            Distribution.fit(
                effects, inputs, effects.information, residuals, sample, UNUSUAL / 10, slope=0.0
            ),
        )

    def posterior(self, rows: Batch, prediction: Array, block: Array) -> Posterior:
        counts, inputs = _rate_inputs(rows, prediction)
        rate = counts.posterior(self.rate.at(inputs, block))
        if self.effect is None:
            return rate
        return Effects.of(rows).posterior(self.effect.at(_effect_inputs(rows, prediction, rate), block), rate)

    def draws(self, rows: Batch, prediction: Array, block: Array, repeats: int) -> Array:
        """True rates, or differences, as the prior has them for units like these."""
        (counts, inputs), none = _rate_inputs(rows, prediction), np.zeros(len(rows))
        rate = self.rate.at(inputs, block)
        unseen: Posterior = Counts(none, none).posterior(rate)
        if self.effect is not None:
            base = counts.posterior(rate)
            effect = self.effect.at(_effect_inputs(rows, prediction, base), block)
            unseen = replace(Effects.of(rows), successes=none, trials=none).posterior(effect, base)
        random = np.random.default_rng(0)
        return np.hstack([unseen.draw(random) for _ in range(repeats)])

    @property
    def components(self) -> int:
        return (self.effect or self.rate).mixture.coefficients.shape[1]

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Prior":
        return cls(
            Distribution.restored(stored["rate"]),
            stored["effect"] and Distribution.restored(stored["effect"]),
        )


def _logit(rate: Array) -> Array:
    rate = rate.clip(1e-15, 1 - 1e-15)
    return np.log(rate / (1 - rate))  # scipy's takes twice as long


def _rate_inputs(rows: Batch, prediction: Array) -> tuple[Counts, list[Array]]:
    counts = Counts(rows.successes.sum(axis=0), rows.trials.sum(axis=0))
    return counts, [np.log(np.maximum(counts.trials, 1)), _logit(prediction.mean(axis=0))]


def _effect_inputs(rows: Batch, prediction: Array, base: RatePosterior) -> list[Array]:
    return [np.log(np.maximum(rows.size, 0.5)), contrast(_logit(prediction)), _logit(base.mean)]
