"""Saved trees are copied from scikit-learn's private attributes. `.ci/oldest-runtime` runs this file too."""

import numpy as np
import pytest

from binshrink_spark.base.errors import SetupError
from binshrink_spark.learning.regressors import CASES_TO_STOP_EARLY, Trees, fit_regressor


def boosted(cases):
    random = np.random.default_rng(0)
    design = np.vstack([random.normal(size=(2, cases)), random.integers(0, 2, cases)])
    rates = random.binomial(20, np.where(design[0] > design[1], 0.1, 0.3) * (1 + design[2])) / 20
    return fit_regressor("boosted", design, rates, random.uniform(1, 5, cases)), design.T


@pytest.mark.parametrize("cases", [CASES_TO_STOP_EARLY // 2, CASES_TO_STOP_EARLY * 4])
def test_saved_trees_predict_what_scikit_learn_does(cases):
    model, seen = boosted(cases)
    trees = Trees.of(model)
    splits = np.concatenate([nodes[nodes[:, 2] > 0, 1] for nodes in trees.trees])
    on_splits = np.tile(splits[:, None], 3)
    for rows in (seen, 100 * seen, on_splits, np.nextafter(on_splits, np.inf)):
        np.testing.assert_allclose(trees.predict(rows), model.predict(rows), rtol=1e-12)


def test_trees_that_have_moved_are_refused():
    model, _ = boosted(100)
    del model._predictors
    with pytest.raises(SetupError, match="version of scikit-learn"):
        Trees.of(model)


def test_trees_whose_numbers_mean_something_else_are_refused():
    model, _ = boosted(100)
    predict = model.predict
    model.predict = lambda cases: 1.001 * predict(cases)
    with pytest.raises(SetupError, match="version of scikit-learn"):
        Trees.of(model)
