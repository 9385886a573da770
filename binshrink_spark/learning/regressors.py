"""scikit-learn's regressors as learners, and boosted trees as plain arrays that can be saved."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import SetupError

if TYPE_CHECKING:  # scikit-learn is slow to import, and most jobs do without it
    from sklearn.base import BaseEstimator
    from sklearn.ensemble import HistGradientBoostingRegressor

CASES_TO_STOP_EARLY = 500
CHECKED_CASES = 50


class FittedRegressor(Protocol):
    def predict(self, cases: Array, /) -> Array: ...


def fit_regressor(
    learner: "str | BaseEstimator", design: Array, rates: Array, weight: Array, share: float = 1.0
) -> float | FittedRegressor:
    """A fitted copy of `learner`, or a constant where the rates leave nothing to learn.

    Boosting takes the settings that suit this `share` of the cases.
    """
    from sklearn.base import clone

    cases = weight > 0
    if not cases.any() or np.ptp(rates[cases]) == 0:
        return float(divide(weight @ rates, weight.sum()))
    model = _boosted(share * np.count_nonzero(rates[cases])) if learner == "boosted" else clone(learner)
    unseeded = [
        name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
    ]
    model.set_params(**dict.fromkeys(unseeded, 0))
    return model.fit(as_cases(design[:, cases]), rates[cases], **_weights_for(model, weight[cases]))


def as_cases(design: Array) -> Array:
    """One row per case. Rounding hides the order in which sums were added, which could move a split."""
    return np.round(design.T, 7)


def _boosted(with_success: float) -> "HistGradientBoostingRegressor":
    from sklearn.ensemble import HistGradientBoostingRegressor

    can_stop_early = with_success >= CASES_TO_STOP_EARLY
    # With the Poisson loss, rare rates stay positive and the ridge is worth one success a leaf.
    return HistGradientBoostingRegressor(
        loss="poisson",
        l2_regularization=1.0,
        max_leaf_nodes=15 if can_stop_early else 4,
        max_iter=200 if can_stop_early else 30,
        early_stopping=can_stop_early,
        tol=0.0,
    )


def _weights_for(model: "BaseEstimator", weight: Array) -> dict[str, Array]:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return {f"{name}__{key}": value for key, value in _weights_for(last, weight).items()}
    return {"sample_weight": weight} if has_fit_parameter(model, "sample_weight") else {}


@dataclass(frozen=True)
class Trees:
    """Trees on the log scale. A node is (feature, threshold, left, right, value); a leaf's left is 0."""

    baseline: float
    trees: tuple[Array, ...]

    @classmethod
    def of(cls, model: "HistGradientBoostingRegressor") -> "Trees":
        """scikit-learn has no public view of its trees, so the copy is checked against `predict`."""
        fields = ("feature_idx", "num_threshold", "left", "right", "value")
        cases = np.random.default_rng(0).normal(size=(CHECKED_CASES, model.n_features_in_))
        try:
            trees = [np.stack([tree.nodes[name] for name in fields], axis=1) for (tree,) in model._predictors]
            # Only a split on missing values is infinite, and the design has none.
            copy = cls(float(np.ravel(model._baseline_prediction)[0]), tuple(map(np.nan_to_num, trees)))
            if not np.allclose(copy.predict(cases), model.predict(cases), rtol=1e-9, atol=0):
                raise ValueError("the copy predicts other rates")
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise SetupError(
                "binshrink_spark cannot read the boosted trees of this version of scikit-learn. "
                "Upgrade binshrink_spark, install an earlier scikit-learn, or use --learner logistic."
            ) from error
        return copy

    def predict(self, cases: Array) -> Array:
        total = np.full(len(cases), self.baseline)
        for nodes in self.trees:
            waiting = [(0, np.arange(len(cases)))]
            while waiting:
                node, members = waiting.pop()
                feature, threshold, left, right, value = nodes[node]
                if left == 0:
                    total[members] += value
                else:
                    goes_left = cases[members, int(feature)] <= threshold
                    waiting += [(int(left), members[goes_left]), (int(right), members[~goes_left])]
        return np.exp(total)
