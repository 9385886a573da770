"""The counts by cell and period, and the exact split of their change."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from binshrink_spark.base.arrays import Array, divide

POOLED = -1  # the code of the minor levels that are counted as one


@dataclass(frozen=True, eq=False)
class Dimension:
    name: str
    levels: list[str | None]  # by code
    level_count: int  # in the input, so with those that are pooled


@dataclass(frozen=True, eq=False)
class Cube:
    """A cell is one combination of all dimensions. Counts have a row per cell and a column per period."""

    dimensions: list[Dimension]
    codes: Array  # of each cell's levels, with a column per dimension
    periods: Array
    successes: Array
    trials: Array
    history: int  # how many of the periods come before the change

    @classmethod
    def of(cls, dimensions: list[Dimension], codes: Array, sums: pd.DataFrame, since: int) -> "Cube":
        """`sums` has the columns `period`, `y` and `n`, and `codes` gives the cell of each of its rows."""
        cell = group_numbers(codes)
        periods, period = np.unique(sums.period, return_inverse=True)
        successes, trials = np.zeros((2, cell.max() + 1, len(periods)))
        successes[cell, period], trials[cell, period] = sums.y, sums.n
        first_rows = np.unique(cell, return_index=True)[1]
        history = int(np.searchsorted(periods, since))
        return cls(dimensions, codes[first_rows], periods, successes, trials, history)

    def before(self, counts: Array) -> Array:
        return counts[:, : self.history].sum(axis=1)

    def after(self, counts: Array) -> Array:
        return counts[:, self.history :].sum(axis=1)


@dataclass(frozen=True)
class Decomposition:
    """Kitagawa's split of the change. `mix`, `rate` and `turnover` add up to it."""

    before: float
    after: float
    change: float
    mix: float
    rate: float
    turnover: float

    @classmethod
    def of(cls, cube: Cube) -> "Decomposition":
        y, n = (
            np.stack([cube.before(counts), cube.after(counts)]) for counts in (cube.successes, cube.trials)
        )
        overall, shares = y.sum(axis=1) / n.sum(axis=1), n / n.sum(axis=1, keepdims=True)
        # Measured from the overall rate, an average cell adds nothing by arriving or growing.
        rates, in_both = divide(y, n) - overall.mean(), (n > 0).all(axis=0)
        mix = (shares[1] - shares[0]) * rates.mean(axis=0)
        rate = shares.mean(axis=0) * (rates[1] - rates[0])
        turnover = shares[1] * rates[1] - shares[0] * rates[0]
        parts = mix[in_both].sum(), rate[in_both].sum(), turnover[~in_both].sum()
        return cls(*map(float, (*overall, overall[1] - overall[0], *parts)))


def group_numbers(codes: Array) -> Array:
    """Numbers the distinct rows from 0, in sorted order."""
    numbers = np.zeros(len(codes), np.int64)
    for column in codes.T:
        numbers = pd.factorize(numbers * (np.ptp(column) + 1) + column, sort=True)[0]
    return numbers


def membership(groups: Array) -> sparse.csr_matrix:
    """The matrix whose product with the cells' counts gives their sums by group."""
    return sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
