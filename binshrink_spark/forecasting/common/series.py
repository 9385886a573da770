"""One series of counts, which neither the mix of units nor any single unit can move."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.corrections.delays import DelayCurve
from binshrink_spark.forecasting.common.period_sums import PeriodSums
from binshrink_spark.forecasting.common.rate import (
    deviance,
)
from binshrink_spark.forecasting.input.periods import EDGE, MIN_PERIODS, Calendar

GROUP_SD = 0.1  # by so much a group's log odds may differ from the others' without being an outlier
OUTLIER = 2.5  # robust standard deviations
NEW_SHARE = 0.02  # of a period's weight, for new units, or twice their usual share
MIX_STEP, USUAL_PERIODS = 0.05, 28  # the least step in log odds, and the periods that show what is usual
MAX_SHARE = 0.1  # of a period's weight, for one group


def _rounded(sums: Array) -> Array:
    """Sums in another order differ in their last digits, which must not reach the fit."""
    return sums.astype(np.float32).astype(float)


class Series:
    """The counts that the usual mix of units would have had, scaled to be as noisy as the sums are."""

    def __init__(
        self,
        sums: PeriodSums,
        assumed: Array,
        calendar: Calendar,
        delay: DelayCurve | None,
        mix: Array | None = None,
    ) -> None:
        """`assumed` are the rates behind `sums.expected`, and `mix` is the total of `mix_sums`."""
        self.sums, self.assumed = PeriodSums(*map(_rounded, vars(sums).values())), assumed
        self.delay, self.mix = None, np.ones(len(assumed))
        self.group_weights = self._capped()
        self.is_fractional = np.cumsum(calendar.successes % 1) > 0
        if delay:
            # The weighted successes have a curve of their own, since large units count for less in them.
            by_period = sparse.kron(sparse.eye(len(assumed)), np.ones((1, sums.trials.shape[1])))
            weighted = by_period @ sparse.diags(self.group_weights.ravel()) @ self.sums.late
            prompt = np.sum(self.group_weights * self.sums.successes, axis=1)
            self.delay = replace(delay, triangle=np.column_stack([prompt, weighted.toarray()]))
        if mix is not None:
            self._adjust_for(_rounded(mix))

    def _capped(self) -> Array:
        """Each group's weight. A launch of many units says little of the rate that the others share."""
        information = self.sums.expected * (1 - divide(self.sums.expected, self.sums.trials))
        new, old = divide(information[:, 0], information.sum(axis=1)), information[:, 1:]
        usual = pd.Series(new[1:]).rolling(USUAL_PERIODS, 1).median().to_numpy()
        allowed = np.maximum(2 * np.append([1, 1], usual)[: len(new)], NEW_SHARE)
        share = np.maximum(MAX_SHARE, 2 / (old > 0).sum(axis=1, keepdims=True).clip(1))
        limits = divide(allowed, new), divide(share * old.sum(axis=1, keepdims=True), old)
        return np.minimum(np.column_stack(limits), 1)

    def _adjust_for(self, mix: Array) -> None:
        """Take out of the pooled odds the changes that come from which units have the trials.

        A unit's past overstates its present if it wears out, or if it was picked for its luck. So the mix may
        explain a move of the pooled odds, but never make one, or the common rate would fall for ever. An
        unusual step is held against the recent periods. A gradual change, as under a bandit, is held against
        the first period, and counts only as far as new units have not replaced those of that period.
        """
        left_over: list[float] = []
        steps = 0.0
        not_replaced = np.cumprod(1 - divide(self.sums.trials[:, 0], self.sums.trials.sum(axis=1)))
        for period in range(1, len(self.assumed)):
            if not self.sums.trials[period].any():
                continue
            successes, failures = self.before(period)
            rates = (successes + self.assumed[:period]) / (successes + failures + 1)
            arrived = self.delay.arrived[period, :period] if self.delay else 1
            earlier, trials, pseudo = *mix[:, period, :period], mix[0, period, period] + EDGE
            odds = (earlier @ (1 - rates) + pseudo) / (max((trials * arrived - earlier) @ rates, 0) + pseudo)
            old = self.delay.old_periods[period + 1] if self.delay else period + 1
            successes, failures = self.before(period + 1)
            common = np.log((successes + 0.5) / (failures + 0.5))[: max(old, 1)]
            before, now = (common + np.log(self.mix[: len(common)])).take([period - 1, period], mode="clip")
            # Successes that have yet to arrive show no move, and cannot contradict a step.
            seen = self.delay.arrived[period + 1, period] if self.delay else 1
            if len(left_over) >= MIN_PERIODS:
                recent = np.array(left_over[-USUAL_PERIODS:])
                step = np.log(odds) - steps - np.median(recent)
                if abs(step + steps) < abs(step):
                    steps, step = 0, step + steps
                if abs(step) > max(MIX_STEP, 4 * np.std(recent)):
                    move = now - np.median(common[:period][-USUAL_PERIODS:]) - steps
                    steps += seen * _agreed(step, move) + (1 - seen) * step
            left_over.append(np.log(odds) - steps)
            move = seen * now + (1 - seen) * before - common[0] - steps
            gradual = not_replaced[period] * _agreed(left_over[-1], move)
            self.mix[period:] = np.exp(steps + gradual)

    def before(self, origin: int) -> tuple[Array, Array]:
        """The successes and failures of the earlier periods, as they were known at the origin."""
        if self.delay is None:
            successes, failures = self._settled[:, :origin]
        else:
            late, groups = self._late, self.sums.trials.shape[1]
            is_known = late.col < self.delay.columns[origin, late.row // groups]
            arrived = np.bincount(late.row, late.data * is_known, late.shape[0]).reshape(-1, groups)
            successes, failures = self._combined(
                (self.sums.successes + arrived)[:origin], self.delay.arrived[origin, :origin, None]
            )
            is_old = np.arange(origin) < self.delay.old_periods[origin]
            successes, failures = successes * is_old, failures * is_old
        odds = self.assumed[:origin] / (1 - self.assumed[:origin])
        # The odds are divided by the mix, in a way that keeps the information.
        kept = (1 + odds) / (1 + odds * self.mix[:origin])
        return successes * kept, failures * kept * self.mix[:origin]

    @cached_property
    def _late(self) -> sparse.coo_matrix:
        return self.sums.late.tocoo()

    @cached_property
    def _settled(self) -> Array:
        return np.array(self._combined(self.sums.successes, 1.0))

    def _combined(self, successes: Array, arrived: Array | float) -> tuple[Array, Array]:
        sums, end = self.sums, len(successes)
        trials, expected, reweighted = (
            values[:end] * arrived for values in (sums.trials, sums.expected, sums.reweighted)
        )
        trials, weights = np.maximum(trials, successes), self.group_weights[:end]
        dispersion = np.ones(end)
        if successes.shape[1] > 2:
            old = [values[:, 1:] for values in (successes, trials, expected, reweighted, weights)]
            outlier_weights, dispersion = _agreement(*old)
            weights = weights * np.column_stack([np.ones(end), outlier_weights])
            if self.is_fractional[:end].any():
                dispersion *= np.where(self.is_fractional[:end], _dispersion(*old[:4]), 1)
        successes, trials, expected, reweighted = (
            np.sum(weights * values, axis=1) for values in (successes, trials, expected, weights * reweighted)
        )
        assumed = self.assumed[:end]
        mixed, scale = (
            divide(expected, trials, assumed).clip(EDGE, 1 - EDGE),
            divide(expected, reweighted * dispersion),
        )
        return scale * successes * assumed / mixed, scale * (trials - successes) * (1 - assumed) / (1 - mixed)


def _agreed(first: float, second: float) -> float:
    """The smaller of two moves in one direction, and zero for opposite ones."""
    return float(np.median([0, first, second]))


def _dispersion(successes: Array, trials: Array, expected: Array, reweighted: Array) -> Array:
    """For each period, the variance among the groups so far over the binomial one, if that is less than 1."""
    ratio = divide(successes.sum(axis=1), expected.sum(axis=1))[:, None]
    variance = ratio * reweighted * (1 - divide(ratio * expected, trials))
    squares = divide((successes - ratio * expected) ** 2, variance).clip(max=10).sum(axis=1)
    freedom = ((variance > 0).sum(axis=1) - 1).clip(0)
    recency = np.arange(len(ratio))  # at first, units differ by their levels too
    return np.minimum((np.cumsum(recency * squares) + 20) / (np.cumsum(recency * freedom) + 20), 1)


def _agreement(
    successes: Array, trials: Array, expected: Array, reweighted: Array, weights: Array
) -> tuple[Array, Array]:
    """Weights that fall quickly where a group lies far from its period's median, against the others.

    Also each period's overdispersion: where the groups disagree, their mean says little of a common rate.
    """
    rate = divide(expected, trials, 0.5).clip(EDGE, 1 - EDGE)
    scale = divide(expected, reweighted + (GROUP_SD * expected) ** 2 * (1 - rate))
    successes, trials = scale * successes, scale * trials
    hits, misses = successes * (1 - rate), (trials - successes) * rate

    def mean_odds(weights: Array) -> Array:
        totals = [
            np.sum(weights * divide(term, scale), axis=1, keepdims=True) + 0.1 for term in (hits, misses)
        ]
        return totals[0] / totals[1]

    # A group with few counts has no ratio of its own, and stays near the mean.
    mean = mean_odds(weights)
    pseudo = 1 / np.maximum(mean, 1)
    centre = _quantiles((hits + pseudo * mean) / (misses + pseudo), trials > 0, 0.5)
    for _ in range(2):
        fitted = (rate * centre / (rate * centre + 1 - rate)).clip(EDGE, 1 - EDGE)
        distances = np.sqrt(deviance(successes, trials, fitted).clip(0))
        # The lower third of the distances still shows their usual size when half of the groups stand out.
        usual = np.maximum(_quantiles(distances, trials > 0, 1 / 3) / 0.43, 1)
        found = np.minimum(divide(OUTLIER * usual, distances, 1.0), 1) ** 4
        centre = mean_odds(weights * found)
    squares = divide(np.sum(np.minimum(distances, 3 * OUTLIER) ** 2, axis=1), np.sum(trials > 0, axis=1))
    return found, np.maximum(squares / 2, 1)


def _quantiles(values: Array, is_present: Array, share: float) -> Array:
    """Each row's quantile among the values that are present, as a column; 1 for a row with none."""
    ordered = np.sort(np.where(is_present, values, np.inf), axis=1)
    place = share * (is_present.sum(axis=1, keepdims=True).clip(1) - 1)
    low, high = (np.take_along_axis(ordered, end(place).astype(int), 1) for end in (np.floor, np.ceil))
    return np.nan_to_num((low + high) / 2, posinf=1.0)
