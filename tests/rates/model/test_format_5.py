"""Models of format 5, with their scores. Change neither once the format is released."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.clicks import FORMAT_1
from tests.saved_models import assert_scores_as_stored

FORMAT_5 = FORMAT_1.with_name("format_5")
SCORES = json.loads((FORMAT_5 / "scores.json").read_text())


def new_keywords():
    """Among the first are one without trials, one with a huge order, and sales without an amount."""
    keyword, day = np.divmod(np.arange(72), 3)
    clicks = (keyword * 37 % 101 + day) * (keyword > 0)
    sales = clicks * (keyword % 5) // 40
    revenue = np.where((keyword == 2) & (day == 0), 1e6, sales * (20.5 + keyword + day) * (keyword != 4))
    traits = {"shop": keyword % 4, "group": keyword // 4, "device": np.array(["phone", "tv"])[keyword % 2]}
    counts = {"clicks": clicks, "sales": sales, "revenue": revenue, "cost": 1.5 + day}
    return pd.DataFrame({"keyword": keyword, "day": day, **traits, **counts})


@pytest.mark.parametrize("name", sorted(SCORES))
@pytest.mark.filterwarnings("ignore")
def test_a_saved_model_scores_as_it_did_and_survives_saving_again(name, tmp_path):
    assert_scores_as_stored(FORMAT_5 / f"{name}.json", new_keywords(), SCORES[name], tmp_path)
