"""Arms and rivals that may be exactly equal, and the lift."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import binshrink_spark as bs
from benchmarks.ab_tests import (
    ARMS,
    CALLS,
    as_frame,
    equal_rivals,
    fixed_sizes,
    simulated,
    split_in_two,
    stopped_early,
    true_rates,
)


def table_of(effect, units, seed=0):
    random = np.random.default_rng(seed)
    return fixed_sizes(true_rates(effect, random, units), random)


@pytest.mark.parametrize("units", [1, 20, 500])
def test_equal_arms_are_seldom_called(units):
    found = [bs.estimate(table_of("none", units, seed), **ARMS, **CALLS).summary for seed in range(15)]
    assert sum(summary.calls.above > 0 for summary in found) <= 2
    assert sum(summary.calls.below > 0 for summary in found) <= 2
    assert sum(summary.differing_units > 0 for summary in found) <= 2


def test_real_keywords_split_at_random_are_seldom_called(data):
    keywords = pd.read_parquet(data / "adwords_keyword_day.parquet").groupby("keyword")
    counts = keywords[["clicks", "impressions"]].sum().to_numpy().T
    assert pd.DataFrame(split_in_two(*counts, seed) for seed in range(10)).mean().max() <= 0.1


def test_the_verdict_says_how_many_differ_or_that_none_does():
    assert "Nothing seems to differ" in str(bs.estimate(table_of("none", 1000), **ARMS))
    result = bs.estimate(table_of("4% fall by 45%", 3000), **ARMS)
    assert 80 <= result.summary.differing_units <= 300
    assert f"differ in roughly {result.summary.differing_units} of 3,000 units" in str(result)


def test_a_few_falls_among_equal_arms_are_called_within_the_bound():
    found = pd.DataFrame(simulated("4% fall by 45%", seed) for seed in range(3)).sum()
    assert found["wrong below"] <= 0.13 * found["of below"] and found["of above"] <= 1
    assert found["right"] >= found["right by BH"]


def test_where_all_differ_the_calls_have_twice_the_power_of_p_values():
    found = simulated("all differ", 0)
    assert found["right"] >= 2 * found["right by BH"] and found["wrong above"] <= 0.1 * found["of above"]


def test_tests_that_were_stopped_early_claim_their_true_difference():
    found = simulated("30% differ", 0, stopped_early)
    assert abs(found["claimed over true"] - 1) <= 0.25 and found["coverage"] >= 0.93


def test_a_segment_that_differs_does_not_vouch_for_the_others():
    random = np.random.default_rng(0)
    device = random.choice(["ios", "android", "web", "tv"], 2000, p=[0.2, 0.3, 0.3, 0.2])
    rates = true_rates("none", random, 2000) * [np.where(device == "ios", 0.8, 1.0), np.ones(2000)]
    tests = fixed_sizes(rates, random).assign(device=device)
    calls = bs.estimate(tests, **ARMS, **CALLS, covariates="device").estimates["call"]
    assert (calls[device == "ios"] == "below").mean() > 0.9 and (calls == "above").sum() == 0
    assert (device[calls == "below"] != "ios").mean() <= 0.12


def test_a_test_too_small_to_tell_is_not_taken_for_equal():
    tests = as_frame(np.array([[4, 6, 3], [5, 5, 4]]), np.full((2, 3), 100))
    found = bs.estimate(tests, **ARMS, threshold=-0.001, false_discovery=0.1).estimates
    assert (
        found["call"].isna().all()
        and (found["lift_lower"] < -0.2).all()
        and (found["lift_upper"] > 0.2).all()
    )


def test_one_test_that_leans_one_way_leaves_a_chance_of_the_other():
    found = bs.estimate(
        as_frame(np.array([[315], [280]]), np.full((2, 1), 10_000)), **ARMS, **CALLS
    ).estimates
    assert found["call"].isna().all() and 0.01 < found["chance_below"][0] < 0.1


def test_the_report_shows_the_lift(tmp_path):
    one = bs.estimate(as_frame(np.array([[360], [280]]), np.full((2, 1), 10_000)), **ARMS)
    lift = one.estimates.iloc[0]
    assert one.summary.differing_units == 1
    assert f"{lift['lift']:+.1%} ({lift['lift_lower']:+.1%} to {lift['lift_upper']:+.1%})" in str(one)
    dots = bs.estimate(table_of("all differ", 200), **ARMS).plot("lift").axes[0].collections[1].get_offsets()
    assert len(dots) == 80 and (np.diff(dots[:, 1]) >= 0).all()


def test_one_clear_test_is_called():
    found = bs.estimate(
        as_frame(np.array([[360], [280]]), np.full((2, 1), 10_000)), **ARMS, **CALLS
    ).estimates
    assert (
        found["call"][0] == "above" and 0 < found["lift_lower"][0] < found["lift"][0] < found["lift_upper"][0]
    )


@pytest.mark.parametrize("rate", [0.002, 0.5, 0.95])
def test_the_lift_covers_at_small_and_large_base_rates(rate):
    assert 0.93 <= simulated("all differ", 0, units=2000, rate=rate)["of lift"] <= 0.98


def test_with_many_trials_the_lift_is_the_ratio_of_the_rates():
    random = np.random.default_rng(0)
    rates, trials = expit(random.normal(-1, 1.5, (2, 300))), random.integers(10**8, 10**9, (2, 300))
    found = bs.estimate(as_frame(random.binomial(trials, rates), trials), **ARMS).estimates
    np.testing.assert_allclose(1 + found["lift"], rates[0] / rates[1], rtol=0.01)


def test_the_chances_leave_room_for_zero_and_a_saved_model_keeps_them(tmp_path):
    tests = table_of("30% differ", 1000)
    result = bs.estimate(tests, **ARMS, **CALLS, model=tmp_path / "model.json")
    found = result.estimates
    assert (found["chance_above"] + found["chance_below"]).between(0, 1 + 1e-9).all()
    assert (found["chance_above"] + found["chance_below"]).median() < 0.5
    assert (np.sign(found["lift"]) == np.sign(found["estimate"])).all()
    assert_frame_equal(bs.load_model(tmp_path / "model.json").score(tests), result.model.score(tests))
    assert result.model.score(table_of("none", 1000, seed=1))["chance_above"].mean() < 0.2


def test_equal_rivals_share_the_chance_and_others_still_win():
    assert equal_rivals(1.0, 2_000_000, 0)["clear among equal"] <= 0.01
    mixed = equal_rivals(0.7, 2_000_000, 0)
    assert mixed["clear among equal"] <= 0.01 and mixed["among others"] >= 0.8


def test_a_saved_model_knows_that_rivals_are_often_equal(tmp_path):
    random = np.random.default_rng(0)
    test = np.repeat(np.arange(300), 2)
    rivals = pd.DataFrame(
        {"test": test, "n": 10**6, "y": random.binomial(10**6, random.beta(4, 96, 300)[test])}
    )
    bs.estimate(rivals, successes="y", trials="n", best_within="test", model=tmp_path / "model.json")
    two_errors_apart = pd.DataFrame({"test": -1, "n": 10**6, "y": [40_000, 40_560]})
    chances = bs.load_model(tmp_path / "model.json").score(two_errors_apart)["chance_best"]
    assert chances.sum() == pytest.approx(1) and 0.5 < chances[1] < 0.6
