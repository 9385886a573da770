"""Models of format 4, with their scores. Change neither once the format is released."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from tests.clicks import FORMAT_1

FORMAT_4 = FORMAT_1.with_name("format_4")
SCORES = json.loads((FORMAT_4 / "scores.json").read_text())


def new_units():
    """Enough ads to show their window, of which the first has no trials and the second starts late."""
    ad, day = np.divmod(np.arange(240), 2)
    views = (ad * 37 % 101 + day) * (1 + ad % 3) * (ad + day > 1)
    counts = {"impressions": views, "clicks": views * views // 3000, "other": views * (ad % 4) // 40}
    return pd.DataFrame({"ad": ad, "day": day, "campaign": ad // 2, "position": (ad + day) % 4, **counts})


@pytest.mark.parametrize("name", sorted(SCORES))
def test_a_saved_model_scores_as_it_did_and_survives_saving_again(name, tmp_path):
    model = bs.load_model(FORMAT_4 / f"{name}.json")
    scored = model.score(new_units())
    for column, values in SCORES[name].items():
        np.testing.assert_allclose(scored[column][:12], np.array(values, float), 1e-8, 1e-12, err_msg=column)
    model.save(tmp_path / "again.json")
    assert_frame_equal(bs.load_model(tmp_path / "again.json").score(new_units()), scored)
