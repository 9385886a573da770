"""A weighted regression in which each covariate's effects are shrunk as far as its marginal likelihood says.

A category has a random effect for each level, and a number has a line and a spline.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.learning.features import CASES_PER_PIECE, MAX_PIECES, Covariate, knot_shares, ramps

# The levels with the most units get effects. One category may have many, since its equations are diagonal.
MAX_LEVELS, MAX_FURTHER_LEVELS = 20_000, 1200
FIRST_VARIANCE, LEAST_VARIANCE = 0.1, 1e-8  # of a term's effects


@dataclass(frozen=True)
class Curve:
    """The effect of a number, which is flat beyond the knots."""

    covariate: int
    offset: float | None  # a skewed number is taken as the log of itself plus this
    knots: tuple[float, ...]
    effects: tuple[float, ...]  # at the knots
    if_missing: float

    def at(self, values: Array) -> Array:
        effects = np.interp(_scaled(values, self.offset), self.knots, self.effects)
        return np.where(np.isnan(values), self.if_missing, effects)


@dataclass(frozen=True)
class LevelEffects:
    """The effects of a category and their variances. The last of each is for any other level."""

    covariate: int
    levels: tuple[Level, ...]
    effects: tuple[float, ...]
    variances: tuple[float, ...]

    @cached_property
    def _lookup(self) -> tuple[dict[Level, int], Array]:
        return numbered(self.levels), np.array([self.effects, self.variances])

    def at(self, values: Labels) -> Array:
        positions, figures = self._lookup
        return figures[:, values.positions(positions)]


@dataclass(frozen=True)
class ValueRegression:
    intercept: float
    variance: float  # of the intercept and the curves together, at a typical unit
    curves: tuple[Curve, ...]
    categories: tuple[LevelEffects, ...]

    def predict(self, covariates: Sequence[Covariate]) -> Array:
        """Each unit's prediction, and roughly the variance of its error."""
        found = np.tile([[self.intercept], [self.variance]], len(covariates[0]))
        for curve in self.curves:
            found[0] += curve.at(np.asarray(covariates[curve.covariate]))
        for category in self.categories:
            labels = covariates[category.covariate]
            assert isinstance(labels, Labels)
            found += category.at(labels)
        return found

    def mean_slope(self, covariate: int, values: Array) -> float:
        """Of a number's curve, over these values of it."""
        effects = sum(curve.at(values) for curve in self.curves if curve.covariate == covariate)
        return float(divide(np.mean((values - values.mean()) * effects), values.var()))


class ValueDesign:
    """The units' features. Each `step` refits, and moves the terms' variances toward the likeliest."""

    def __init__(self, covariates: Sequence[Covariate]) -> None:
        self._numbers = {
            index: _Number(values)
            for index, values in enumerate(covariates)
            if not isinstance(values, Labels) and _varies(values)
        }
        self._levels = _fitted_levels(covariates)
        terms = [
            np.ones((1, len(covariates[0]))),
            *(term for number in self._numbers.values() for term in number.terms),
        ]
        blocks = [sparse.csr_matrix(term.T) for term in terms]
        blocks += [_indicators(covariates[index], levels) for index, levels in self._levels.items()]
        self._matrix = sparse.hstack(blocks, "csr")
        self._term = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self._unlabelled = sum(map(len, terms))
        self._dense = len(self._term) - (blocks[-1].shape[1] if self._levels else 0)
        self._variances = np.r_[1e8, np.full(len(blocks) - 1, FIRST_VARIANCE)]

    def step(self, outcome: Array, weights: Array) -> tuple[ValueRegression, Array]:
        """The fit, and each unit's leverage. `weights` are the inverse variances of the outcomes."""
        weighted, ridge = self._matrix.T.multiply(weights).tocsr(), 1 / self._variances[self._term]
        gram = (weighted @ self._matrix + sparse.diags(ridge)).tocsr()
        effects, variances = _solved(gram, weighted @ outcome, self._dense)
        freedom = np.maximum(1 - ridge * variances, 0.0)
        fitted = self._regression(
            effects, 1 / gram.diagonal(), freedom[: self._unlabelled].sum() / weights.sum()
        )
        squares, counts = np.bincount(self._term, effects**2), np.bincount(self._term, freedom)
        self._variances[1:] = np.maximum(squares / (counts + 1e-9), LEAST_VARIANCE)[1:]  # MacKay's update
        leverage = weights * (self._matrix.power(2) @ (freedom / np.maximum(gram.diagonal() - ridge, 1e-300)))
        return fitted, np.minimum(leverage, 0.99)

    def _regression(self, effects: Array, variances: Array, of_curves: float) -> ValueRegression:
        terms = iter(np.split(np.arange(len(effects)), np.flatnonzero(np.diff(self._term)) + 1)[1:])
        curves = tuple(
            number.curve(index, np.concatenate([effects[next(terms)] for _ in number.terms]))
            for index, number in self._numbers.items()
        )
        categories = tuple(
            LevelEffects(
                index,
                levels,
                (*effects[span].tolist(), 0.0),
                (*variances[span].tolist(), float(self._variances[self._term[span[0]]])),
            )
            for (index, levels), span in zip(self._levels.items(), terms, strict=True)
        )
        return ValueRegression(float(effects[0]), float(of_curves), curves, categories)


