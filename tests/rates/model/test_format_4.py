"""Models of format 4, with their scores. Change neither once the format is released."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.clicks import FORMAT_1
from tests.saved_models import assert_scores_as_stored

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
    assert_scores_as_stored(FORMAT_4 / f"{name}.json", new_units(), SCORES[name], tmp_path)
