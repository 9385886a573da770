"""The check that the stored models of every recent format share."""

import numpy as np
from pandas.testing import assert_frame_equal

import binshrink_spark as bs


def assert_scores_as_stored(path, rows, scores, folder):
    """The model gives the first rows their stored scores, and all rows the same after it is saved again."""
    model = bs.load_model(path)
    scored = model.score(rows.copy())
    for column, values in scores.items():
        np.testing.assert_allclose(scored[column][:12], np.array(values, float), 1e-8, 1e-12, err_msg=column)
    model.save(folder / "again.json")
    assert_frame_equal(bs.load_model(folder / "again.json").score(rows), scored)
