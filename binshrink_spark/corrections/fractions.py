"""The dispersion of fractional successes: their variance as a share c of the binomial one.

A conversion that is credited with a share w adds w and not 1, so c is about E[w²]/E[w]. Dividing successes
and trials by c gives counts that are as noisy as binomial ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from binshrink_spark.base.arrays import Array, divide

STEPS = 8
LEAST = 1e-4
ROUGH = 0.2  # the relative standard error beyond which the user is warned
OUTLYING = 50.0  # standard deviations at which a square is capped, so that no outlier decides the fit
CREDIT_VARIANCE = 0.3  # a guess at the credits' squared coefficient of variation, used only in weights


@dataclass(frozen=True)
class Dispersion:
    value: float = 1.0
    standard_error: float = 0.0

    @classmethod
    def of_events(cls, successes: float, squared_successes: float, trials: float) -> "Dispersion":
        """From sums over single trials, whose variance at the rate θ is θ(E[w²]/E[w] − θ)."""
        if not 0 < successes < trials or squared_successes >= successes:
            return cls()
        rate = successes / trials
        return cls(max(float((squared_successes / successes - rate) / (1 - rate)), LEAST))

    @classmethod
    def fit(
        cls,
        successes: Array,
        trials: Array,
        prediction: Array,
        weights: Array | None = None,
        leverage: Array | float = 0.0,
    ) -> "Dispersion":
        """From units' sums, and predictions that are free of their successes.

        Pearson's squared residual has the mean c + s²x, where x is the binomial variance of the successes
        and s the spread of the true logits. So c is the intercept of a weighted regression on x.
        A prediction from a few other units adds noise of its own, which their `leverage` takes out again.
        """
        variance = trials * prediction * (1 - prediction)
        used = variance > 0
        if not (np.abs(successes - np.round(successes))[used] > 1e-9).any():
            return cls()
        x, weights = variance[used], np.ones(used.sum()) if weights is None else weights[used]
        squares = ((successes - trials * prediction) ** 2 * (1 - leverage))[used] / x
        # A term whose mean is 1 stands in for the constant. It cancels most of the noise of small counts.
        observed = (successes * (1 - 2 * prediction) + trials * prediction**2)[used] / x
        instruments, design = (np.stack([first, x / x.mean()]) for first in (np.ones(len(x)), observed))
        weights = weights / weights.mean()
        most = float(np.clip(np.average(squares, weights=weights) * (1 + 3 / np.sqrt(len(x))), LEAST, 2.0))
        value, slope, error = most / 2, 0.1 * x.mean(), 1.0
        for _ in range(STEPS):
            noise = 2 * (value + slope * design[1]) ** 2 + CREDIT_VARIANCE * value**3 / x
            scaled = instruments * weights / noise
            capped = np.minimum(squares, np.array([value, slope]) @ design + OUTLYING * np.sqrt(noise))
            ridge = (1e-9 + 1e-12 * scaled[0].sum()) * np.eye(2)
            influence = np.linalg.solve(scaled @ design.T + ridge, scaled)
            fitted = influence @ capped
            spread = float(np.linalg.norm(influence[0] * (capped - fitted @ design)))
            # Where all units have one size, only chance tells the two columns apart.
            by_size = np.linalg.inv(scaled @ instruments.T + ridge)[0, 0] ** 0.5
            value, error = _truncated_moments(fitted[0], max(spread, by_size), most)
            slope = max(float(divide(scaled[1] @ (capped - value * observed), scaled[1] @ design[1])), 0.0)
        return cls(min(value, 1.0), error)

    @property
    def warnings(self) -> list[str]:
        text = (
            f"The noise of the fractional successes is put at {self.value:.2g} ± {self.standard_error:.1g} "
            "times that of whole ones. The units are too few, or too alike in size, to say more, so the "
            "intervals and chances are rough. An event log, with one row per trial, gives it exactly."
        )
        return [text] if self.standard_error > ROUGH * self.value else []


def _truncated_moments(estimate: float, standard_error: float, most: float) -> tuple[float, float]:
    """The posterior mean and standard deviation under a uniform prior up to `most`.

    Units of one size say nothing of the intercept, and then get the middle of that range. With half of
    the squared residuals taken for noise, intervals cover as they should whatever the true share is.
    """
    edges = np.linspace(0, most, 2001)
    mass = np.diff(ndtr((edges - np.clip(estimate, 0, most)) / standard_error)) + 1e-300
    points = (edges[1:] + edges[:-1]) / 2
    mean = float(np.average(points, weights=mass))
    return max(mean, LEAST), float(np.sqrt(np.average((points - mean) ** 2, weights=mass)))
