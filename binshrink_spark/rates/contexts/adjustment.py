"""The posterior of each unit's rate in the whole table's mix of contexts."""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.adaptive.posterior import Posterior, RatePosterior
from binshrink_spark.rates.adaptive.prior import Prior, PriorSample
from binshrink_spark.rates.contexts.effects import SUMS, ContextEffects, Mix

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

    @classmethod
    def fit(cls, effects: ContextEffects, sample: PriorSample, prediction: Array) -> "Adjustment":
        mix = effects.mix(sample.rows.extra[SUMS])
        equivalent = replace(sample, rows=equivalent_counts(effects, sample.rows, mix)[0])
        return cls(effects, Prior.fit(equivalent, effects.standardised(prediction, mix)))

    def posterior(self, rows: Batch, prediction: Array, block: Array) -> Posterior:
        """Widened by the error of the effects, and by how far a unit's own effects may differ from them."""
        effects = self.effects
        mix = effects.mix(rows.extra[SUMS])
        equivalent, stretch = equivalent_counts(effects, rows, mix)
        found = self.prior.posterior(equivalent, effects.standardised(prediction, mix), block)
        # Errors that both arms share cancel in their difference.
        errors = np.array([*mix.errors, np.sqrt(effects.slope_variance) * effects.shift(mix)]).swapaxes(0, 1)
        other = mix.other_error.sum(axis=0)
        variance = (contrast(errors) ** 2).sum(axis=0) + other**2
        if isinstance(found, RatePosterior):
            # On the log odds, a relative error of the rate is 1/(1 − rate) times as large.
            gain = 1 / np.maximum(1 - found.mean, 0.1) if effects.scale == "rate" else 1.0
            return _widened(found, variance * gain**2, stretch)
        shared = (errors.mean(axis=0) ** 2).sum(axis=0) + (other / 2) ** 2
        return replace(
            found,
            share=_widened(found.share, variance, stretch),
            scale_variance=found.scale_variance + shared,
        )


def adjusted_columns(posterior: Posterior, level: float) -> dict[str, Array]:
    mean, (lower, upper) = posterior.mean, posterior.interval(level)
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
