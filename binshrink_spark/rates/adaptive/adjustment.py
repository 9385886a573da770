"""The posterior of each unit's rate in the whole table's mix of contexts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.contexts.effects import SUMS, ContextEffects, Mix, alternative_sums, offsets
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.posterior import Posterior, RatePosterior
from binshrink_spark.rates.adaptive.posteriors import Posteriors
from binshrink_spark.rates.adaptive.prior import Prior, PriorSample

COLUMNS = ("adjusted", "adjusted_lower", "adjusted_upper")
# Multiplying a rate toward 1 stretches its log odds. Beyond this factor, the counts are discounted for it.
MAX_STRETCH = 2.0
ROUGH_VARIANCE = 0.5  # of units' log odds. It only chooses the rate at which two likelihoods are matched.


@dataclass(frozen=True)
class Adjustment:
    """The prior is fitted again on equivalent counts, so that units shrink toward fair comparisons.

    Shrinking first and adjusting afterwards would pull two arms' difference toward zero as it was shown.
    """

    effects: ContextEffects
    prior: Prior
    alternative_prior: Prior | None = None  # under the alternative effects
    offset_slope: float = 1.0  # of the prediction's log odds

    @classmethod
    def fit(
        cls, effects: ContextEffects, sample: PriorSample, prediction: Array, offset_slope: float = 1.0
    ) -> "Adjustment":
        def prior(effects: ContextEffects, mix: Mix, prediction: Array, compares: bool) -> Prior:
            equivalent = equivalent_counts(effects, sample.rows, mix)[0]
            return Prior.fit(replace(sample, rows=equivalent, compares=compares), prediction)

        mix = effects.mix(sample.rows.extra[SUMS])
        found = cls(effects, prior(effects, mix, effects.standardised(prediction, mix), sample.compares))
        if effects.alternative is None or not sample.compares:
            return found
        found = replace(found, offset_slope=offset_slope)
        return replace(found, alternative_prior=prior(*found._alternative(sample.rows, prediction), False))

    def posteriors(self, rows: Batch, prediction: Array, block: Array) -> Posteriors:
        mix = self.effects.mix(rows.extra[SUMS])
        standardised = self.effects.standardised(prediction, mix)
        found = _posteriors(self.effects, mix, standardised, self.prior, rows, block)
        if self.alternative_prior is None:
            return found
        other = _posteriors(*self._alternative(rows, prediction), self.alternative_prior, rows, block)
        return replace(found, others=[*found.others, other.main])

    def as_shown(self, rows: Batch, prediction: Array, block: Array) -> list[Posterior]:
        """The alternative's posterior of one rate, moved back to the unit's own mix of contexts."""
        if self.alternative_prior is None or len(prediction) == 2:
            return []
        effects, mix, prediction = self._alternative(rows, prediction)
        found = self.alternative_prior.posterior(equivalent_counts(effects, rows, mix)[0], prediction, block)
        assert isinstance(found, RatePosterior)
        # One step of Newton's method inverts `standardised` at the posterior's mean.
        rate = found.mean.clip(1e-12, 1 - 1e-12)
        guess = logit(rate) + np.log(mix.relative_rate / mix.relative_complement)
        shown = expit(guess + logit(rate) - logit(effects.standardised(expit(guess), mix)))[0]
        return [replace(found, a=found.a * (1 - rate) / (1 - shown), b=found.b * rate / shown)]

    def _alternative(self, rows: Batch, prediction: Array) -> tuple[ContextEffects, Mix, Array]:
        """Its prediction takes no sign from the unit's contexts, which the unit's own luck has earned."""
        effects, sums = self.effects.alternative, rows.extra[SUMS]
        assert effects is not None
        unplaced = expit(logit(prediction.clip(1e-12, 1 - 1e-12)) - self.offset_slope * offsets(sums))
        return effects, effects.mix(alternative_sums(sums)), unplaced


def _posteriors(
    effects: ContextEffects, mix: Mix, prediction: Array, prior: Prior, rows: Batch, block: Array
) -> Posteriors:
    """Widened by the error of the effects, and by how far a unit's own effects may differ from them."""
    equivalent, stretch = equivalent_counts(effects, rows, mix)
    # Errors that both arms share cancel in their difference.
    errors = np.array([*mix.errors, np.sqrt(effects.slope_variance) * effects.shift(mix)]).swapaxes(0, 1)
    other = mix.other_error.sum(axis=0)
    variance = (contrast(errors) ** 2).sum(axis=0) + other**2
    shared = (errors.mean(axis=0) ** 2).sum(axis=0) + (other / 2) ** 2

    def widened(posterior: Posterior) -> Posterior:
        if isinstance(posterior, RatePosterior):
            # On the log odds, a relative error of the rate is 1/(1 − rate) times as large.
            gain = 1 / np.maximum(1 - posterior.mean, 0.1) if effects.scale == "rate" else 1.0
            return _widened(posterior, variance * gain**2, stretch)
        share = _widened(posterior.share, variance, stretch)
        return replace(posterior, share=share, scale_variance=posterior.scale_variance + shared)

    return prior.posteriors(equivalent, prediction, block).map(widened)


def adjusted_columns(posteriors: Posteriors, level: float) -> dict[str, Array]:
    mean, (lower, upper) = posteriors.main.mean, posteriors.interval(level)
    return dict(zip(COLUMNS, (mean, np.minimum(lower, mean), np.maximum(upper, mean)), strict=True))


def equivalent_counts(effects: ContextEffects, rows: Batch, mix: Mix) -> tuple[Batch, Array]:
    """The counts that would say as much about a unit if it had been shown in the table's mix.

    Their likelihood has the score and the information of the real one, near the unit's own rate.
    For rare successes this keeps the successes, and scales the trials by how favourable they were.
    Also returned is the factor by which adjusting stretches the log odds near that rate.
    """
    average = mix.relative_rate * effects.pooled
    strength = 1 / (ROUGH_VARIANCE * average * (1 - average))
    shown = (rows.successes + strength * average) / (rows.trials + strength)
    rate = effects.standardised(shown, mix)
    stretch = (1 - shown) / (1 - rate) if effects.scale == "rate" else np.ones(rate.shape)
    share = np.minimum(MAX_STRETCH / stretch, 1.0) ** 2
    successes = rows.successes * share * (1 - shown) / (1 - rate)
    failures = (rows.trials - rows.successes) * share * shown / rate
    equivalent = replace(rows, successes=successes, trials=successes + failures)
    return equivalent, np.minimum(stretch, MAX_STRETCH).mean(axis=0)


def _widened(posterior: RatePosterior, variance: Array, stretch: Array) -> RatePosterior:
    """With the same mean, and more variance of the log odds, which for a beta is about 1/a + 1/b.

    The part of that variance that is the noise of the unit's own counts is stretched too.
    """
    a, b = posterior.a, posterior.b
    stretched = np.maximum(stretch**2 - 1, 0.0) * posterior.counts.trials
    kept = 1 / (1 + (stretched + variance * a * b) / (a + b))
    return replace(posterior, a=a * kept, b=b * kept)
