"""A prior on a grid, for outcomes that are pairs of numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.mixture import Mixture, fit_mixture

GAP = 1e-5
OUTCOMES_AT_ONCE = 512

# From two columns of outcomes and the grid, to a log-likelihood with one row per outcome.
LogLikelihood = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class GridPrior:
    model: LogLikelihood
    grid: Array
    mixture: Mixture

    @classmethod
    def fit(cls, model: LogLikelihood, grid: Array, first: Array, second: Array) -> "GridPrior":
        pairs, counts = np.unique(first + 1j * second, return_counts=True)
        return cls(model, grid, fit_mixture(_likelihood(model, grid, pairs), counts, GAP))

    def posterior_mean(self, first: Array, second: Array) -> Array:
        pairs = first + 1j * second
        means = [
            self.mixture.posterior_mean(_likelihood(self.model, self.grid, part), self.grid)
            for part in np.array_split(pairs, 1 + len(pairs) // OUTCOMES_AT_ONCE)
        ]
        return np.concatenate(means)


def _likelihood(model: LogLikelihood, grid: Array, pairs: Array) -> Array:
    logs = model(pairs.real[:, None], pairs.imag[:, None], grid)
    logs -= logs.max(axis=1, keepdims=True)
    # The floor changes no digit of a result, and underflow is slow.
    return np.exp(np.maximum(logs, -100.0, out=logs), out=logs)
