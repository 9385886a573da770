"""A prior under which two arms may be exactly equal, after Stephens (False discovery rates: a new deal).

Under a continuous prior every unit differs, and equal arms are called by the sign of their noise. This one
adds a point mass at zero, and a grid of components on each side, to the components of that prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.rates.adaptive.mixture import Components, shares
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior, EffectLikelihood, RatePosterior

EFFECTS = np.outer([-1, 1], 0.05 * np.sqrt(2) ** np.arange(11)).ravel()
# Locations and log spreads. Components that reached down to zero would take weight from the point mass.
GRID = np.array([EFFECTS, np.log(np.abs(EFFECTS) / 5)])
# Units that are predicted to differ must not vouch for the others, so each range of predictions has weights.
EDGES = np.sort(np.outer([-1, 1], 0.05 * 2.0 ** np.arange(6)), axis=None)
PSEUDO_COUNTS = 9  # of the point mass, which so gets all the weight that the data allow
CLEAR_GAIN = 5.0  # in the log-likelihood, over that of equal arms everywhere; a few units need less
NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class PointMassPrior:
    weights: Array  # by range: of the continuous prior's components, the grid's, outliers and the point mass
    differing: float  # the share of the fitted units whose arms seem to differ

    @classmethod
    def fit(
        cls, effects: EffectLikelihood, continuous: Components, counts: Array, share: float
    ) -> "PointMassPrior":
        """From units that have both outcomes and both arms, as this `share` of all units do."""
        from binshrink_spark.base.mixture import fit_mixture  # slow to import, and workers never fit

        fits = np.vstack(
            [
                effects(*_with_grid(continuous)).log_weight,
                effects.outlier_log_likelihood,
                effects.null_log_likelihood,
            ]
        )
        ranges, only_null = _ranges(continuous), np.eye(len(fits))[-1]
        weights = np.tile(only_null, (len(EDGES) + 1, 1))
        likelihood = shares(fits)[0].T
        for index in np.unique(ranges):
            units = ranges == index
            # Against a handful of units, all the pseudo-counts would leave nothing to call.
            pseudo = min(np.sqrt(counts[units].sum()), PSEUDO_COUNTS)
            found = fit_mixture(np.vstack([likelihood[units], only_null]), np.r_[counts[units], pseudo])
            weights[index] = found.weights * (found.weights > NEGLIGIBLE)
        weights[:, -2] = np.maximum(weights[:, -2], np.exp(continuous.log_weight[-1, :1]).sum())
        after, evidence = shares(np.log(weights[ranges].T + 1e-300) + fits)
        is_clear = counts @ (evidence - fits[-1]) > min(1 + np.log1p(counts.sum()), CLEAR_GAIN)
        return cls(weights, float(share * counts @ (1 - after[-1]) / counts.sum()) if is_clear else 0.0)

    def posterior(
        self, effects: EffectLikelihood, continuous: Components, base: RatePosterior
    ) -> DifferencePosterior:
        used = np.r_[True, self.weights[:, 1:-2].any(axis=0)]
        log_weight = np.log(self.weights[:, np.r_[used, True, True]].T + 1e-300)[:, _ranges(continuous)]
        found = effects.posterior(Components(log_weight[:-1], *_with_grid(continuous, used)), base)
        null = log_weight[-1] + effects.null_log_likelihood
        return replace(found, null=shares(np.stack([null, found.share.log_evidence]))[0][0])


def _with_grid(continuous: Components, used: Array | slice = slice(None)) -> list[Array]:
    units = continuous.location.shape[1]
    return [
        np.vstack([own, np.broadcast_to(grid[:, None], (len(grid), units))])[used]
        for own, grid in zip(continuous[1:], GRID, strict=True)
    ]


def _ranges(continuous: Components) -> Array:
    return np.searchsorted(EDGES, (shares(continuous.log_weight[:-1])[0] * continuous.location).sum(axis=0))
