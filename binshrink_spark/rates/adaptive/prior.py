"""The distribution of true rates around their predictions, learned from a sample of units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.learning.features import min_informative_size
from binshrink_spark.learning.shared_levels import LEVERAGE
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.mixture import (
    HELD,
    MAX_COMPONENTS,
    Components,
    LevelVariance,
    Likelihood,
    MixtureRegression,
    PenalisedLikelihood,
)
from binshrink_spark.rates.adaptive.posterior import (
    EffectLikelihood,
    Posterior,
    RateLikelihood,
    RatePosterior,
)
from binshrink_spark.rates.visitors import tempered

FITTED_UNITS = 20_000
OUTLIER_WEIGHT = 1e-3  # the weight of the component for outliers, as a share of Ȳ(1 − Ȳ)
TYPICAL_SPREAD = 0.3
INFORMATIVE_UNITS = 500
OUTCOMES_FOR_A_SHAPE = 10
# The prior standard deviation of each coefficient: the intercept, then the slopes in the log size,
# the prediction, and for a difference the base rate.
PRIOR_SD = Components(
    log_weight=np.array([3.0, 0.2, 0.5, 0.3]),
    location=np.array([3.0, 0.05, 0.5, 0.1]),
    log_spread=np.array([1.2, 0.1, 0.2, 0.2]),
)


@dataclass(frozen=True)
class PriorSample:
    """The units that a prior is fitted on."""

    rows: Batch
    weights: Array
    block: Array  # of segments with a spread of their own
    blocks: int
    size_feature: bool  # whether size may predict the rate, and not only its spread
    least_outcomes: float  # that a unit must expect in order to be used, if enough units do
    fractional: bool
    likelihood: Callable[[Array, Array], RateLikelihood] = RateLikelihood  # of the successes and trials


@dataclass(frozen=True)
class ConditionalPrior:
    """The prior of a rate's logit, or of an effect, given the log size and the prediction."""

    mixture: MixtureRegression
    centres: Array
    sizes: Array  # the least and greatest log size on which the fit had information
    widenings: Array  # by block

    def at(self, inputs: Sequence[Array], block: Array, level: LevelVariance | None = None) -> Components:
        widening = self.widenings.take(block) if len(self.widenings) > 1 else 0.0
        components = self.mixture.at(_features(inputs, self.centres, self.sizes), widening)
        return components._replace(log_spread=level.widen(components.log_spread)[0]) if level else components

    @classmethod
    def fit(
        cls,
        likelihood: RateLikelihood | EffectLikelihood,
        inputs: Sequence[Array],
        information: Array,
        residuals: Array,
        sample: PriorSample,
        outlier_weight: float,
        slope: float,
        level: LevelVariance | None = None,
    ) -> "ConditionalPrior":
        """`information` and `residuals` are on the scale of the location, and need only be rough.

        `slope` is how far the location follows the prediction until the sample says otherwise.
        """
        least = min(
            sample.least_outcomes,
            float(np.quantile(information, max(0.75, 1 - INFORMATIVE_UNITS / len(information)))),
        )
        weights = sample.weights * (information >= least)
        informative = weights * information > 0
        floor = min_informative_size(inputs[0], weights * information)
        sizes = np.array([floor, max(np.quantile(inputs[0], 0.995), floor)])
        precision = weights * information / (1 + information * TYPICAL_SPREAD**2)
        centres = np.array([np.clip(inputs[0], *sizes), *inputs[1:]]) @ _normalised(precision)
        features = _features(inputs, centres, sizes)

        prior_mean, prior_sd = (
            Components(*np.zeros((3, len(features)))),
            Components(*np.array(PRIOR_SD)[:, : len(features)]),
        )
        prior_mean.location[[0, 2]], prior_mean.log_spread[0] = (
            (slope * centres[1], slope),
            np.log(TYPICAL_SPREAD),
        )
        if not sample.size_feature:
            prior_sd.log_weight[1] = prior_sd.location[1] = HELD

        def problem(units: Array, weights: Array) -> PenalisedLikelihood:
            part: Likelihood = type(likelihood)(*(values[units] for values in vars(likelihood).values()))
            return PenalisedLikelihood(
                part,
                features[:, units],
                weights,
                np.array(prior_mean),
                np.array(prior_sd),
                outlier_weight,
                inputs[0][units] >= floor,
                level and LevelVariance(*(values[units] for values in level)),
            )

        # Outliers decide the tails, so they are kept first.
        interest = 1 + np.minimum(residuals**2 * divide(precision, weights), 50.0)
        # In a sum of a few credits, their own skew cannot be told from a second group of units.
        shows_shape = not sample.fractional or np.median(information[weights > 0]) >= OUTCOMES_FOR_A_SHAPE
        mixture = problem(*_thinned(weights * informative, interest)).solve(
            MAX_COMPONENTS if shows_shape else 1
        )
        widenings = np.zeros(1)
        if sample.blocks > 1:
            widenings = problem(informative, weights[informative] / sample.weights.mean()).widenings(
                mixture, sample.block[informative], sample.blocks
            )
        return cls(mixture, centres, sizes, widenings)


