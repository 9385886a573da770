"""Boosted trees for what the chain leaves over, kept only as far as held-out units bear them out."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logit
from threadpoolctl import threadpool_limits

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.model.chain import Responses, Trace
from binshrink_spark.forecasting.model.features import CaseFeatures

if TYPE_CHECKING:
    from sklearn.ensemble import HistGradientBoostingRegressor

MIN_CASES = 2000
FIRST_TREES, MAX_TREES = 8, 60
SHARES = np.sin(np.linspace(0, np.pi / 2, 50)[1:-1]) ** 2  # of the cases below each bin's edge
LEAF_PRIOR = 100  # the information at which a leaf keeps half of its step
CASES_WORTH_THREADS = 100_000


def _threads(cases: int) -> threadpool_limits:
    """On few cases the threads mostly wait for each other, which is very slow on a busy machine."""
    return threadpool_limits(1 if cases < CASES_WORTH_THREADS else None, "openmp")


def _inputs(features: CaseFeatures, trace: Trace) -> list[Array]:
    links = logit(trace.rates)
    parts = [
        trace.log_odds - logit(features.common),
        trace.log_odds - links[-1],
        np.diff(links, axis=0),
        links[-1] - links[1],
        trace.shrinkage_weights[[0, -1]],
        *features.start.values(),
        *features.shift.values(),
        *features.curves.values(),
        features.traffic[[0, 2]],
        features.numbers,
    ]
    return [row for part in parts for row in np.atleast_2d(part)]


def _filled(values: Array) -> Array:
    return np.nan_to_num(values, nan=-1e30)


def _binned(inputs: list[Array], edges: tuple[Array, ...]) -> Array:
    """scikit-learn would do this itself, but with weights takes longer over it than over the trees."""
    return np.array(
        [
            np.searchsorted(ends, _filled(row)).astype(np.uint8)
            for ends, row in zip(edges, inputs, strict=True)
        ]
    ).T


@dataclass(frozen=True, eq=False)
class ResidualTrees:
    edges: tuple[Array, ...] = ()
    models: tuple["HistGradientBoostingRegressor", ...] = ()
    scale: float = 0.0

    def shift(self, features: CaseFeatures, trace: Trace) -> Array:
        if not self.models:
            return np.zeros_like(trace.log_odds)
        inputs = _binned(_inputs(features, trace), self.edges)
        with _threads(len(inputs)):
            return self.scale * np.mean([model.predict(inputs) for model in self.models], axis=0)

    @classmethod
    def fit(
        cls, features: CaseFeatures, trace: Trace, responses: Responses, half: Array
    ) -> tuple["ResidualTrees", Array]:
        """One Newton step, fitted on each half of the units. Also each case's shift by the other half's."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        held_out = np.zeros(len(half))
        if min(half.sum(), (~half).sum()) < MIN_CASES / 2:
            return cls(), held_out
        residual, information = responses.slopes(trace.log_odds)
        dispersion = residual @ residual / information.sum()
        raw = _inputs(features, trace)
        edges = tuple(np.quantile(_filled(row[:: 1 + len(half) // 20_000]), SHARES) for row in raw)
        inputs, steps = _binned(raw, edges), residual / information
        settings = {"max_leaf_nodes": 8, "min_samples_leaf": 40, "early_stopping": False, "random_state": 0}
        # Often nothing is left to find, and a few trees show that sooner.
        for count, needed in ((FIRST_TREES, 2), (MAX_TREES, 3)):
            models = []
            for rows in (half, ~half):
                model = HistGradientBoostingRegressor(
                    max_iter=count, l2_regularization=LEAF_PRIOR * dispersion, **settings
                )
                with _threads(len(half)):
                    models.append(model.fit(inputs[rows], steps[rows], information[rows]))
                    held_out[~rows] = model.predict(inputs[~rows])
            support, noise = residual @ held_out, np.sqrt(np.sum((residual * held_out) ** 2))
            if support <= needed * noise:
                return cls(), 0 * held_out
        # The mean of the two models is less noisy than either, and needs less shrinking.
        scale = min(support / (information @ held_out**2) * (1 - (noise / support) ** 2), 1.0)
        return cls(edges, tuple(models), 2 * scale / (1 + scale)), scale * held_out