class _Number:
    """A number's terms: a line, the bends of a spline, and whether it is missing."""

    def __init__(self, values: Array) -> None:
        known = values[~np.isnan(values)]
        self.offset = _offset(known)
        scaled, pieces = _scaled(known, self.offset), np.clip(len(known) // CASES_PER_PIECE, 1, MAX_PIECES)
        self.knots = np.unique(np.quantile(scaled, knot_shares(pieces + 1), method="nearest"))
        self._mean, self._scale = scaled.mean(), scaled.std() or 1.0
        self.terms = self._terms(_scaled(values, self.offset))

    def _terms(self, scaled: Array) -> list[Array]:
        filled = np.where(np.isnan(scaled), self._mean, scaled)
        bends = [ramps(filled, self.knots) - ramps(np.array([self._mean]), self.knots)] * (
            len(self.knots) > 2
        )
        return [((filled - self._mean) / self._scale)[None], *bends, np.isnan(scaled)[None] * 1.0]

    def curve(self, covariate: int, coefficients: Array) -> Curve:
        *effects, if_missing = (coefficients @ np.vstack(self._terms(np.r_[self.knots, np.nan]))).tolist()
        return Curve(covariate, self.offset, tuple(self.knots.tolist()), tuple(effects), if_missing)


def _varies(values: Array) -> bool:
    return len(np.unique(values)) > 1


def _offset(known: Array) -> float | None:
    """For a number that is less skewed on the log scale, as a price is."""
    if known.min() < 0 or known.min() == known.max():
        return None
    offset = 0.0 if known.min() > 0 else float(known[known > 0].min())
    plain, logs = (abs((((x - x.mean()) / x.std()) ** 3).mean()) for x in (known, _scaled(known, offset)))
    return offset if logs < plain - 1e-6 else None


def _scaled(values: Array, offset: float | None) -> Array:
    return values if offset is None else np.log(np.maximum(values + offset, 1e-300))


def _fitted_levels(covariates: Sequence[Covariate]) -> dict[int, tuple[Level, ...]]:
    """By covariate, with the category that has the most levels last."""
    ranked = {}
    for index, labels in enumerate(covariates):
        if isinstance(labels, Labels) and len(present := labels.present()) > 1:
            units = np.bincount(labels.positions(numbered(present)))
            # A level with one unit cannot be told from that unit.
            if shared := [present[at] for at in np.argsort(-units, kind="stable") if units[at] > 1]:
                ranked[index] = shared
    order, room, chosen = sorted(ranked, key=lambda index: len(ranked[index])), MAX_FURTHER_LEVELS, {}
    for place, index in enumerate(order, 1):
        further = len(order) - place
        chosen[index] = tuple(ranked[index][: room // further if further else MAX_LEVELS])
        room -= len(chosen[index])
    return chosen


def _indicators(labels: Covariate, levels: tuple[Level, ...]) -> sparse.csr_matrix:
    assert isinstance(labels, Labels)
    cells = np.arange(len(labels)), labels.positions(numbered(levels))
    return sparse.csr_matrix((np.ones(len(labels)), cells), (len(labels), len(levels) + 1))[:, :-1]


def _solved(gram: sparse.csr_matrix, moments: Array, dense: int) -> tuple[Array, Array]:
    """The solution, and the diagonal of the inverse, of equations that are diagonal beyond `dense`."""
    diagonal, across = gram.diagonal()[dense:], gram[dense:, :dense]
    shares = across.multiply(1 / diagonal[:, None]).tocsr()
    inverse = np.linalg.inv((gram[:dense, :dense] - across.T @ shares).toarray())
    first = inverse @ (moments[:dense] - shares.T @ moments[dense:])
    chunks = (shares[start : start + 2000] for start in range(0, len(diagonal), 2000))
    added = [np.asarray(chunk.multiply(chunk @ inverse).sum(axis=1)).ravel() for chunk in chunks]
    return (
        np.r_[first, moments[dense:] / diagonal - shares @ first],
        np.r_[np.diag(inverse), 1 / diagonal + np.concatenate([[], *added])],
    )
