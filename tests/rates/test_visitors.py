from dataclasses import replace

import numpy as np
import pytest

import binshrink_spark as bs
from benchmarks.simulation import fit_rows
from benchmarks.visitors import Traffic, by_unit, judge, simulate, students
from binshrink_spark import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.rates.report import review
from binshrink_spark.rates.summary import summarise
from binshrink_spark.rates.visitors import VisitorModel, placeholder_warnings, visitor_sums
from tests.conftest import DATA, INPUTS


def test_the_sums_are_by_visitor_and_each_unknown_trial_is_a_visitor():
    y, m = np.array([[1.0, 2, 0, 60, 2]]), np.array([[2.0, 3, 1, 70, 90]])
    visitor, known = np.array([0, 0, 1, 2, 3]), np.array([True] * 4 + [False])
    sums = visitor_sums(y, m, np.zeros(5, int), visitor, known).ravel()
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
    rows, _ = simulate(Traffic(bots=0.01, units=600), 0)
    segment = Labels(np.arange(600) % 2, ["=a", "=b"])
    rows = replace(rows, segment=segment, covariates=[*rows.covariates, segment])
    fitted, columns = fit_rows(rows, method=method, clustered=True, replicates=50)
    np.testing.assert_allclose(columns["raw_rate"], rows.rates[0])
    implied, real = (
        np.bincount(segment.codes, y[0]) for y in (rows.trials * columns["estimate"], rows.successes)
    )
    np.testing.assert_allclose(implied, real)
    assert np.nanmean(columns["sure"]) == pytest.approx(fitted.risk)
    saved = fitted.rule.for_new_data().apply(fitted.table.rows)
    np.testing.assert_allclose(saved["weight"], columns["weight"], atol=0.05)
    summary = summarise(fitted, None)
    assert summary.trials == rows.trials.sum() > 3 * summary.visitors.effective_trials
    assert f"these {summary.trials:,} trials carry the information of" in review(fitted, summary).verdict[1]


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
    busiest = [(str(place), count) for place, count in enumerate([*leading, *[others] * 18])]
    found = placeholder_warnings(busiest, trials, "device")
    assert [f"belong to {', '.join(named)} for" in text for text in found] == [True] * bool(named)


@pytest.mark.skipif(not INPUTS.exists(), reason="the sample inputs are not here")
@pytest.mark.parametrize(("name", "named"), [("zeros", "0000"), ("not_set", "(not set)"), ("null", None)])
def test_a_placeholder_in_an_export_is_named(name, named):
    columns = {"unit": "ad", "successes": "clicks", "trials": "impressions", "cluster": "device_id"}
    result = bs.estimate(INPUTS / f"visitor_{name}.csv", engine="memory", replicates=10, **columns)
    found = [text for text in result.summary.warnings if "--cluster" in text]
    assert [named in text for text in found] == [True] * bool(named)
