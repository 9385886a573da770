"""A prior under which two arms may be exactly equal, after Stephens (False discovery rates: a new deal).

Under a continuous prior every unit differs, and equal arms are called by the sign of their noise. This one
adds a point mass at zero to that prior's components, and a grid of points on each side. With the grid, a few
large effects can explain what the continuous prior would spread over all units.
"""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.rates.adaptive.mixture import Components, shares
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior, EffectLikelihood, Points

EFFECTS = np.r_[np.outer([-1, 1], 0.05 * np.sqrt(2) ** np.arange(11)).ravel(), 0.0]
# Units that are predicted to differ must not vouch for the others, so each range of predictions has weights.
EDGES = np.sort(np.outer([-1, 1], 0.05 * 2.0 ** np.arange(6)), axis=None)
PSEUDO_COUNTS = 9  # of the point at zero, which so gets all the weight that the data allow
CLEAR_GAIN = 5.0  # in the log-likelihood, over that of equal arms everywhere; a few units need less
NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class PointMassPrior:
    weights: Array  # by range: of the continuous prior's components, of its outliers, and of the EFFECTS
    differing: float  # the share of the fitted units whose arms seem to differ

    @classmethod
    def fit(
        cls, effects: EffectLikelihood, continuous: Components, counts: Array, share: float
    ) -> "PointMassPrior":
        """From units that have both outcomes and both arms, as this `share` of all units do."""
        from binshrink_spark.base.mixture import fit_mixture  # slow to import, and workers never fit

        own = effects(continuous.location, continuous.log_spread).log_weight
        fits = np.vstack([own, effects.outlier_log_likelihood, effects.at_points(EFFECTS)])
        ranges, only_zero = _ranges(continuous), np.eye(len(fits))[-1]
        weights, likelihood = np.tile(only_zero, (len(EDGES) + 1, 1)), shares(fits)[0].T
        for index in np.unique(ranges):
            units = ranges == index
            # Against a handful of units, all the pseudo-counts would leave nothing to call.
            pseudo = min(np.sqrt(counts[units].sum()), PSEUDO_COUNTS)
            found = fit_mixture(np.vstack([likelihood[units], only_zero]), np.r_[counts[units], pseudo])
            weights[index] = found.weights * (found.weights > NEGLIGIBLE)
        weights[:, len(own)] = np.maximum(weights[:, len(own)], np.exp(continuous.log_weight[-1, :1]).sum())
        after, evidence = shares(np.log(weights[ranges].T + 1e-300) + fits)
        is_clear = counts @ (evidence - fits[-1]) > min(1 + np.log1p(counts.sum()), CLEAR_GAIN)
        return cls(weights, float(share * counts @ (1 - after[-1]) / counts.sum()) if is_clear else 0.0)

    def posterior(self, found: DifferencePosterior, continuous: Components) -> DifferencePosterior:
        """`found` is the posterior under the `continuous` prior, whose components only change in weight."""
        share, count = found.share, len(continuous.log_weight)
        used = np.r_[np.ones(count, bool), self.weights[:, count:].any(axis=0)]
        log_weight = np.log(self.weights[:, used].T + 1e-300)[:, _ranges(continuous)]
        own = np.log(share.weights + 1e-300) + share.log_evidence - continuous.log_weight
        points = EFFECTS[used[count:]]
        log_weight += np.vstack([own, found.effects.at_points(points)])
        of_components, evidence = shares(log_weight[:count])
        of_points = shares(np.vstack([evidence, log_weight[count:]]))[0][1:]
        return replace(found, share=replace(share, weights=of_components), points=Points(points, of_points))


def _ranges(continuous: Components) -> Array:
    return np.searchsorted(EDGES, (shares(continuous.log_weight[:-1])[0] * continuous.location).sum(axis=0))
