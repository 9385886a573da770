"""The distribution of true rates around their predictions, learned from a sample of units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.corrections.visitors import tempered
from binshrink_spark.learning.features import min_informative_size
from binshrink_spark.learning.shared_levels import LEVERAGE
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.mixture import (
    HELD,
    MAX_COMPONENTS,
    Components,
    Iterate,
    LevelVariance,
    MixtureRegression,
    PenalisedLikelihood,
    shares,
)
from binshrink_spark.rates.adaptive.point_mass import PointMassPrior
from binshrink_spark.rates.adaptive.posterior import (
    DifferencePosterior,
    EffectLikelihood,
    Posterior,
    RateLikelihood,
    RatePosterior,
)
from binshrink_spark.rates.adaptive.posteriors import Posteriors
from binshrink_spark.rates.adaptive.size_effect import SIZE_SHIFT, SIZE_VARIANCE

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
# The same for a prior that must learn by itself all that size tells.
SIZE_SD = Components(log_weight=np.array(0.2), location=np.array(0.5), log_spread=np.array(0.2))
SIZE_KNOTS = (0.1, 0.35, 0.7)  # the quantiles at which its slopes may change
AnyLikelihood = TypeVar("AnyLikelihood", bound=RateLikelihood | EffectLikelihood)


@dataclass(frozen=True)
class PriorSample:
    """The units that a prior is fitted on."""

    rows: Batch
    weights: Array
    block: Array  # of segments with a spread of their own
    blocks: int
    size_feature: bool = False  # whether size may predict the rate, and not only its spread
    fixed_trials: bool = False  # without this promise the prior ignores size
    fractional: bool = False
    least_outcomes: float = 0.0  # that a unit must expect in order to be used, if enough units do
    compares: bool = True  # whether a prior that ignores size is compared with one that does not
    likelihood: Callable[[Array, Array], RateLikelihood] = RateLikelihood  # of the successes and trials


@dataclass(frozen=True)
class ConditionalPrior:
    """The prior of a rate's logit, or of an effect, given the prediction and perhaps the log size."""

    mixture: MixtureRegression
    centres: Array
    sizes: Array  # the least and greatest log size on which the fit had information, and any knots between
    widenings: Array  # by block
    given_size: "ConditionalPrior | None" = None  # where this one ignores size, and size would add to it

    def at(self, inputs: Sequence[Array], block: Array, level: LevelVariance | None = None) -> Components:
        widening = self.widenings.take(block) if len(self.widenings) > 1 else 0.0
        features = _features(inputs, self.sizes)[: len(self.centres) + 1]
        features[1:] -= self.centres[:, None]
        components = self.mixture.at(features, widening)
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
        level: LevelVariance | None = None,
    ) -> "ConditionalPrior":
        """`information` and `residuals` are on the scale of the location, and need only be rough."""
        least = min(
            sample.least_outcomes,
            float(np.quantile(information, max(0.75, 1 - INFORMATIVE_UNITS / len(information)))),
        )
        weights = sample.weights * (information >= least)
        informative = weights * information > 0
        floor = min_informative_size(inputs[0], weights * information)
        knots = np.quantile(inputs[0][informative] if informative.any() else floor, SIZE_KNOTS)
        sizes = np.maximum([floor, *knots, np.quantile(inputs[0], 0.995)], floor)
        precision = weights * information / (1 + information * TYPICAL_SPREAD**2)
        features = _features(inputs, sizes)
        centres = features[1:] @ _normalised(precision)
        features[1:] -= centres[:, None]

        is_rate = isinstance(likelihood, RateLikelihood)
        width = 3 if is_rate else 4
        prior_mean = Components(*np.zeros((3, len(features))))
        # A rate follows its prediction, and an effect does not, until the sample says otherwise.
        prior_mean.location[[0, 2]] = centres[1] * is_rate, is_rate
        prior_mean.log_spread[0] = np.log(TYPICAL_SPREAD)
        of_first = np.array(PRIOR_SD)[:, :width]
        of_second = np.tile(np.array(SIZE_SD)[:, None], len(features))
        of_second[:, [0, *range(2, width)]] = np.delete(of_first, 1, axis=1)
        held = Components(*of_first)
        if not (sample.fixed_trials and sample.size_feature):
            held.log_weight[1] = held.location[1] = HELD
        if not sample.fixed_trials:
            held.log_spread[1] = HELD

        def problem(units: Array, weights: Array, prior_sd: Array, outliers: float) -> PenalisedLikelihood:
            return PenalisedLikelihood(
                _part(likelihood, units),
                features[: prior_sd.shape[1], units],
                weights,
                np.array(prior_mean)[:, : prior_sd.shape[1]],
                prior_sd,
                outliers,
                inputs[0][units] >= floor,
                level and LevelVariance(*(values[units] for values in level)),
            )

        def finished(solved: PenalisedLikelihood, solution: Iterate, sizes: Array) -> "ConditionalPrior":
            mixture, widenings = solved.mixture(solution), np.zeros(1)
            if sample.blocks > 1:
                by_unit = weights[informative] / sample.weights.mean()
                widenings = problem(informative, by_unit, solved.prior_sd, outlier_weight).widenings(
                    mixture, sample.block[informative], sample.blocks
                )
            return cls(mixture, centres[: len(solved.features) - 1], sizes, widenings)

        # In a sum of a few credits, their own skew cannot be told from a second group of units.
        shows_shape = not sample.fractional or np.median(information[weights > 0]) >= OUTCOMES_FOR_A_SHAPE
        thinned = _thinned(weights * informative, _interest(residuals, information))
        first, solution = problem(*thinned, of_first, outlier_weight).solve(
            MAX_COMPONENTS if shows_shape else 1
        )
        prior = finished(first, solution, sizes[[0, -1]])
        if sample.fixed_trials or not sample.compares:
            return prior
        second = problem(*thinned, of_second, first.outlier_weight)
        better = second.improve(solution)
        return replace(prior, given_size=better and finished(second, better, sizes))


