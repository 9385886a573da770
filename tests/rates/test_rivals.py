"""--best-within and --posterior, from an input to its output."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import binshrink_spark as bs
from benchmarks.rivals import Experiments, simulate

COUNTS = {"successes": "clicks", "trials": "views"}


def headlines(tests=80, seed=0):
    rows, _ = simulate(Experiments(tests=tests), seed)
    names = [f"{seed}-{code}" for code in rows.covariates[0].codes]
    return pd.DataFrame({"test": names, "clicks": rows.successes[0], "views": rows.trials[0]}).astype(
        {"clicks": int, "views": int}
    )


def with_edges(frame):
    edges = [
        ("alone", 9, 900),
        ("tie", 20, 900),
        ("tie", 20, 900),
        ("tie", 0, 0),
        (None, 1, 90),
        (None, 9, 90),
    ]
    whole = pd.concat([frame, pd.DataFrame(edges, columns=frame.columns)], ignore_index=True)
    return whole.assign(headline=whole.index)


@pytest.fixture(scope="module")
def result():
    return bs.estimate(with_edges(headlines()), best_within="test", posterior=True, replicates=10, **COUNTS)


def test_chances_add_up_and_every_edge_has_its_stated_result(result):
    found = result.estimates
    assert list(found)[-4:] == ["chance_best", "expected_loss", "alpha", "beta"]
    np.testing.assert_allclose(found.groupby("test")["chance_best"].sum(), 1)
    alone, tied, also_tied, untried, *ungrouped = found[["chance_best", "expected_loss"]].to_numpy()[-6:]
    assert list(alone) == [1, 0] and tied == pytest.approx(also_tied) and 0.2 < untried[0] < 0.5
    assert np.isnan(ungrouped).all() and found["estimate"].notna().all()
    leaders = found.groupby("test")["chance_best"].max().drop("alone")
    winners = result.summary.to_dict()["winners"]
    assert (winners["groups"], winners["clear"], winners["units_without_rivals"]) == (
        81,
        (leaders >= 0.95).sum(),
        3,
    )
    assert f"{winners['clear']} of 81 groups" in result._repr_html_()


def test_the_beta_has_the_estimate_as_its_mean_and_about_the_same_interval(result):
    found = result.estimates.query("views > 100")
    np.testing.assert_allclose(beta.mean(found["alpha"], found["beta"]), found["estimate"])
    inside = np.diff(beta.cdf(found[["lower", "upper"]].T, found["alpha"], found["beta"]), axis=0)
    assert np.median(inside) == pytest.approx(0.95, abs=0.01)


def test_a_table_without_successes_can_still_be_sampled_from():
    found = bs.estimate(headlines(3).assign(clicks=0), best_within="test", posterior=True, **COUNTS).estimates
    assert (found[["alpha", "beta"]] > 0).all(axis=None)
    np.testing.assert_allclose(found["chance_best"], 0.25)


def test_a_saved_model_compares_new_rivals_as_a_fit_would(result, tmp_path):
    result.model.save(tmp_path / "model.json")
    model, new = bs.load_model(tmp_path / "model.json"), headlines(seed=1)
    scored = model.score(new.rename(columns={"test": "slot"}), best_within="slot")
    fitted = bs.estimate(new, best_within="test", replicates=10, **COUNTS).estimates
    assert np.abs(scored["chance_best"] - fitted["chance_best"]).mean() < 0.03
    assert np.abs(scored["estimate"] / fitted["estimate"] - 1).mean() < 0.04
    assert "alpha" in scored and "alpha" not in model.score(new, posterior=False)


def test_spark_gives_the_same(spark):
    frame = with_edges(headlines())
    by_day = pd.concat([frame.assign(day="Mon"), frame.assign(day="Tue", clicks=frame["clicks"] // 2)])
    options = {"unit": "headline", "covariates": "day", "best_within": "test", "posterior": True, **COUNTS}
    results = [bs.estimate(by_day, engine=engine, replicates=10, **options) for engine in ("memory", "spark")]
    scores = [results[0].model.score(by_day, engine=engine) for engine in ("memory", "spark")]
    for pair in ([each.estimates for each in results], scores):
        in_memory, on_spark = (each.sort_values("headline", ignore_index=True) for each in pair)
        pd.testing.assert_frame_equal(in_memory, on_spark, rtol=1e-4, atol=1e-9)
    assert vars(results[1].summary.winners) == pytest.approx(vars(results[0].summary.winners), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"best_within": "test", "method": "linear"}, "--best-within needs a posterior"),
        ({"posterior": True, "method": "linear"}, "--posterior needs a posterior"),
        ({"posterior": True, "vs_successes": "other", "vs_trials": "views"}, "two arms"),
        ({"best_within": "test", "prediction": "guess"}, "as a --covariate"),
        ({"best_within": "test", "group": "test"}, "Keep one"),
        ({"best_within": "test", "unit": "test"}, "no unit has a rival"),
        ({"best_within": "clicks"}, "holds the successes"),
        ({"best_within": "test", "unit": "views"}, "one value in a unit"),
    ],
)
def test_what_cannot_be_combined_is_refused(options, message):
    frame = headlines(3).assign(views=2000)
    with pytest.raises(bs.InputError, match=message):
        bs.estimate(frame, **COUNTS, **options)


def test_the_programs_of_the_guide():
    guide, names = (Path(__file__).parents[2] / "docs/creatives.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)), names)
    assert len(names["leaders"]) == names["ads"]["campaign"].nunique()
    assert names["shown"] in set(names["candidates"]["ad_id"])
