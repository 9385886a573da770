"""Successes that arrive late, where the input does not say when.

The last periods then fall short, the more so the younger they are. That shape is held against what a common
rate does by itself: it varies from period to period and with the weekday, wanders and comes back, or drifts.
It is also held against a real fall. All these accounts are normal models of the log odds, averaged over a
grid of their parameters.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import logit, logsumexp, softmax

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.common.smoothing import REACH
from binshrink_spark.forecasting.input.periods import EDGE, Calendar

FEWEST_PERIODS, MOST_PERIODS = 8, 84
DECISIVE = 100  # the Bayes factor that is needed
# In log odds: the last period's shortfall, a period's own move, and the weekday's or the hour's part.
SHORTFALLS, MOVES, PATTERNS = 0.1 * 2 ** np.arange(0, 4, 0.5), 0.01 * 2 ** np.arange(6), (0, 0.1)
PERSISTENCES = (0, 0.5, 0.8, 1)  # of the part of a move that lasts at all
LASTING_SHARES = (0.1, 1)  # that part, of the variance
LEVEL_VARIANCE = 10


def allowing_for_shortfall(common: CommonRate, calendar: Calendar) -> CommonRate:
    """The forecast stays, since the fall may be real. Its intervals reach the rates that may yet come."""
    if not (found := shortfall(common, calendar)):
        return common
    variance = common.variance.copy()
    variance[-1] = max(variance[-1], common.shocks + REACH * found**2)
    return replace(common, variance=variance, shortfall=found)


def shortfall(common: CommonRate, calendar: Calendar) -> float:
    """By how much the last period's log odds seem to be short. It is zero unless the evidence is decisive."""
    is_usual = ~common.incidents & (calendar.fullness == 1) & (common.information > 1)
    usual = np.flatnonzero(is_usual)[-MOST_PERIODS:]
    if len(usual := usual[usual >= max(common.changes, default=0)]) < FEWEST_PERIODS:
        return 0.0
    log_odds = logit(common.observed[usual].clip(EDGE, 1 - EDGE)).clip(logit(common.realised[usual]) - 2)
    # Units that wear out, or that won their traffic by luck, fall short of their past too. The pooled rate
    # does not fall with them.
    if not 0 < _fall(log_odds) < 2 * _fall(logit(calendar.pooled[usual])):
        return 0.0
    ages = calendar.periods[usual[-1]] - calendar.periods[usual]
    late, real = _late_shapes(ages), _real_shapes(ages)
    columns = np.column_stack([log_odds - log_odds.mean(), 0 * ages, *late, *real])
    noise = np.diag(1 / common.information[usual]) + LEVEL_VARIANCE
    fits = [_log_likelihoods(noise + moves, columns) for moves in _covariances(ages, calendar.cycles[:1])]
    accounts = np.split(np.array(fits), [1, 1 + len(late)], axis=2)
    steady, short, fallen = (logsumexp(account, b=1 / account.size) for account in accounts)
    if short < max(steady + np.log(DECISIVE), fallen):
        return 0.0
    return float(softmax(accounts[1]).sum(axis=(0, 2)) @ SHORTFALLS)


def _fall(log_odds: Array) -> float:
    return float(log_odds[: len(log_odds) // 2].mean() - log_odds[-3:].mean())


def _late_shapes(ages: Array) -> list[Array]:
    """Each period's shortfall over the last one's, for delays with a short tail and with a long one."""
    scales = 2 ** np.arange(np.log2((ages[0] + 1) / 2))
    short = [np.exp(-ages / scale) for scale in scales]
    return [*short, *((1 - np.log1p(ages) / np.log1p(2 * scale)).clip(0) for scale in scales)]


def _real_shapes(ages: Array) -> list[Array]:
    """Of a rate that has really fallen: steadily, or at once in any period."""
    return [1 - ages / ages[0], *(ages <= age for age in ages[1:])]


def _covariances(ages: Array, cycles: tuple[int, ...]) -> list[Array]:
    lags, own = np.abs(ages[:, None] - ages), np.eye(len(ages))
    lasting = [np.minimum.outer(ages, ages) if p == 1 else p**lags / (1 - p**2) for p in PERSISTENCES]
    patterns = [size**2 * (lags % cycle == 0) for cycle in cycles for size in PATTERNS] or [0 * own]
    return [
        move**2 * (share * kept + (1 - share) * own) + pattern
        for move, share, kept, pattern in product(MOVES, LASTING_SHARES, lasting, patterns)
    ]


def _log_likelihoods(covariance: Array, columns: Array) -> Array:
    """Of the first column, by its last entry's shortfall and by the shapes in the other columns."""
    root = cholesky(covariance, lower=True)
    values, *shapes = solve_triangular(root, columns, lower=True).T
    residuals = values + np.multiply.outer(SHORTFALLS, shapes)
    return -np.sum(residuals**2, axis=2) / 2 - np.log(np.diag(root)).sum()