def _features(inputs: Sequence[Array], sizes: Array) -> Array:
    size = inputs[0].clip(sizes[0], sizes[-1])
    return np.stack([np.ones(len(size)), size, *inputs[1:], *np.maximum(size - sizes[1:-1, None], 0.0)])


def _part(likelihood: AnyLikelihood, units: Array) -> AnyLikelihood:
    return type(likelihood)(*(values[units] for values in vars(likelihood).values()))


def _interest(residuals: Array, information: Array) -> Array:
    """Outliers decide the tails, so a sample keeps them first."""
    return 1 + np.minimum(residuals**2 * information / (1 + information * TYPICAL_SPREAD**2), 50.0)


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
    point_mass: PointMassPrior | None = None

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
            _level_variance(rows, prediction),
        )
        if len(prediction) == 1:
            return cls(rate)
        effects = EffectLikelihood.of(rows)
        inputs = _effect_inputs(rows, prediction, counts.posterior(rate.at(inputs, sample.block)))
        residuals = effects.effect_of(divide(effects.successes, effects.trials)) - inputs[1]
        effect = ConditionalPrior.fit(
            effects, inputs, effects.information, residuals, sample, OUTLIER_WEIGHT / 10
        )
        units, weights = _thinned(
            sample.weights * (effects.trials > 0), _interest(residuals, effects.information)
        )
        share = np.average(effects.trials > 0, weights=sample.weights)
        continuous = effect.at([values[units] for values in inputs], sample.block[units])
        return cls(rate, effect, PointMassPrior.fit(_part(effects, units), continuous, weights, share))

    @property
    def given_size(self) -> "Prior | None":
        """The prior that knows each unit's trials, if this one does not and they tell something."""
        if not (self.rate.given_size or (self.effect and self.effect.given_size)):
            return None
        return Prior(
            self.rate.given_size or self.rate, self.effect and (self.effect.given_size or self.effect)
        )

    def posteriors(
        self, rows: Batch, prediction: Array, block: Array, main: Posterior | None = None
    ) -> Posteriors:
        """`main` is this prior's own, if that is at hand."""
        main, second = main or self.posterior(rows, prediction, block), self.given_size
        with_null = None
        if self.point_mass and self.effect and isinstance(main, DifferencePosterior):
            continuous = self.effect.at(_effect_inputs(tempered(rows), prediction, main.base), block)
            with_null = self.point_mass.posterior(main, continuous)
        return Posteriors(main, [second.posterior(rows, prediction, block)] if second else [], with_null)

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

    def log_likelihood(self, rows: Batch, prediction: Array, block: Array) -> float:
        """Of both arms' counts together."""
        counts, inputs = _rate_inputs(rows := tempered(rows), prediction)
        prior = self.rate.at(inputs, block, _level_variance(rows, prediction))
        return float((counts.posterior(prior).log_evidence - shares(prior.log_weight)[1]).sum())

    @property
    def components(self) -> int:
        return (self.effect or self.rate).mixture.coefficients.shape[1]


def _logit(rate: Array) -> Array:
    rate = rate.clip(1e-15, 1 - 1e-15)
    return np.log(rate / (1 - rate))  # scipy's takes twice as long


def _rate_inputs(rows: Batch, prediction: Array) -> tuple[RateLikelihood, list[Array]]:
    counts = RateLikelihood(rows.successes.sum(axis=0), rows.trials.sum(axis=0))
    size = np.log(np.maximum(counts.trials, 1)) + rows.extra.get(SIZE_SHIFT, 0.0)
    return counts, [size, _logit(prediction.mean(axis=0))]


def _level_variance(rows: Batch, prediction: Array) -> LevelVariance | None:
    if LEVERAGE not in rows.extra and SIZE_VARIANCE not in rows.extra:
        return None
    factor, added = LevelVariance.of(
        rows.extra.get(LEVERAGE, np.zeros(len(rows))),
        np.maximum(rows.size, 1) * prediction[0] * (1 - prediction[0]),
    )
    return LevelVariance(factor, added + rows.extra.get(SIZE_VARIANCE, 0.0))


def _effect_inputs(rows: Batch, prediction: Array, base: RatePosterior) -> list[Array]:
    """The last is how the trials were divided, which only a prior given size uses."""
    size = np.log(np.maximum(rows.size, 0.5)) + rows.extra.get(SIZE_SHIFT, 0.0)
    return [size, contrast(_logit(prediction)), _logit(base.mean), contrast(np.log1p(rows.trials))]
