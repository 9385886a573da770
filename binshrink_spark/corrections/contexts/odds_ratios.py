"""Odds ratios or rate ratios that are common to many strata, by Mantel and Haenszel's estimating equation.

A stratum is one arm of one unit, and a cell is a stratum's trials in one context. Suppose that the log
odds in cell a are the stratum's own plus xₐ·β. With y successes and f failures, any two cells of one
stratum then have E[yₐ·f_b]·exp(x_b·β) = E[y_b·fₐ]·exp(xₐ·β). The stratum's own rate cancels, however
few its trials are. A fit with one parameter per stratum would be biased where strata are small.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, xlog1py, xlogy

from binshrink_spark.base.arrays import Array, divide

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

Scale = Literal["odds", "rate"]  # what a context multiplies

# Of a level's effect, before any data. It matters only for a level that is rare, or not linked.
PRIOR_SD = 1.0
# A rate ratio is the odds ratio of a rare event, so trials are multiplied by this much to fit one.
DILUTION: dict[Scale, float] = {"odds": 1.0, "rate": 1000.0}
CLEARLY_BETTER = 2.0  # standard errors, by which the rate's fit must beat that of the odds
FULL_WEIGHT = 100.0  # a stratum with more information on its own slope gains little more weight
MAX_STEPS = 50


@dataclass(frozen=True)
class Cells:
    stratum: Array  # numbered from 0
    levels: Array  # one row per column; the levels of all the columns are numbered in one sequence
    successes: Array
    trials: Array
    width: int  # the number of levels

    def per_stratum(self, values: Array) -> Array:
        return np.bincount(self.stratum, values)

    @cached_property
    def design(self) -> "csr_matrix":
        """The sparse indicators of the levels, with one row per cell."""
        return self._sparse(np.arange(len(self.stratum)), np.ones(len(self.stratum)))

    def by_stratum_and_level(self, values: Array) -> "csr_matrix":
        return self._sparse(self.stratum, values)

    def _sparse(self, row: Array, values: Array) -> "csr_matrix":
        from scipy.sparse import csr_matrix  # slow to import, and workers never fit

        places = np.tile(row, len(self.levels)), self.levels.ravel()
        return csr_matrix((np.tile(values, len(self.levels)), places), (row.max() + 1, self.width))


class CommonRatios(NamedTuple):
    scale: Scale
    effects: Array  # the logs of the ratios
    covariance: Array
    slope_variance: float  # of the factor by which a unit's own effects differ from the common ones
    log_likelihood: Array  # by stratum


def fit_common_ratios(cells: Cells) -> CommonRatios:
    odds, rate = (fit_on_scale(cells, scale) for scale in ("odds", "rate"))
    gain = rate.log_likelihood - odds.log_likelihood  # Vuong's test, as neither model may be right
    return rate if gain.sum() > CLEARLY_BETTER * np.sqrt(gain @ gain) else odds


def fit_on_scale(cells: Cells, scale: Scale) -> CommonRatios:
    diluted = replace(cells, trials=cells.trials * DILUTION[scale])
    effects, prior = np.zeros(cells.width), np.eye(cells.width) / PRIOR_SD**2
    for _ in range(MAX_STEPS):
        scores, information = _equations(diluted, effects)
        step = np.linalg.solve(information + prior, np.asarray(scores.sum(axis=0))[0] - prior @ effects)
        effects = effects + step
        if np.abs(step).max() < 1e-7:
            break
    covariance = _covariance(information + prior, (scores.T @ scores).toarray() + prior)
    effect = effects[cells.levels].sum(axis=0)
    chance = _fitted_rates(diluted, effect)
    rate = (chance * DILUTION[scale]).clip(1e-15, 1 - 0.01 / cells.trials)
    fit = cells.per_stratum(xlogy(cells.successes, rate) + xlog1py(cells.trials - cells.successes, -rate))
    slope_variance = _slope_variance(cells, effect, rate, diluted.trials * chance * (1 - chance))
    return CommonRatios(scale, effects, covariance, slope_variance, fit)


def _equations(cells: Cells, effects: Array) -> tuple["csr_matrix", Array]:
    """Each stratum's score, and the information, summed over all pairs of cells without forming them.

    With q the rate of an average unit in a cell, the pair (a, b) adds (xₐ − x_b)·yₐ(1 − qₐ)·f_b·q_b over
    the stratum's Σnq(1 − q). For rare successes that is the score of the conditional likelihood.
    """
    effect = effects[cells.levels].sum(axis=0)
    pooled = cells.successes.sum() / cells.trials.sum()
    q = expit(logit(pooled) + effect - np.average(effect, weights=cells.trials))
    scale = np.sqrt(cells.per_stratum(cells.trials * q * (1 - q)))[cells.stratum]
    wins, losses = cells.successes * (1 - q) / scale, (cells.trials - cells.successes) * q / scale
    won, lost = (x * cells.per_stratum(other)[cells.stratum] for x, other in ((wins, losses), (losses, wins)))
    own = cells.design.T @ cells.design.multiply((won + lost)[:, None])
    crossed = cells.by_stratum_and_level(wins).T @ cells.by_stratum_and_level(losses)
    return cells.by_stratum_and_level(won - lost), (own - crossed - crossed.T).toarray() / 2


def _covariance(information: Array, squared_scores: Array) -> Array:
    """The sandwich, which allows for repeat visitors and uneven effects, but never less than the model's.

    Few strata leave the sandwich too small: with only one, its score is zero.
    """
    root = np.linalg.inv(np.linalg.cholesky(information))
    inflation, directions = np.linalg.eigh(root @ squared_scores @ root.T)
    half = root.T @ directions * np.sqrt(np.maximum(inflation, 1.0))
    return half @ half.T


def _fitted_rates(cells: Cells, effect: Array) -> Array:
    """Given the effects, with each stratum's own log odds at their maximum likelihood."""
    successes, trials = cells.per_stratum(cells.successes), cells.per_stratum(cells.trials)
    own = logit(successes / trials) - cells.per_stratum(cells.trials * effect) / trials
    for _ in range(MAX_STEPS):
        rate = expit(own[cells.stratum] + effect)
        expected = cells.trials * rate
        step = divide(successes - cells.per_stratum(expected), cells.per_stratum(expected * (1 - rate)))
        own += step.clip(-1, 1)
        if np.abs(step).max() < 1e-7:
            break
    return rate


def _slope_variance(cells: Cells, effect: Array, rate: Array, sensitivity: Array) -> float:
    """A moment estimate of τ²: a stratum's score for its own slope has its binomial variance, plus τ²I².

    `sensitivity` is the slope of a cell's expected successes in its effect.
    """
    mean = divide(cells.per_stratum(sensitivity * effect), cells.per_stratum(sensitivity))
    centred, trials = effect - mean[cells.stratum], cells.per_stratum(cells.trials)
    score = cells.per_stratum((cells.successes - cells.trials * rate) * centred)
    noise = cells.per_stratum(cells.trials * rate * (1 - rate) * centred**2) * divide(trials, trials - 1)
    information = cells.per_stratum(sensitivity * centred**2)
    weight = 1 / (1 + information / FULL_WEIGHT) ** 2
    # The constant keeps the estimate near zero where no stratum has any information.
    return max(float(weight @ (score**2 - noise) / (weight @ information**2 + FULL_WEIGHT)), 0.0)
