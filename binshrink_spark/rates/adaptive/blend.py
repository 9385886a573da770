"""Size bands, and the blend of candidates that minimises SURE in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import Keyed
from binshrink_spark.learning.table import SIZE_CLASSES
from binshrink_spark.rates.adaptive.ladder import BLEND_FOLDS, CANDIDATES, CellSums

BAND_UNITS = 500
BAND_OUTCOMES = 30
POSTERIOR = np.eye(CANDIDATES)[-1]
STANDARD_ERRORS = 1.0  # by which a blend must beat the posterior to get any weight


@dataclass(frozen=True)
class Blends:
    """The bands of one or more blocks of segments. Arrays other than `band` have one row per band."""

    band: Array  # by block and size class
    weights: Array
    fold_weights: Array | None = None  # for judging each fold's risk

    @classmethod
    def of_posterior(cls, blocks: int) -> "Blends":
        """All the weight is on the posterior mean."""
        return cls(np.zeros((blocks, SIZE_CLASSES), np.intp), POSTERIOR[None])

    @classmethod
    def joined(cls, blocks: Sequence["Blends"]) -> "Blends":
        offsets = np.cumsum([0, *(len(block.weights) for block in blocks[:-1])])
        bands = [block.band + offset for block, offset in zip(blocks, offsets, strict=True)]
        _, *by_band = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*map(np.concatenate, [bands, *by_band]))


def fit_blends(cells: Keyed) -> Blends:
    sums = cells.dense(SIZE_CLASSES * BLEND_FOLDS).reshape(SIZE_CLASSES, BLEND_FOLDS, -1)
    band = _bands(CellSums.of(sums.sum(axis=1)))
    by_band = [sums[band == index].sum(axis=0) for index in range(band[-1] + 1)]
    weights, fold_weights = zip(*map(_band_blends, by_band), strict=True)
    return Blends(band[None], np.array(weights), np.array(fold_weights))


def _band_blends(folds: Array) -> tuple[Array, Array]:
    """A band's blend, and one for each fold to judge its risk by, since in-sample SURE is too low.

    The posterior gives way only as far as blends of the other folds clearly beat it on each fold.
    """
    band = CellSums.of(folds.sum(axis=0))
    if np.minimum(band.with_success, band.with_failure) < BAND_OUTCOMES or band.units < BAND_UNITS:
        return POSTERIOR, np.tile(POSTERIOR, (BLEND_FOLDS, 1))
    others = np.array([_best_blend(np.delete(folds, k, axis=0).sum(axis=0)) for k in range(BLEND_FOLDS)])
    gains = np.array(
        [blend_risk(fold, POSTERIOR) - blend_risk(fold, w) for fold, w in zip(folds, others, strict=True)]
    )
    error = STANDARD_ERRORS * gains.std(ddof=1) * np.sqrt(BLEND_FOLDS)
    # The posterior always keeps a little, so that no unit is left at exactly 0 or 1.
    trust = np.clip(1 - divide(error, gains.sum(), 1.0) ** 2, 0.0, 0.99)
    fitted = _best_blend(folds.sum(axis=0))
    # In a large band the others differ from it only through outliers, which the estimates did allow for.
    others += (fitted - others) * band.units / (band.units + 2 * BAND_UNITS)
    return POSTERIOR + trust * (fitted - POSTERIOR), POSTERIOR + trust * (others - POSTERIOR)


def blend_risk(totals: Array, weights: Array) -> float:
    """The SURE of a blend, summed over the units of `totals`."""
    sums = CellSums.of(totals)
    return float(
        np.outer(weights, weights).ravel() @ sums.gram + 2 * weights @ sums.own_noise - sums.raw_risk
    )


def _bands(by_size: CellSums) -> Array:
    """Merge size classes upward until each band can be trusted; a short top band joins the one below."""
    band, closed, gathered = np.zeros(SIZE_CLASSES, dtype=np.intp), 0, np.zeros(3)
    for size_class, count in enumerate(np.c_[by_size.units, by_size.with_success, by_size.with_failure]):
        band[size_class] = closed
        gathered = gathered + count
        if (gathered >= (BAND_UNITS, BAND_OUTCOMES, BAND_OUTCOMES)).all():
            closed, gathered = closed + 1, np.zeros(3)
    return np.minimum(band, max(closed - 1, 0))


def _best_blend(totals: Array) -> Array:
    sums = CellSums.of(totals)
    gram = sums.gram.reshape(CANDIDATES, CANDIDATES)
    # Neighbouring candidates are nearly alike. A faint ridge makes the minimum unique.
    ridge = 1e-6 * sums.raw_risk + 1e-12 * np.trace(gram)
    if ridge == 0:
        return POSTERIOR
    return minimise_on_simplex(gram / ridge + np.eye(CANDIDATES), sums.own_noise / ridge)


def minimise_on_simplex(quadratic: Array, linear: Array) -> Array:
    """The convex weights that minimise aᵀQa + 2aᵀb.

    On the simplex that is ‖Ma‖² and a constant, and non-negative least squares gives the point of a
    convex hull nearest to zero exactly. General solvers stop short, at a point that rounding moves.
    """
    from scipy.optimize import lsq_linear  # slow to import, and most workers never solve

    root = np.linalg.cholesky(quadratic)
    corners = root.T + np.linalg.solve(root, linear - linear.mean())[:, None]
    system = np.vstack([corners / np.linalg.norm(corners, axis=0).min(), np.ones(len(linear))])
    weights = lsq_linear(system, np.eye(len(system))[-1], (0, np.inf), "bvls", 1e-15).x.clip(0)
    # Solving again on the face that it found keeps more digits.
    free = weights > 1e-12
    toward, ones = np.linalg.solve(quadratic[np.ix_(free, free)], np.c_[-linear, free][free]).T
    weights[free] = np.maximum(toward + ones * (1 - toward.sum()) / ones.sum(), 0.0)
    return weights / weights.sum()
