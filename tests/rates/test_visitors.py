from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.simulation import fit_rows, rows_of
from benchmarks.visitors import Traffic, by_unit, judge, simulate, students, visitor_sums
from binshrink_spark import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.corrections.busy_visitors import dominant_visitors, placeholder_warnings
from binshrink_spark.corrections.visitors import (
    VisitorModel,
)
from binshrink_spark.rates.review.report import review
from binshrink_spark.rates.review.summary import summarise
from tests.conftest import DATA, INPUTS


def test_the_sums_are_by_visitor_and_each_unknown_trial_is_a_visitor():
    y, m, known = np.array([3, 0, 60, 2]), np.array([5, 1, 70, 90]), np.array([True] * 3 + [False])
    sums = visitor_sums(y, m, np.zeros(4, int), known).ravel()
    y, m = np.r_[3, 0, 60, 1, 1, [0] * 88], np.r_[5, 1, 70, [1] * 90]
    assert list(sums) == [m @ m, m**2 @ m, y @ y, y @ m, 60, 70, 70**2, 70**3, 60**2, 60 * 70]


def test_discounted_counts_are_as_noisy_as_their_trials_say():
    random, units = np.random.default_rng(0), 20_000
    m = np.tile([1.0, 2, 4, 30, 80], units)[None]
    y = random.binomial(m.astype(int), random.beta(0.8, 3.2, m.shape)) * 1.0
    rows = by_unit(y, m, np.arange(5 * units) // 5, random)
    model = VisitorModel.fit(rows, np.ones(units), apart=True)
    assert model.correlation == pytest.approx([0.2], abs=0.01)
    for either in (model, VisitorModel(model.correlation, model.correlation)):
        effective = either.discounted(rows)
        assert effective.rates.var() == pytest.approx(0.16 / effective.trials[0, 0], rel=0.05)


def test_repeat_visitors_and_bots_are_allowed_for():
    found = judge(Traffic(bots=0.003, units=5000), seed=0)
    assert found["correlation"] == pytest.approx(1 / 6, abs=0.015) and found["error over without"] <= 0.5
    assert 0.91 <= found["large covered"] <= 0.98 and abs(found["top over true"] - 1) <= 0.15


def test_independent_trials_cost_nothing():
    assert judge(Traffic(correlation=0, units=2000), seed=0)["error over without"] <= 1.03


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_real_counts_add_up_in_each_segment_and_the_verdict_is_plain(method):
    rows, _ = simulate(Traffic(bots=0.01 * (method == "linear"), units=600), 0)
    segment = Labels(np.arange(600) % 2, ["=a", "=b"])
    rows = replace(rows, segment=segment, covariates=[*rows.covariates, segment])
    fitted, columns = fit_rows(rows, method=method, clustered=True, replicates=50)
    np.testing.assert_allclose(columns["raw_rate"], rows.rates[0])
    implied, real = (
        np.bincount(segment.codes, y[0]) for y in (rows.trials * columns["estimate"], rows.successes)
    )
    np.testing.assert_allclose(implied, real)
    assert np.nanmean(columns["sure"]) == pytest.approx(fitted.risk)
    saved = fitted.rule.for_new_data().apply(rows_of(fitted.table))
    np.testing.assert_allclose(saved["weight"], columns["weight"], atol=0.05)
    summary = summarise(fitted, None)
    assert summary.trials == rows.trials.sum() > 3 * summary.visitors.effective_trials
    assert f"these {summary.trials:,} trials carry the information of" in review(fitted, summary).method[1]


def test_the_clicks_of_bots_raise_no_estimate_and_are_reported():
    rows, truth = simulate(Traffic(bots=0.05, units=2000), 0)
    fitted, columns = fit_rows(rows, clustered=True, replicates=10)
    assert rows.successes.sum() > 1.5 * rows.trials[0] @ truth
    assert columns["estimate"].mean() == pytest.approx(truth.mean(), rel=0.06)
    summary = summarise(fitted, None)
    missing = rows.successes.sum() - rows.trials[0] @ columns["estimate"]
    assert summary.visitors.discounted_successes == pytest.approx(missing)
    assert any(f"{missing:,.0f} fewer than were counted" in line for line in review(fitted, summary).method)


def test_one_visitor_a_unit_is_refused():
    rows = by_unit(np.array([[1.0, 0, 3]]), np.array([[4.0, 2, 3]]), np.arange(3), np.random.default_rng(0))
    with pytest.raises(InputError, match="No unit has two visitors"):
        fit_rows(rows, clustered=True)


@pytest.mark.skipif(not DATA.exists(), reason="the public data is not here")
def test_busy_visitors_who_differ_from_the_rest_do_not_upset_the_correlation():
    model = VisitorModel.fit(rows := students(DATA), np.ones(len(rows)), apart=True)
    assert model.correlation == pytest.approx([0.174], abs=0.002)


def test_one_keen_visitor_counts_for_less_than_as_many_clicks_from_several():
    fitted, _ = fit_rows(simulate(Traffic(units=2000), 0)[0], replicates=10, clustered=True)
    y = np.zeros((2, 30))
    y[0, :2], y[1, :16] = 8, 1
    rows = by_unit(y.reshape(1, -1), np.full((1, 60), 8.0), np.arange(60) // 30, np.random.default_rng(0))
    rule = fitted.rule.for_new_data()
    keen, several = rule.apply(replace(rows, prediction=np.full((1, 2), 0.03)))["estimate"]
    assert 0.03 < keen < 0.95 * several


@pytest.mark.parametrize(
    ("leading", "others", "trials", "named"),
    [
        ([30_000], 40, 100_000, ["'0' (30%)"]),
        ([30_000, 5000], 40, 100_000, ["'0' (30%)", "'1' (5%)"]),
        ([900], 10, 100_000, []),  # too few of the trials to matter
        ([12_000], 4500, 100_000, []),  # a handful of visitors, all of them busy
        ([30], 1, 100, []),
    ],
)
def test_an_id_is_named_only_if_its_share_is_implausible(leading, others, trials, named):
    busiest = [(str(place), n / 20, n) for place, n in enumerate([*leading, *[others] * 18])]
    found = placeholder_warnings(dominant_visitors(busiest, [trials / 20, trials]), "device")
    assert [f"belong to {', '.join(named)} for" in text for text in found] == [True] * bool(named)


@pytest.mark.parametrize(("rate", "is_placeholder"), [(0.05, True), (0.02, True), (0.0, False), (0.9, False)])
def test_a_dominant_id_is_a_bot_only_if_its_rate_is_unlike_peoples(rate, is_placeholder):
    busiest = [("x", 5000 * rate, 5000), *((str(place), 2, 40) for place in range(19))]
    (found,) = dominant_visitors(busiest, [2500 + 5000 * rate, 55_000])
    assert found.is_placeholder == is_placeholder


def test_a_placeholder_counts_as_null(engine):
    random = np.random.default_rng(0)
    ad, visitor = random.integers(60, size=1500), random.integers(3000, size=1500).astype(str)
    visits = pd.DataFrame({"ad": ad, "who": visitor, "n": random.integers(1, 6, 1500)})
    visits["y"] = random.binomial(visits["n"], random.beta(1, 6, 1500))
    options = {"unit": "ad", "successes": "y", "trials": "n", "cluster": "who", "replicates": 10}
    with_null, with_text = (
        bs.estimate(
            visits.assign(who=visits["who"].where(visits.index % 3 > 0, unknown)), engine=on, **options
        )
        for unknown, on in ((None, "memory"), ("(not set)", engine))
    )
    pd.testing.assert_frame_equal(with_null.estimates, with_text.estimates)
    assert any("'(not set)' (3" in text and "treated as null" in text for text in with_text.summary.warnings)


@pytest.mark.skipif(not INPUTS.exists(), reason="the sample inputs are not here")
@pytest.mark.parametrize(("name", "named"), [("zeros", "0000"), ("not_set", "(not set)"), ("null", None)])
def test_a_placeholder_in_an_export_is_named(name, named):
    columns = {"unit": "ad", "successes": "clicks", "trials": "impressions", "cluster": "device_id"}
    result = bs.estimate(INPUTS / f"visitor_{name}.csv", engine="memory", replicates=10, **columns)
    found = [text for text in result.summary.warnings if "--cluster" in text]
    assert [named in text for text in found] == [True] * bool(named)
