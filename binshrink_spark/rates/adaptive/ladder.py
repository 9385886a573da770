"""A ladder of linear shrinkage rules, and the sums that give the SURE of any blend of them.

Each rule moves the raw rate p toward a target t, as t + w(p − t) with w = s/(s + c). The information s is
n·t(1 − t), and the constant c runs from no shrinkage to full shrinkage. A unit with the leverage h on its
prediction keeps at least that weight: h + (1 − h)w.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import Keyed
from binshrink_spark.learning.shared_levels import LEVERAGE
from binshrink_spark.learning.table import Batch, contrast

# The ends stand for 0 and ∞. Finite, they need no special case at s = 0.
CONSTANTS = np.array([1e-30, *4.0 ** np.arange(-3, 7), 1e30])
RUNGS = 2 * len(CONSTANTS)
CANDIDATES = RUNGS + 1  # the last is the posterior mean
BLEND_FOLDS = 10  # more folds are merged into this many, which bounds the sums
MARGIN = 1e-3  # how near a prediction may come to 0 or 1, as a share of the pooled rate's distance


class CellSums(NamedTuple):
    """A cell's sums over the units that SURE can use. Arrays hold them in this order, on the last axis."""

    units: Array
    raw_risk: Array
    with_success: Array
    with_failure: Array
    own_noise: Array  # ΣWv
    gram: Array  # ΣDDᵀ

    @classmethod
    def of(cls, sums: Array) -> "CellSums":
        scalars, own_noise, gram = np.split(sums.T, [SCALARS, SCALARS + CANDIDATES])
        return cls._make([*scalars, own_noise, gram])


SCALARS = len(CellSums._fields) - 2
CELL_WIDTH = SCALARS + CANDIDATES + CANDIDATES**2


@dataclass(frozen=True)
class Targets:
    """What units are shrunk toward: their prediction, and the pooled rate."""

    pooled: Array  # by arm
    predicted_mean: Array | None = None  # ḡ of a user's own prediction, which is rescaled to Ȳ

    def prediction(self, rows: Batch) -> Array:
        pooled = self.pooled[:, None]
        if rows.prediction is None:
            return np.broadcast_to(pooled, rows.trials.shape)
        prediction = rows.prediction
        if self.predicted_mean is not None:
            # Scale the rarer outcome's rate: the other's would barely change it, or leave [0, 1].
            mean = self.predicted_mean[:, None]
            of_successes = divide(prediction * pooled, mean, pooled)
            of_failures = divide((1 - prediction) * (1 - pooled), 1 - mean, 1 - pooled)
            prediction = np.where(pooled <= 0.5, of_successes, 1 - of_failures)
        prediction = np.clip(prediction, MARGIN * pooled, 1 - MARGIN * (1 - pooled))
        return np.where(pooled * (1 - pooled) > 0, prediction, pooled)


@dataclass(frozen=True)
class Ladder:
    """A batch's two targets t, and its information s about each. Arrays have one row per target."""

    rows: Batch
    targets: Array
    base: Array  # the arms' mean prediction, u
    information: Array

    @classmethod
    def of(cls, rows: Batch, targets: Targets, prediction: Array) -> "Ladder":
        pooled, base = targets.pooled, prediction.mean(axis=0)
        information = np.stack(
            [base * (1 - base) * rows.size, pooled.mean() * (1 - pooled.mean()) * rows.size]
        )
        return cls(
            rows, np.stack([contrast(prediction), np.full(len(rows), contrast(pooled))]), base, information
        )

    def blend(self, weights: Array, index: Array, units: Array) -> tuple[Array, Array]:
        """These units' estimates, and their weights on their own data. Unit i takes `weights[index[i]]`."""
        targets, information, index = (x.take(units, -1) for x in (self.targets, self.information, index))
        shares = np.zeros_like(targets)
        for candidate in np.flatnonzero(weights.any(axis=0)):
            target, rung = divmod(candidate, len(CONSTANTS))
            constant = CONSTANTS[rung]
            shares[target] += (weights[:, candidate] * constant).take(index) / (
                information[target] + constant
            )
        if LEVERAGE in self.rows.extra:
            shares[0] *= 1 - self.rows.extra[LEVERAGE][units]
        own = np.clip(1 - shares.sum(axis=0), 0.0, 1.0) * (self.rows.size[units] > 0)
        return (shares * targets).sum(axis=0) + own * contrast(self.rows.rates)[units], own

    def sums(self, cell: Array, posterior: Array, slope: Array) -> Keyed:
        """The sums of each cell, given the posterior's mean and that mean's slope in the raw rate."""
        rows, order = self.rows, np.flatnonzero(self.rows.usable)
        # numpy sorts 16-bit keys in linear time.
        order = order[np.argsort(cell[order].astype(np.min_scalar_type(cell.max(initial=0))), kind="stable")]
        keys, starts = np.unique(cell[order], return_index=True)
        outcomes = (rows.successes > 0).max(axis=0), (rows.successes < rows.trials).max(axis=0)
        noise, values = rows.variances.sum(axis=0), np.zeros((len(keys), CELL_WIDTH))
        distances = np.vstack([self.targets, posterior]) - contrast(rows.rates)
        for total, (start, stop) in zip(values, pairwise([*starts, len(order)]), strict=True):
            units, sums = order[start:stop], CellSums.of(total)
            total[:SCALARS] = len(units), *(terms[units].sum() for terms in (noise, *outcomes))
            shrinkage = CONSTANTS[:, None] / (self.information[:, None, units] + CONSTANTS[:, None])
            if LEVERAGE in rows.extra:
                shrinkage[0] *= 1 - rows.extra[LEVERAGE][units]
            own = np.vstack([1 - shrinkage.reshape(RUNGS, -1), slope[units]])
            moves = np.vstack(
                [(shrinkage * distances[:2, None, units]).reshape(RUNGS, -1), distances[2, units]]
            )
            sums.own_noise[:], sums.gram[:] = own @ noise[units], (moves @ moves.T).ravel()
        return Keyed(keys, values)
