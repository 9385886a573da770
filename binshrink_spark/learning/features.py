"""Covariates as a design matrix, which has one row per feature and one column per case."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels, Level, numbered

Covariate = Array | Labels  # numbers are floats, with NaN where missing

MAX_FEATURES = 500
MAX_PIECES = 6
CASES_PER_PIECE = 100
INFORMATIVE_OUTCOMES = 30


def ramps(values: Array, knots: ArrayLike) -> Array:
    """The basis of a linear spline: one row for each pair of adjacent knots, rising from 0 to 1 between."""
    ends = np.asarray(knots, dtype=float)[:, None]
    rises = values - ends[:-1]
    rises *= 1 / np.diff(ends, axis=0)
    return np.clip(rises, 0.0, 1.0, out=rises)


@dataclass(frozen=True)
class Line:
    """A number, standardised. A missing one counts as the mean."""

    covariate: int
    mean: float
    scale: float
    kind: Literal["line"] = "line"
    width = 1

    def columns(self, values: Array) -> Array:
        return np.where(np.isnan(values), 0.0, (values - self.mean) / self.scale)[None]


@dataclass(frozen=True)
class Spline:
    """A linear spline with knots at quantiles. It is flat beyond them, so that no outlier can run away."""

    covariate: int
    knots: tuple[float, ...]
    kind: Literal["spline"] = "spline"

    @property
    def width(self) -> int:
        return len(self.knots) - 1

    def columns(self, values: Array) -> Array:
        return ramps(np.where(np.isnan(values), self.knots[len(self.knots) // 2], values), self.knots)

    def effect(self, values: Array, rises: Array, model: Array) -> Array:
        """The columns times each case's own model's `rises`, from the one piece that the case lies on."""
        knots = np.array(self.knots)
        values = np.where(np.isnan(values), knots[len(knots) // 2], values).clip(knots[0], knots[-1])
        piece = (values > knots[1:-1, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
        starts, at = rises.cumsum(axis=1) - rises, model * self.width + piece
        return starts.take(at) + (rises / np.diff(knots)).take(at) * (values - knots.take(piece))


@dataclass(frozen=True)
class Missing:
    covariate: int
    kind: Literal["missing"] = "missing"
    width = 1

    def columns(self, values: Array) -> Array:
        return np.isnan(values)[None]


@dataclass(frozen=True)
class Indicators:
    """One-hot encoding. An unseen level has none, and so no effect."""

    covariate: int
    levels: tuple[Level, ...]
    kind: Literal["indicators"] = "indicators"

    @property
    def width(self) -> int:
        return len(self.levels)

    def positions(self, values: Labels) -> Array:
        return values.positions(numbered(self.levels))

    def columns(self, values: Labels) -> Array:
        return self.positions(values) == np.arange(self.width)[:, None]


Term = Line | Spline | Missing | Indicators


@dataclass(frozen=True)
class Encoder:
    terms: tuple[Term, ...]

    @classmethod
    def fit(cls, covariates: Sequence[Covariate | None], splines: bool = False) -> "Encoder":
        """Choose terms from a sample. Constant covariates, and those given as None, get none."""
        given = ((index, values) for index, values in enumerate(covariates) if values is not None)
        encoder = cls(tuple(term for index, values in given for term in _terms_for(index, values, splines)))
        if encoder.width > MAX_FEATURES:
            raise InputError(
                f"The covariates make {encoder.width:,} feature columns, and the limit is {MAX_FEATURES}. "
                "Name fewer covariates, or merge the levels of categories."
            )
        return encoder

    @property
    def width(self) -> int:
        return 1 + sum(term.width for term in self.terms)

    def design(self, covariates: Sequence[Covariate], cases: int, spare: int = 0) -> Array:
        """The intercept, then each term's columns, then `spare` zero rows for the caller to fill."""
        design = np.zeros((self.width + spare, cases))
        design[0] = 1.0
        for term, span in self.spans():
            design[span] = term.columns(covariates[term.covariate])  # type: ignore[arg-type]
        return design

    def linear_predictor(self, covariates: Sequence[Covariate], coefficients: Array, model: Array) -> Array:
        """Each case's design times its own model's row of coefficients, without forming the design."""
        total = coefficients[:, 0].take(model)
        for term, span in self.spans():
            values = covariates[term.covariate]
            if isinstance(term, Indicators) and isinstance(values, Labels):
                effects = np.pad(coefficients[:, span], ((0, 0), (0, 1)))
                total += effects.take(model * (term.width + 1) + term.positions(values))
            elif isinstance(term, Spline):
                total += term.effect(np.asarray(values), coefficients[:, span], model)
            else:
                for column, effect in zip(term.columns(values), coefficients.T[span], strict=True):  # type: ignore[arg-type]
                    total += column * effect.take(model)
        return total

    def spans(self) -> list[tuple[Term, slice]]:
        ends = np.cumsum([1, *(term.width for term in self.terms)])
        return [(term, slice(ends[i], ends[i + 1])) for i, term in enumerate(self.terms)]


def _terms_for(index: int, values: Covariate, splines: bool) -> list[Term]:
    if isinstance(values, Labels):
        levels = values.present()
        return [Indicators(index, tuple(levels))] if len(levels) > 1 else []
    known = values[~np.isnan(values)]
    terms: list[Term] = [Missing(index)] if 0 < len(known) < len(values) else []
    if len(known) == 0 or known.min() == known.max():
        return terms
    if splines:
        return [*terms, Spline(index, _knots(known))]
    return [*terms, Line(index, float(known.mean()), float(known.std()))]


def _knots(values: Array) -> tuple[float, ...]:
    pieces = int(np.clip(len(values) // CASES_PER_PIECE, 1, MAX_PIECES))
    return tuple(np.unique(np.quantile(values, knot_shares(pieces + 1), method="nearest")).tolist())


def knot_shares(knots: int) -> Array:
    """Closer together in the tails, where equal shares of the cases would span most of the range."""
    return (1 - np.cos(np.linspace(0, np.pi, knots))) / 2


def min_informative_size(sizes: Array, information: Array) -> float:
    """The size up to which units together expect enough outcomes to show a rate of their own.

    Smaller units are taken to be of this size. Else a few lucky ones would set the rate of their like.
    """
    order = np.argsort(sizes, kind="stable")[: max(np.count_nonzero(~np.isnan(sizes)), 1)]
    enough = np.searchsorted(np.cumsum(information[order]), INFORMATIVE_OUTCOMES)
    return float(sizes[order.take(enough, mode="clip")])