def _features(inputs: Sequence[Array], centres: Array, sizes: Array) -> Array:
    features = np.stack([np.ones(len(inputs[0])), inputs[0].clip(*sizes), *inputs[1:]])
    features[1:] -= centres[:, None]
    return features


def _normalised(weights: Array) -> Array:
    return divide(weights, weights.sum(), 1 / len(weights))


def _thinned(weights: Array, interest: Array) -> tuple[Array, Array]:
    """A systematic sample of about FITTED_UNITS, in proportion to `interest`, and its weights."""
    if np.count_nonzero(weights) <= FITTED_UNITS:
        return np.flatnonzero(weights), divide(weights, weights.sum() / max(np.count_nonzero(weights), 1))[
            weights > 0
        ]
    probability = np.minimum(interest * weights * FITTED_UNITS / (interest @ weights), 1.0)
    units = np.flatnonzero(np.diff(np.floor(np.cumsum(probability)), prepend=0))
    weights = weights[units] / probability[units]
    return units, weights / weights.mean()


@dataclass(frozen=True)
class Prior:
    """Predictions have one row per arm. With two arms, `rate` is the prior of both arms together."""

    rate: ConditionalPrior
    effect: ConditionalPrior | None = None

    @classmethod
    def fit(cls, sample: PriorSample, prediction: Array) -> "Prior":
        rows = tempered(sample.rows)
        counts, inputs = _rate_inputs(rows, prediction)
        predicted = prediction.mean(axis=0)
        information, bernoulli = (
            counts.trials * predicted * (1 - predicted),
            np.mean(predicted * (1 - predicted)),
        )
        residuals = divide(counts.successes - counts.trials * predicted, information)
        rate = ConditionalPrior.fit(
            sample.likelihood(counts.successes, counts.trials),
            inputs,
            information,
            residuals,
            sample,
            OUTLIER_WEIGHT * bernoulli if bernoulli else 1e100,
            slope=1.0,
            level=_level_variance(rows, prediction),
        )
        if len(prediction) == 1:
            return cls(rate)
        effects = EffectLikelihood.of(rows)
        inputs = _effect_inputs(rows, prediction, counts.posterior(rate.at(inputs, sample.block)))
        residuals = effects.effect_of(divide(effects.successes, effects.trials)) - inputs[1]
        return cls(
            rate,
            ConditionalPrior.fit(
                effects, inputs, effects.information, residuals, sample, OUTLIER_WEIGHT / 10, slope=0.0
            ),
        )

    def posterior(self, rows: Batch, prediction: Array, block: Array) -> Posterior:
        rows = tempered(rows)
        counts, inputs = _rate_inputs(rows, prediction)
        rate = counts.posterior(self.rate.at(inputs, block, _level_variance(rows, prediction)))
        if self.effect is None:
            return rate
        return EffectLikelihood.of(rows).posterior(
            self.effect.at(_effect_inputs(rows, prediction, rate), block), rate
        )

    def draws(self, rows: Batch, prediction: Array, block: Array, repeats: int) -> Array:
        """True rates, or differences, as the prior has them for units like these."""
        (counts, inputs), none = _rate_inputs(rows, prediction), np.zeros(len(rows))
        rate = self.rate.at(inputs, block, _level_variance(rows, prediction))
        unseen: Posterior = RateLikelihood(none, none).posterior(rate)
        if self.effect is not None:
            base = counts.posterior(rate)
            effect = self.effect.at(_effect_inputs(rows, prediction, base), block)
            unseen = replace(EffectLikelihood.of(rows), successes=none, trials=none).posterior(effect, base)
        random = np.random.default_rng(0)
        return np.hstack([unseen.draw(random) for _ in range(repeats)])

    @property
    def components(self) -> int:
        return (self.effect or self.rate).mixture.coefficients.shape[1]


def _logit(rate: Array) -> Array:
    rate = rate.clip(1e-15, 1 - 1e-15)
    return np.log(rate / (1 - rate))  # scipy's takes twice as long


def _rate_inputs(rows: Batch, prediction: Array) -> tuple[RateLikelihood, list[Array]]:
    counts = RateLikelihood(rows.successes.sum(axis=0), rows.trials.sum(axis=0))
    return counts, [np.log(np.maximum(counts.trials, 1)), _logit(prediction.mean(axis=0))]


def _level_variance(rows: Batch, prediction: Array) -> LevelVariance | None:
    if LEVERAGE not in rows.extra:
        return None
    return LevelVariance.of(
        rows.extra[LEVERAGE], np.maximum(rows.size, 1) * prediction[0] * (1 - prediction[0])
    )


def _effect_inputs(rows: Batch, prediction: Array, base: RatePosterior) -> list[Array]:
    return [np.log(np.maximum(rows.size, 0.5)), contrast(_logit(prediction)), _logit(base.mean)]
