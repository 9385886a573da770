"""Models of format 3, with their scores. Change neither once the format is released."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from tests.clicks import FORMAT_1
from tests.rates.model.test_format_2 import new_units as earlier_units

FORMAT_3 = FORMAT_1.with_name("format_3")
SCORES = json.loads((FORMAT_3 / "scores.json").read_text())


def new_units(name):
    frame = earlier_units("visitors" if name == "contexts" else name)
    return (
        frame.assign(campaign=frame["ad"] % 4, position=frame.index % 3)
        if name in ("rivals", "boosted_rivals", "contexts")
        else frame
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(SCORES))
def test_a_saved_model_scores_as_it_did_and_survives_saving_again(name, tmp_path):
    model = bs.load_model(FORMAT_3 / f"{name}.json")
    scored, expected = model.score(new_units(name)), dict(SCORES[name])
    assert [None if pd.isna(call) else call for call in scored.get("call", [])] == expected.pop("call", [])
    for column, values in expected.items():
        np.testing.assert_allclose(scored[column], np.array(values, float), 1e-8, 1e-12, err_msg=column)
    model.save(tmp_path / "again.json")
    assert_frame_equal(bs.load_model(tmp_path / "again.json").score(new_units(name)), scored)


def test_a_model_of_any_format_bounds_the_calls_of_each_side():
    frame = pd.concat([earlier_units("levels")] * 2, ignore_index=True)
    frame = frame.assign(ad=frame.index, views=400, clicks=np.where(frame.index < 3, 126, 4))
    earlier, later = (
        bs.load_model(file).score(frame, threshold=0.3, false_discovery=0.05)["call"]
        for file in (FORMAT_1.with_name("format_2") / "no_learner.json", FORMAT_3 / "no_learner.json")
    )
    for calls in (earlier, later):
        assert calls[:3].isna().all() and (calls[3:] == "below").all()
