"""Traffic that follows clicks, against known rates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import binshrink_spark as bs
from benchmarks.ad_server import ad_log
from benchmarks.traffic import COUNTS, claims, judge, new_articles, upworthy_replay, with_truth
from binshrink_spark.rates.adaptive.posteriors import least_decided

log_of = cache(ad_log)


@pytest.mark.parametrize("regime", ["thompson", "leader", "paused"])
def test_the_default_is_right_when_traffic_follows_clicks(regime):
    found = judge(regime, 0, 0.5, best_within="campaign")
    assert found["error"] <= 1.1 and found["worst quarter"] >= 0.9 and found["related"]
    assert max(found["wrong above"], found["wrong below"]) <= 0.13
    assert abs(found["risk over true"] - 1) <= 0.3 and abs(found["loss over true"] - 1) <= 0.3
    assert found["leader's chance"] == pytest.approx(found["leader is best"], abs=0.05)


def test_a_false_promise_would_fail_those_bounds():
    found = judge("paused", 0, fixed_trials=True)
    assert found["error"] > 1.5 and found["worst quarter"] < 0.5


def test_random_traffic_costs_nothing_and_keeps_sure():
    log = log_of("random")
    default, promised = (bs.estimate(log, **COUNTS, fixed_trials=flag) for flag in (False, True))
    errors = [claims(with_truth(result.estimates, log))["error"] for result in (default, promised)]
    assert errors[0] <= 1.05 * errors[1]
    assert default.summary.traffic.risk_by == "sure" and default.summary.traffic.sizes_are_related is False


def test_informed_traffic_keeps_its_intervals_and_either_option_sharpens_it():
    default, timed, promised = (
        judge("informed", 0, **o) for o in ({}, {"time": "day"}, {"fixed_trials": True})
    )
    for found in (default, timed, promised):
        assert found["worst quarter"] >= 0.9 and max(found["wrong above"], found["wrong below"]) <= 0.13
    assert timed["error"] < 0.65 * default["error"] and timed["error"] < 1.15 * promised["error"]


def test_all_risks_are_on_one_footing_and_the_verdict_names_the_options():
    log = log_of("thompson")
    result = bs.estimate(log, **COUNTS)
    ads, risk = with_truth(result.estimates, log).dropna(subset="sure"), result.summary.risk
    assert ads["sure"].mean() == pytest.approx(risk["adaptive"])
    assert risk["raw"] == pytest.approx(np.mean((ads["raw_rate"] - ads["true_rate"]) ** 2), rel=0.15)
    assert risk["pooled"] == pytest.approx(
        np.mean((result.summary.pooled_rate - ads["true_rate"]) ** 2), rel=0.1
    )
    assert risk["adaptive"] < risk["linear"] < risk["raw"]
    assert ads["estimate"] @ ads["impressions"] == pytest.approx(ads["clicks"].sum(), rel=1e-4)
    assert "with --time, or add --fixed-trials" in str(result)


@pytest.mark.parametrize(
    ("regime", "promise", "warns"),
    [("leader", False, True), ("leader", True, False), ("random", False, False)],
)
def test_linear_warns_where_size_and_rate_are_related(regime, promise, warns):
    summary = bs.estimate(log_of(regime), **COUNTS, method="linear", fixed_trials=promise).summary
    assert any("If traffic followed" in text for text in summary.warnings) == warns


def test_only_the_first_periods_trials_reach_the_prediction():
    log = log_of("informed", campaigns=60)
    first = log["day"] == log["day"].min()
    busy = log["ad"] == log.loc[log["impressions"].idxmax(), "ad"]

    def prediction(moved):
        changed = log.assign(impressions=log["impressions"].where(~moved, 1), clicks=log["clicks"] * ~moved)
        found = bs.estimate(changed, **COUNTS, time="day").estimates.set_index("ad")
        return found.loc[log.loc[busy, "ad"].iloc[0], "prediction"]

    whole, without_later, without_first = map(prediction, (busy & False, busy & ~first, busy & first))
    assert without_later == pytest.approx(whole, rel=0.05) and without_first < 0.6 * whole


def busy_ads_are_better(seed, days):
    random = np.random.default_rng(seed)
    quality, noise = random.normal(size=(2, 2000))
    rate = expit(-3.5 + 0.7 * quality)
    shown = random.poisson(np.exp(2.5 + 1.3 * quality + 0.5 * noise), (days, 2000))
    day, ad = np.indices(shown.shape).reshape(2, -1)
    counts = {"impressions": shown.ravel(), "clicks": random.binomial(shown, rate).ravel()}
    return pd.DataFrame({"ad": ad, "day": day, **counts}), rate


@pytest.mark.parametrize("options", [{"fixed_trials": True}, {"time": "day"}], ids=["fixed", "time"])
def test_new_units_and_other_windows_keep_their_level(options, tmp_path):
    log, rate = busy_ads_are_better(0, 14)
    untried = pd.DataFrame({"ad": [-1], "day": 13, "impressions": 0, "clicks": 0})
    result = bs.estimate(pd.concat([log, untried]), **COUNTS, **options, model=tmp_path / "model.json")
    model = bs.load_model(tmp_path / "model.json")
    for new in (result.estimates.iloc[-1], model.score(untried).iloc[0]):
        assert new["estimate"] == pytest.approx(rate.mean(), rel=0.2)
        assert np.mean((new["lower"] <= rate) & (rate <= new["upper"])) >= 0.9
    assert_frame_equal(model.score(log), result.model.score(log))
    assert np.abs(model.score(log)["estimate"] / result.estimates["estimate"][:-1] - 1).mean() < 0.02
    for days in (1, 56):
        log, rate = busy_ads_are_better(days, days)
        scored = model.score(log)
        tried = (scored["impressions"] > 0).to_numpy()
        assert scored["estimate"][tried].mean() == pytest.approx(rate[tried].mean(), rel=0.07)
        assert np.mean(((scored["lower"] <= rate) & (rate <= scored["upper"]))[tried]) >= 0.9
    # The small units of the same window are not taken for a shorter one.
    log, rate = busy_ads_are_better(5, 14)
    small = log.groupby("ad")["impressions"].sum().to_numpy() < 150
    scored = model.score(log[small[log["ad"]]])
    assert scored["estimate"].mean() == pytest.approx(rate[small].mean(), rel=0.1)


def test_a_model_fitted_with_times_scores_totals_without_them():
    log, _ = busy_ads_are_better(0, 7)
    model = bs.estimate(log, **COUNTS, time="day").model
    log, rate = busy_ads_are_better(1, 7)
    totals = log.groupby("ad", as_index=False)[["clicks", "impressions"]].sum()
    scored = model.score(totals)
    for one_row_each in ({"unique_units": True}, {"unit": ()}):
        np.testing.assert_allclose(model.score(totals, **one_row_each)["estimate"], scored["estimate"])
    assert "day" not in model.input_example()
    assert np.mean((scored["lower"] <= rate) & (rate <= scored["upper"])) >= 0.92


def test_both_engines_agree_on_times_and_on_another_window(spark):
    log = log_of("thompson_earlier", campaigns=40, days=4)
    log = log.assign(slot=np.where(log.index % 2, "top", "side"))
    options = {**COUNTS, "time": "day", "covariates": "slot", "threshold": 0.04, "false_discovery": 0.1}
    in_memory, on_spark = (bs.estimate(log, **options, engine=engine) for engine in ("memory", "spark"))
    assert in_memory.summary.traffic == on_spark.summary.traffic
    assert_frame_equal(in_memory.estimates, on_spark.estimates, rtol=1e-6)
    more = log.assign(impressions=20 * log["impressions"], clicks=20 * log["clicks"])
    assert_frame_equal(in_memory.model.score(more), on_spark.model.score(more, engine="spark"), rtol=1e-6)


def test_fractions_do_not_hide_the_paused_ads_from_the_prior():
    log = log_of("paused").assign(clicks=lambda log: log["clicks"] * 0.5)
    ads = with_truth(bs.estimate(log, **COUNTS, fractional=True).estimates, log)
    paused = ads[ads["clicks"] == 0]
    assert (paused["true_rate"] / 2).between(paused["lower"], paused["upper"]).mean() >= 0.93
    assert paused["estimate"].mean() < 0.85 * ads["estimate"].mean()


@pytest.mark.parametrize("options", [{}, {"fixed_trials": True}], ids=["default", "fixed"])
def test_a_new_article_gets_what_real_new_articles_achieved(data, options):
    assert new_articles(data, **options) == pytest.approx(1, abs=0.15)


def test_thompson_sampling_on_real_clicks(data):
    assert upworthy_replay(data, 0, rounds=10) <= 0.35


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ((0.9, 0.1), (0.7, 0.3), (0.7, 0.3)),
        ((0.1, 0.9), (0.3, 0.7), (0.3, 0.7)),
        ((0.9, 0.1), (0.2, 0.8), (0.5, 0.5)),
        ((0.97, 0.03), (0.02, 0.01), (0.02, 0.01)),
    ],
)
def test_a_chance_is_the_less_decided_of_two(first, second, expected):
    np.testing.assert_allclose(least_decided(np.c_[list(first)], np.c_[list(second)])[:, 0], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "day", "unit": ()}, "--time needs --unit"),
        ({"time": "day", "unit": ["ad", "day"]}, "cannot be followed from period to period"),
        ({"period": "week"}, "--period needs --time"),
        ({"time": "campaign"}, "unreadable time"),
    ],
)
def test_times_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.estimate(log_of("random", campaigns=3), **COUNTS | options)
