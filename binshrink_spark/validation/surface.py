"""`linear`'s error as a function of λ, estimated twice: by SURE in training, and on the held-out trials."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.rates.linear.rule import Risk

POINTS = 41


@dataclass(frozen=True)
class Surfaces:
    """Two quadratics with the same curvature. If SURE is right, they have the same slopes too."""

    sure: Risk
    # The holdout error at λ = (0, 0), (1, 0) and (0, 1), which fix the plane by which the two differ.
    at_pooled: float
    at_raw: float
    at_prediction: float

    def holdout(self, first: Array | float, second: Array | float) -> Array:
        base = self.at_pooled - self.sure.at(0, 0)
        slopes = self.at_raw - self.sure.at(1, 0) - base, self.at_prediction - self.sure.at(0, 1) - base
        return self.sure.at(first, second) + base + first * slopes[0] + second * slopes[1]

    def grid(self) -> dict[str, Array]:
        """Both, around the raw, pooled and fitted λ. Without a prediction, λ₂ stays at 0."""
        seconds = np.zeros(1)
        if self.sure.a22 > 0:
            best = self.sure.minimum()[1]
            margin = max(abs(best) / 2, 0.5)
            seconds = np.linspace(min(best, 0) - margin, max(best, 0) + margin, POINTS)
        first, second = np.meshgrid(np.linspace(0, 1, POINTS), seconds)
        sure, holdout = self.sure.at(first, second), self.holdout(first, second)
        return {"lambda1": first, "lambda2": second, "sure": sure, "holdout_mse": holdout}
