import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.fractional import CREDITS, judge, simulate
from tests.clicks import COUNTS, ads, events


@pytest.mark.parametrize("size_spread", [1.5, 0])
@pytest.mark.parametrize("credits", CREDITS.values())
def test_intervals_cover(credits, size_spread):
    assert 0.92 <= judge(credits, 0, 4000, size_spread)["coverage"] <= 0.98


def test_the_skew_of_the_credits_is_not_taken_for_a_second_group_of_units():
    assert judge((0.1, 0.2, 0.5), 2, 10_000, size_spread=0)["coverage"] >= 0.92


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_whole_counts_are_estimated_as_without_the_option(method):
    plain, allowed = (
        bs.estimate(ads(), method=method, fractional=flag, replicates=10, **COUNTS) for flag in (False, True)
    )
    pd.testing.assert_frame_equal(plain.estimates, allowed.estimates, check_dtype=False)
    assert allowed.summary.dispersion is None


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_the_real_counts_add_up_and_a_saved_model_keeps_the_dispersion(method, tmp_path):
    rows, _ = simulate((0.25,), 0, 2000, 1.5)
    frame = pd.DataFrame({"clicks": rows.successes[0], "views": rows.trials[0].astype(int)})
    result = bs.estimate(frame, method=method, fractional=True, replicates=10, **COUNTS)
    found = result.estimates
    assert result.summary.dispersion == pytest.approx(0.25, rel=0.2)
    assert found["estimate"] @ frame["views"] == pytest.approx(frame["clicks"].sum())
    np.testing.assert_allclose(found["raw_rate"], rows.rates[0])
    result.model.save(tmp_path / "model.json")
    scored = bs.load_model(tmp_path / "model.json").score(frame)
    assert np.median(scored.eval("upper - lower") / found.eval("upper - lower")) == pytest.approx(1, abs=0.05)


def test_an_event_log_gives_the_dispersion_exactly():
    log = events(ads()).reset_index(drop=True)
    log["clicks"] *= np.where(log.index % 2, 0.1, 0.5)
    summary = bs.estimate(log, successes="clicks", unit="ad", fractional=True, replicates=10).summary
    mean = log["clicks"].mean()
    assert summary.dispersion == pytest.approx(log["clicks"].var(ddof=0) / (mean * (1 - mean)))
