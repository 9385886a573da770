"""The contexts' effects by maximum likelihood, where the units' own log odds are normal random effects.

A ranker moves an ad down after bad luck, so comparing the ad with itself makes the effect of position too
small. This likelihood holds under any such rule. It fails if the ranker knows quality from elsewhere.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.contexts.odds_ratios import DILUTION, MAX_STEPS, PRIOR_SD, Cells, Scale

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
VARIANCES = 1e-4, 25.0  # the least and the greatest


def fit_random_effects(cells: Cells, scale: Scale, start: Array) -> Array:
    """The logs of the ratios, by Fisher's scoring with adaptive Gauss–Hermite quadrature."""
    cells = replace(cells, trials=cells.trials * DILUTION[scale])
    y, n, stratum = cells.successes, cells.trials, cells.stratum
    effects, prior, variance = start, np.eye(cells.width) / PRIOR_SD**2, 0.5
    mean = logit((y.sum() + 0.5) / (n.sum() + 1)) - np.average(start[cells.levels].sum(axis=0), weights=n)
    modes = np.zeros(stratum.max() + 1)
    for _ in range(MAX_STEPS):
        fixed = mean + effects[cells.levels].sum(axis=0)
        modes, weight = _modes(cells, fixed, variance, modes)
        precision = cells.per_stratum(weight) + 1 / variance
        points = modes + NODES[:, None] / np.sqrt(precision)
        scores = fixed + points[:, stratum]
        fits = np.array([cells.per_stratum(y * score + n * log_expit(-score)) for score in scores])
        after = softmax(fits - points**2 / (2 * variance) + (np.log(NODE_WEIGHTS) + NODES**2 / 2)[:, None], 0)
        residuals = y - n * (after[:, stratum] * expit(scores)).sum(axis=0)

        shared = cells.by_stratum_and_level(weight / np.sqrt(precision[stratum]))
        information = (cells.design.T @ cells.design.multiply(weight[:, None]) - shared.T @ shared).toarray()
        step = np.linalg.solve(information + prior, cells.design.T @ residuals - prior @ effects).clip(-1, 1)
        # What the effects share is the mean's, which has no prior.
        common = (effects + step).mean()
        effects, mean = effects + step - common, mean + len(cells.levels) * common
        reliability = 1 - 1 / (precision * variance)
        growth = ((after * points**2).sum(axis=0) / variance - 1).sum() / (reliability @ reliability + 1)
        variance = float(np.clip(variance * (1 + np.clip(growth, -0.5, 1.0)), *VARIANCES))
        if np.abs(step).max() < 1e-4:
            break
    return effects


def _modes(cells: Cells, fixed: Array, variance: float, modes: Array) -> tuple[Array, Array]:
    """Each stratum's likeliest random effect, and each cell's information there."""
    for _ in range(MAX_STEPS):
        rate = expit(fixed + modes[cells.stratum])
        weight = cells.trials * rate * (1 - rate)
        slope = cells.per_stratum(cells.successes - cells.trials * rate) - modes / variance
        step = slope / (cells.per_stratum(weight) + 1 / variance)
        modes = modes + step.clip(-1, 1)
        if np.abs(step).max() < 1e-3:
            break
    return modes, weight
