from dataclasses import replace

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from benchmarks.rivals import CASES, Experiments, beaten, judge, scored, simulate, upworthy
from binshrink_spark.base.labels import Labels
from tests.conftest import DATA


@pytest.mark.parametrize(
    "case",
    [
        Experiments(tests=600, trials=300),
        Experiments(tests=600, trials=300, size_spread=2.2),
        Experiments(tests=600, arms=2),
        Experiments(tests=600, within=0),
        Experiments(tests=30),
        Experiments(tests=6),
    ],
)
def test_an_ordinary_category_keeps_its_units_in_the_order_of_their_clicks(case):
    seeds = range(max(60 // case.tests, 1))
    assert np.mean([beaten(scored(*simulate(case, seed))).mean() for seed in seeds]) <= 0.005


@pytest.mark.parametrize("learner", ["boosted", DecisionTreeRegressor(max_depth=3)], ids=["boosted", "own"])
def test_trees_keep_the_order_too(learner):
    arms = scored(*simulate(Experiments(tests=600, trials=300), 0), learner=learner)
    assert beaten(arms).mean() <= 0.005
    assert np.corrcoef(arms["prediction"], arms["truth"])[0, 1] > 0.6


def test_the_order_holds_beside_other_covariates():
    rows, _ = simulate(Experiments(tests=600), 0)
    test = rows.covariates[0].codes
    advertiser, price = Labels(test // 8, list(map(str, range(75)))), np.sin(test)
    assert beaten(scored(replace(rows, covariates=[*rows.covariates, advertiser, price]))).mean() <= 0.005


def test_a_prediction_follows_every_rival_and_not_the_unit_itself():
    rows, _ = simulate(Experiments(tests=600), 0)
    rows = replace(rows, fold=rows.fold * (np.arange(len(rows)) >= 4))  # the first test lies in one fold
    lucky = replace(rows, successes=rows.successes + 30 * (np.arange(len(rows)) == 0))
    change = scored(lucky)["prediction"][:4] / scored(rows)["prediction"][:4]
    assert change[0] == pytest.approx(1, abs=0.002) and change[1:].min() > 1.1


def test_units_of_one_group_do_not_see_each_other():
    rows, _ = simulate(Experiments(tests=200), 0)
    rows = replace(rows, fold=rows.covariates[0].codes % 10)
    assert scored(rows, grouped=True).groupby("test")["prediction"].std().max() < 1e-12


# In the last two cases few arms have a high chance, so they take all the tables of the benchmark.
@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("4 arms", 3),
        ("arms of unequal size", 3),
        pytest.param("4 arms, few clicks", 20, marks=pytest.mark.slow),
        pytest.param("alike and unequal", 20, marks=pytest.mark.slow),
    ],
)
def test_risk_intervals_and_chances_hold(name, tables):
    found = judge(CASES[name], tables)
    assert abs(found["risk error"]) <= 0.05 and 0.93 <= found["coverage"] <= 0.97
    assert max(abs(found[f"fifth {fifth}"]) for fifth in range(1, 6)) <= 0.03
    assert found["loss over true"] == pytest.approx(1, abs=0.1)


@pytest.mark.skipif(not DATA.exists(), reason="the public data is not here")
def test_the_pick_among_real_headlines_is_as_good_as_the_raw_rates():
    found = upworthy(DATA, 0.1, seed=0)
    assert found["lift"] >= found["lift of raw"] - 0.002 and found["picks beaten"] <= 0.005 * 4873
    assert found["risk over raw"] <= 0.371
