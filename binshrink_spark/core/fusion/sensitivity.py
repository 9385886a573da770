"""How wrong the observed effects can be, if the true odds of treatment are within Γ times the fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.core.arrays import Array, divide
from binshrink_spark.core.fusion.cells import Cells, resample
from binshrink_spark.core.fusion.estimators import Gaps

MAX_GAMMA = 1000
# Executors evaluate the same replicates at each of these, so the search for Γ needs no further scan.
GAMMAS = MAX_GAMMA ** np.linspace(0, 1, 65) ** 2


def extremes(cells: Cells, gammas: Array) -> tuple[Array, Array]:
    """The least and greatest weighted mean under each Γ (Zhao, Small and Bhattacharya)."""
    return -_greatest(cells, gammas, sign=-1), _greatest(cells, gammas, sign=1)


def _greatest(cells: Cells, gammas: Array, sign: int) -> Array:
    """Of sign × outcome: z is Γ above a threshold and 1/Γ below it, and every threshold is tried."""
    odds = cells.odds[..., ::-sign].cumsum(-1)
    odds_outcome = sign * cells.odds_outcome[..., ::-sign].cumsum(-1)
    rows, outcome = cells.rows.sum(-1, keepdims=True), sign * cells.outcome.sum(-1, keepdims=True)

    def under(gamma: float) -> Array:
        raised = gamma - 1 / gamma
        total = raised * odds_outcome + (outcome + odds_outcome[..., -1:] / gamma)
        weight = raised * odds + (rows + odds[..., -1:] / gamma)
        return (total / weight).max(-1)

    return np.array([under(gamma) for gamma in gammas])


def effect_extremes(control: Cells, treated: Cells, gammas: Array) -> Array:
    """The effect's least and greatest value: the axes are side, Γ and, if the cells have them, replicate."""
    return np.array(extremes(treated, gammas)) - np.array(extremes(control, gammas))[::-1]


def bias_and_variance(
    control: Cells, treated: Cells, gammas: Array, replicates: int, seed: Sequence[int]
) -> tuple[Array, Array]:
    """Each extreme's distance from the observed effect, and its bootstrap variance, by side and Γ."""
    random = np.random.default_rng(seed)
    drawn = effect_extremes(
        resample(control, replicates, random), resample(treated, replicates, random), gammas
    )
    bias = effect_extremes(control, treated, gammas) - (treated.mean - control.mean)
    return bias, drawn.var(-1, ddof=1)


@dataclass(frozen=True)
class Sensitivity:
    """The axes of `bias` and `variance` are stratum, side and Γ."""

    gammas: Array  # GAMMAS, and then the user's own, if there is one
    bias: Array
    variance: Array

    def of(self, strata: Array) -> "Sensitivity":
        return Sensitivity(self.gammas, self.bias[strata], self.variance[strata])

    def factors(self, gaps: Gaps) -> Array:
        """λ(Γ) at each of `gammas`."""
        return _factor(gaps, self.bias, self.variance)

    def implied_gamma(self, gaps: Gaps, factor: float) -> float | None:
        """The Γ at which λ(Γ) falls to `factor`, or None if it has not by MAX_GAMMA."""
        from scipy.interpolate import CubicSpline
        from scipy.optimize import bisect

        known = len(GAMMAS)
        reached = np.flatnonzero(self.factors(gaps)[:known] <= factor)
        if not len(reached):
            return None
        if reached[0] == 0:
            return 1.0
        # Bias and variance are smooth in log Γ, where λ itself is steep and has corners.
        near = slice(max(reached[0] - 3, 0), min(reached[0] + 3, known))
        knots = np.log(GAMMAS)
        between = CubicSpline(
            knots[near], np.array([self.bias[..., near], self.variance[..., near]]), axis=-1
        )

        def excess(log_gamma: float) -> float:
            return _factor(gaps, *between([log_gamma]))[0] - factor

        return float(np.exp(bisect(excess, knots[reached[0] - 1] - 1e-9, knots[reached[0]] + 1e-9)))


def _factor(gaps: Gaps, bias: Array, variance: Array) -> Array:
    worst = (bias**2 + variance).max(axis=1)
    return divide(gaps.experiment_risk, gaps.experiment_risk + gaps.share @ worst)
