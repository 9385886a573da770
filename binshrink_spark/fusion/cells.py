"""Observational rows as sums over cells: one cell for each stratum, arm and narrow range of the outcome.

A row's weight is 1 + z·odds, where `odds` are the odds against the arm that it is in, and z is 1 unless
there is hidden confounding. Weighted means, their extremes and their bootstrap all follow from the cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import Keyed, Sums
from binshrink_spark.fusion.effects import ArmMoments
from binshrink_spark.fusion.estimators import ROUNDING

# A bin is this many times narrower than its distance from the arm's mean, so the extremes have the same
# relative precision for any tail. No row is further than n standard errors away, so the bins never run out.
BINS_PER_FOLD = 16
BINS = 2048
# The strata are bootstrapped in this many blocks, which is as many tasks as can share the work.
BLOCKS = 32
# A propensity this close to 0 or 1 says that the other arm has next to no rows like this one.
EXTREME_PROPENSITY = 0.01
# Keeps the weights finite. A stratum is flagged for poor overlap long before it matters.
MAX_LOGIT = 30


@dataclass(frozen=True)
class OutcomeBins:
    """Sums over one arm of one stratum. The last axis has the bins, by rising outcome."""

    rows: Array
    outcome: Array  # measured from the arm's plain mean
    odds: Array
    level: Array  # each bin's outcome, as a mean weighted by the odds; the same in every replicate
    unevenness: Array  # the variance of a row's odds within its bin, over their squared mean
    extreme_rows: float

    @classmethod
    def of(cls, sums: Array) -> "OutcomeBins":
        rows, outcome, odds, odds_outcome, odds_squared, extreme_rows = sums.T
        # Rounded, or equal odds would leave a trace that depends on the order of summation.
        unevenness = (rows * odds_squared / odds**2 - 1).round(12).clip(0)
        return cls(rows, outcome, odds, odds_outcome / odds, unevenness, extreme_rows.sum())

    @property
    def mean(self) -> float:
        return float((self.outcome + self.odds * self.level).sum() / (self.rows + self.odds).sum())

    @property
    def variance(self) -> float:
        """The variance of the weighted mean, with the propensities taken as known."""
        weights = self.rows + self.odds
        residuals = (self.outcome + self.odds * self.level) / weights - self.mean
        return float(self._squared_weights @ residuals**2 / weights.sum() ** 2)

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size."""
        return float((self.rows + self.odds).sum() ** 2 / self._squared_weights.sum())

    @property
    def _squared_weights(self) -> Array:
        return self.rows + 2 * self.odds + (1 + self.unevenness) * self.odds**2 / self.rows


def sum_cells(
    arms: ArmMoments, stratum: Array, treated: Array, outcome: Array | float, rows: Array, logit: Array
) -> Keyed:
    """The cells of a batch. Each entry stands for `rows` equal rows, whose propensity has this `logit`."""
    arm = 2 * stratum.astype(np.int64) + treated
    centred = outcome - arms.mean.ravel()[arm]
    distance = divide(centred, np.sqrt(arms.variance_of_mean).ravel()[arm])
    bins = np.rint(BINS_PER_FOLD * np.arcsinh(distance)).astype(np.int64) + BINS // 2
    odds = np.exp(np.where(treated, -logit, logit).clip(-MAX_LOGIT, MAX_LOGIT))
    extreme = np.abs(logit) > np.log(1 / EXTREME_PROPENSITY - 1)
    columns = (1, centred, odds, odds * centred, odds**2, extreme)
    return Keyed.of(arm * BINS + bins, (rows * column for column in columns))


def in_blocks(sums: Keyed) -> Sums:
    """The cells, split so that each stratum's stay together."""
    block = sums.keys // (2 * BINS) % BLOCKS
    return {at: Keyed(sums.keys[block == at], sums.values[block == at]) for at in np.unique(block).tolist()}


def by_stratum(sums: Keyed) -> Iterator[tuple[int, OutcomeBins, OutcomeBins]]:
    """Each stratum's index, control arm and treated arm. Every stratum in `sums` must have both."""
    rows, *_ = sums.values.T
    filled = rows > ROUNDING  # known only now: a row with late conversions takes failures away
    arms, starts = np.unique(sums.keys[filled] // BINS, return_index=True)
    cells = [OutcomeBins.of(values) for values in np.split(sums.values[filled], starts[1:])]
    return zip((arms[::2] // 2).tolist(), cells[::2], cells[1::2], strict=True)


def resample(cells: OutcomeBins, replicates: int, random: np.random.Generator) -> OutcomeBins:
    """Bootstrap the arm's rows: the sums gain a first axis, of replicates.

    The rows drawn from each cell are multinomial, as in a bootstrap of the rows themselves. Their total
    odds are then log-normal, with the mean and variance that so many draws from the cell have.
    Rows need no identity for this, so the replicates do not depend on their order or partitioning.
    """
    total = cells.rows.sum()
    drawn = random.multinomial(round(total), cells.rows / total, replicates)
    log_variance = np.log1p(divide(cells.unevenness, drawn))
    noise = np.exp(np.sqrt(log_variance) * random.standard_normal(drawn.shape) - log_variance / 2)
    times = drawn / cells.rows
    return replace(cells, rows=drawn, outcome=times * cells.outcome, odds=times * noise * cells.odds)
