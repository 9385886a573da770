"""The effect of a level on its units' log odds, as far as their estimates have missed it.

A level's residual is its successes less those that the estimates expect. Over the variance that noise alone
would give it, its square has the mean

    (1 + β·I)^−p + ε²·I

where I is the level's information about an effect that its units share. The first term is what remains of the
noise after a fit that followed the level's counts: as if effects had the variance β, or for p < 1 more slowly
than that. The second comes from the missed effect, whose variance is ε². A mixture over ε² lets a few levels
be far out.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.rates.adaptive.mixture import shares

CURVES = [(0.0, 1.0), *product(2.0 ** np.arange(-16, 2), (1.0, 0.5, 0.25))]  # β and p
MISSED = np.r_[0, 4.0 ** np.arange(-8, 1)][:, None]  # the values of ε²
MAX_STEPS, LARGEST_FALL, CONVERGED = 50, 0.9, 1e-6
TOLERANCE = 3.0  # in log-likelihood, which gives a 95% confidence region for β and p


class LevelResiduals(NamedTuple):
    square: Array  # of the standardised residual
    information: Array


@dataclass(frozen=True)
class MissedEffects:
    spread: float  # β
    power: float  # p
    weights: Array  # of `MISSED`

    @classmethod
    def fit(cls, levels: LevelResiduals, predicted_variance: float) -> "MissedEffects":
        """With as much following as the residuals allow. To assume too little would lose to the raw rate.

        Levels of one size cannot tell β from ε². But a fit that followed the counts must have made the
        predicted log odds of the levels vary, so their variance bounds β.
        """
        priors = [cls._given(spread, power, levels) for spread, power in CURVES]
        fits = np.array([prior._posterior(levels)[1].sum() for prior in priors])
        likely = [prior for prior, fit in zip(priors, fits, strict=True) if fit >= fits.max() - TOLERANCE]
        possible = [prior for prior in likely if prior._predicted_variance(levels) <= predicted_variance]
        if not possible:
            return min(likely, key=lambda prior: prior._predicted_variance(levels))
        return min(possible, key=lambda prior: prior._variances(levels)[0].sum())

    def gains(self, levels: LevelResiduals) -> tuple[Array, Array]:
        """The share of each residual that is a missed effect, and the variance of the level's log odds."""
        weights, (noise, total) = self._posterior(levels)[0], self._variances(levels)
        gain = MISSED / total  # per unit of information
        mean_gain = (weights * gain).sum(axis=0)
        within = (MISSED + noise * self._followed(levels)) / total
        between = (gain - mean_gain) ** 2 * levels.information * levels.square
        return mean_gain * levels.information, (weights * (within + between)).sum(axis=0)

    @classmethod
    def _given(cls, spread: float, power: float, levels: LevelResiduals) -> "MissedEffects":
        """By Newton's method. One more level is spread over the components, so that none is ruled out."""
        weights = even = np.full(len(MISSED), 1 / len(MISSED))
        likelihoods = cls(spread, power, even)._posterior(levels)[0]
        for _ in range(MAX_STEPS):
            # Each step is relative to the weights, and this gradient is zero only where they add up to 1.
            chances = weights[:, None] * likelihoods / (weights @ likelihoods)
            gradient = chances.sum(axis=1) + even - weights * (chances.shape[1] + 1)
            step = np.linalg.solve(chances @ chances.T + np.diag(even), gradient)
            weights = weights * (1 + step / max(1.0, -step.min() / LARGEST_FALL))
            if step @ gradient < CONVERGED:
                break
        return cls(spread, power, weights / weights.sum())

    def _variances(self, levels: LevelResiduals) -> tuple[Array, Array]:
        """Of the standardised residuals: from noise, and in all under each component."""
        noise = (1 + self.spread * levels.information) ** -self.power
        return noise, noise + MISSED * levels.information

    def _followed(self, levels: LevelResiduals) -> Array:
        """The share of the noise that the fit has followed, per unit of information."""
        share = -np.expm1(-self.power * np.log1p(self.spread * levels.information))
        return divide(share, levels.information, self.spread * self.power)

    def _posterior(self, levels: LevelResiduals) -> tuple[Array, Array]:
        """Each level's weights of the components, and its log-likelihood."""
        total = self._variances(levels)[1]
        return shares(np.log(self.weights)[:, None] - (np.log(total) + levels.square / total) / 2)

    def _predicted_variance(self, levels: LevelResiduals) -> float:
        weights, noise = precisions(levels.information), self._variances(levels)[0]
        return float(divide(weights @ (self._followed(levels) * (1 - noise) / noise), weights.sum()))


def precisions(information: Array) -> Array:
    """Weights for a mean over levels, in which all but the smallest count alike."""
    return information / (1 + information)
