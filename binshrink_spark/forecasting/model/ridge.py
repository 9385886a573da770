"""A normal prior on blocks of parameters, each block's width set by MacKay's evidence rule.

A block that the data do not support is thus shrunk to nothing, and costs no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from binshrink_spark.base.arrays import Array

EVIDENCE = 2.5  # a block keeps its place where its mean squared z-score is above this
UPDATES = 10
NARROWEST = 1e-5  # of a block's first variance: from there it can still grow back


@dataclass(frozen=True)
class ParameterBlock:
    size: int
    spread: float
    is_learned: bool = True


@dataclass(frozen=True, eq=False)
class Ridge:
    blocks: Sequence[ParameterBlock]
    variances: Array

    @classmethod
    def of(cls, blocks: Sequence[ParameterBlock]) -> "Ridge":
        return cls(blocks, np.array([block.spread**2 for block in blocks]))

    @property
    def members(self) -> Array:
        return np.repeat(np.arange(len(self.blocks)), [block.size for block in self.blocks])

    @property
    def precisions(self) -> Array:
        return 1 / self.variances[self.members]

    def learned(self, hessian: Array, score: Array, offset: Array) -> "Ridge":
        """From the likelihood's curvature and slope, at `offset` from the prior's centre."""
        ridge, first, members = self, Ridge.of(self.blocks).variances, self.members
        for _ in range(UPDATES):
            inverse = np.linalg.inv(hessian + np.diag(ridge.precisions))
            best = inverse @ (score + hessian @ offset)
            used = np.bincount(members, 1 - np.diag(inverse) * ridge.precisions)
            found = np.maximum(
                np.bincount(members, best**2) / (EVIDENCE * used).clip(1e-6), NARROWEST * first
            )
            ridge = replace(ridge, variances=np.where([b.is_learned for b in self.blocks], found, first))
        return ridge

    def step(self, hessian: Array, score: Array, offset: Array, bounds: tuple[Array, Array]) -> Array:
        """Newton's step toward the posterior's mode, within the bounds."""
        root = np.linalg.cholesky(hessian + np.diag(self.precisions))
        aim = np.linalg.solve(root, score - self.precisions * offset)
        return lsq_linear(root.T, aim, bounds, method="bvls").x

    def penalty(self, offset: Array) -> float:
        return float(self.precisions @ offset**2 / 2)
