from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.forecasting.model import trees
from binshrink_spark.forecasting.model.features import CaseFeatures
from binshrink_spark.forecasting.model.fit import take_sample
from binshrink_spark.forecasting.model.forecaster import LearnedModel
from binshrink_spark.forecasting.panel import cases as sampling
from binshrink_spark.forecasting.panel import histories
from binshrink_spark.forecasting.panel.cases import HALF_LIVES, WINDOW, Cases
from binshrink_spark.forecasting.review.backtest import Backtest
from binshrink_spark.forecasting.review.summary import common_of, in_words, memory_of, weights_by_age
from binshrink_spark.validation.baselines.binomial import BetaBinomial


def sample_of(cells, period="day", covariates=()):
    panel = LocalPanel(cells, period, covariates)
    return take_sample(panel, panel.calendar)


def words(sample, forecaster):
    memory = {band: memory_of(*found) for band, found in weights_by_age(sample, forecaster).items()}
    return " ".join(in_words(memory, common_of(forecaster), forecaster))


def test_a_case_holds_the_sums_of_its_units_earlier_rows():
    cells = Scenario(units=8, periods=40, size=2, life=25, rate=0.3).draw().query("period % 9 != 4")
    panel = LocalPanel(cells, "day")
    sample = take_sample(panel, panel.calendar)
    units = dict(zip(panel.histories.unit_hash, panel.units, strict=True))
    common = dict(zip(sample.calendar.periods, sample.common.realised, strict=True))
    assert len(sample.cases) == len(cells)
    for index in range(len(cells)):
        case = Cases(*(values[index] for values in vars(sample.cases).values()))
        now = sample.calendar.periods[case.period_index]
        past = [row for row in cells.itertuples() if row.unit == units[case.unit_hash] and row.period < now]
        memory, window, weekday = np.zeros((len(HALF_LIVES), 2)), np.zeros(2), np.zeros(2)
        for row in past:
            ago, rate = now - row.period, common[row.period]
            pair = np.array([row.successes, row.trials - row.successes])
            memory += np.outer(0.5 ** ((ago - 1) / HALF_LIVES), pair * [1 - rate, rate])
            window += pair * (ago <= WINDOW)
            weekday += pair * [1 - rate, rate] * (ago % 7 == 0)
        assert case.decayed_counts == pytest.approx(memory)
        assert case.window == pytest.approx(window)
        assert case.same_phase[0] == pytest.approx(weekday)
        assert (case.age, case.idle) == ((now - past[0].period, now - past[-1].period) if past else (0, 0))


def test_scoring_describes_a_unit_as_training_does():
    cells = Scenario(units=30, periods=12, size=2).draw().query("period != 5")
    full, past = LocalPanel(cells, "day"), LocalPanel(cells.query("period < 11"), "day")
    sample = take_sample(full, full.calendar)
    trained = sample.part(10, 11)[0]
    scored = sampling.next_cases(past.histories, past.calendar, sample.common)
    _, first, second = np.intersect1d(trained.unit_hash, scored.unit_hash, return_indices=True)
    assert len(first) > 10
    for name in vars(trained).keys() - {"outcome", "late"}:
        np.testing.assert_allclose(getattr(trained[first], name), getattr(scored[second], name), atol=1e-12)


def test_changing_a_later_period_changes_no_earlier_backtest_forecast(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CASES", 1500)  # so that the sample's choice is tested too
    monkeypatch.setattr(trees, "MAX_TREES", 5)
    cells = Scenario(units=400, periods=18, campaigns=0.5, shocks=0.2, wild=0.1).draw()
    cells["price"] = cells.unit % 7 + cells.period / 10
    # A far larger change, such as to 0.4, is an incident, whose periods the backtest leaves out.
    later = (
        Scenario(units=700, periods=18, rate=0.055, size=900).draw(1).query("period >= 15").assign(price=99.0)
    )
    before, after = (
        Backtest.run(sample_of(rows, covariates=["campaign", "price"]))
        for rows in (cells, pd.concat([cells.query("period < 15"), later]))
    )
    assert before.cases.weight.max() > 1 and before.cases.period_index.min() == 12
    for method in before.forecasts:
        earlier = [run.forecasts[method][run.cases.period_index < 15] for run in (before, after)]
        np.testing.assert_array_equal(*earlier)
    # The change does reach the later forecasts, which move to the new rate.
    last = [run.forecasts["forecast"][run.cases.period_index == 17].mean() for run in (before, after)]
    assert last[0] > 1.2 * 0.055 and last[1] == pytest.approx(0.055, rel=0.05)


def test_a_forecast_does_not_see_its_own_period():
    cells = Scenario(units=60, periods=9, campaigns=0.5).draw()
    is_last = cells.period == 8
    changed = cells.assign(successes=cells.successes.mask(is_last, cells.successes * 4 // 3))
    changed["campaign"] = cells.campaign.mask(is_last & cells.duplicated("unit"), 0)
    before, after = (Backtest.run(sample_of(rows, covariates=["campaign"])) for rows in (cells, changed))
    for method in before.forecasts:
        np.testing.assert_array_equal(before.forecasts[method], after.forecasts[method])


def test_the_sample_is_bounded_and_stands_for_all_cells(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CASES", 3000)
    cells = Scenario(units=4000, periods=10, rate=0.003, size_spread=1).draw()
    cases = sample_of(cells).cases
    assert len(cases) < 6300
    assert cases.weight.sum() == pytest.approx(len(cells), rel=0.05)
    assert cases.weight @ cases.successes == pytest.approx(cells.successes.sum(), rel=0.05)


def test_the_chains_derivatives_match_differences():
    sample = sample_of(Scenario(units=40, periods=10, drift=0.2, rate=0.3, life=5).draw())
    features = CaseFeatures.of(sample.cases, [], sample.common)
    caps, wear = np.array([0.9, 0.3, 0.5, 0.7, 0.4]), np.array([-0.3])
    chain = replace(
        LearnedModel.fit(sample.cases, features, sample.common.realised[sample.cases.period_index]).chain,
        caps=caps,
        age_slope=wear,
    )
    columns = chain.design.columns(features)
    jacobian = chain.jacobian(features, chain.trace(features), columns)
    for row, step in zip(jacobian, 1e-6 * np.eye(len(jacobian)), strict=True):
        up, down = (
            chain.with_parameters(chain.parameters + s).trace(features).log_odds for s in (step, -step)
        )
        np.testing.assert_allclose(row, (up - down) / 2e-6, atol=1e-6)


def test_the_common_rate_ignores_the_mix_of_units():
    cells = Scenario(units=400, periods=20, spread=1, size=200, size_spread=0.5).draw()
    cells = cells[(cells.period != 15) | (cells.truth > 0.04)]
    sample = sample_of(cells)
    assert sample.calendar.pooled[15] > 1.5 * sample.calendar.pooled[14]
    assert sample.common.realised[15] == pytest.approx(sample.common.realised[14], rel=0.05)


def test_a_weekday_pattern_is_learned_and_named():
    sample = sample_of(Scenario(units=150, periods=30, cycle=0.4, size=200).draw())
    truth = 0.4 * np.sin(2 * np.pi * np.arange(31) / 7)
    assert np.std((logit(sample.common.forecast) - truth)[-10:]) < 0.03
    assert "higher on Saturdays than on Tuesdays" in words(sample, sample.fit_before(30))


@pytest.mark.parametrize("rate", [0.01, 0.9])
def test_steady_rates_lose_nothing_to_a_beta_prior_on_all_history(rate):
    cells = Scenario(units=600, periods=14, rate=rate).draw()
    units = cells.groupby("unit").agg({"successes": "sum", "trials": "sum", "truth": "last"})
    counts = units.successes.to_numpy(float), units.trials.to_numpy(float)
    estimates = LocalPanel(cells, "day").forecast().estimate, BetaBinomial.fit(*counts)(*counts)
    own, steady = (((estimate - units.truth) ** 2).mean() for estimate in estimates)
    assert own < 1.05 * steady


def test_drifting_rates_are_followed_and_covered_in_each_size_band():
    cells = Scenario(units=1800, periods=15, drift=0.1, jitter=0.1, size=60).draw()
    sample = sample_of(cells.query("period < 14"))
    panel = LocalPanel(cells.query("period < 14"), "day")
    forecaster = sample.fit_before(14)
    found = forecaster(sampling.next_cases(panel.histories, panel.calendar, forecaster.common), []).columns(
        0.95
    )
    past = cells.query("period < 14").groupby("unit")[["successes", "trials"]].sum()
    found = (
        found.set_axis(panel.units)
        .join(past)
        .join(cells.query("period == 14").set_index("unit").truth)
        .dropna()
    )
    counts = found.successes.to_numpy(float), found.trials.to_numpy(float)
    steady = BetaBinomial.fit(*counts)(*counts)
    assert ((found.estimate - found.truth) ** 2).mean() < 0.9 * ((steady - found.truth) ** 2).mean()
    covered = found.truth.between(found.lower, found.upper).groupby(pd.qcut(found.trials, 3, labels=False))
    assert covered.mean().between(0.92, 0.98).all()
    assert "Rates drift" in words(sample, forecaster)


def test_wear_is_learned_and_reaches_units_that_have_gone_quiet():
    cells = Scenario(units=1200, periods=60, size=500, wear=0.5, life=6, drift=0.08).draw()
    panel = LocalPanel(cells.query("period < 59"), "day")
    found = cells.query("period == 59 and trials < 30").join(panel.forecast(), on="unit", how="inner")
    assert panel.forecaster.learned.chain.age_slope == pytest.approx(-0.5, abs=0.1)
    assert found.estimate.mean() == pytest.approx(found.truth.mean(), rel=0.1)


def test_a_unit_without_trials_takes_after_its_level_and_the_latest_level_counts():
    cells = Scenario(units=500, periods=8, campaigns=1.0, spread=0.2, size=100, size_spread=0.5).draw()
    rates = cells.query("period == 7").groupby("campaign").truth.mean()
    low, high = rates.idxmin(), rates.idxmax()
    new = pd.DataFrame({"unit": [-1, -2, -2], "period": [7, 2, 7], "campaign": [low, low, high]})
    found = LocalPanel(pd.concat([cells, new.assign(successes=0, trials=0)]), "day", ["campaign"]).forecast()
    assert found.estimate[-1] < rates.quantile(0.2) and found.estimate[-2] > rates.quantile(0.8)
    assert found.estimate[-1] == found.prediction[-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0, 0.3, 1])
@pytest.mark.parametrize(("units", "trials"), [(1, 1), (1, 10**12), (30, 1), (30, 10**9)])
def test_the_least_and_the_plainest_panels_give_sound_forecasts(share, units, trials):
    cells = pd.DataFrame([(u, p) for u in range(units) for p in range(4)], columns=["unit", "period"])
    cells = cells.assign(
        trials=trials, successes=np.random.default_rng(0).binomial(trials, share, len(cells))
    )
    panel = LocalPanel(cells)
    sample = take_sample(panel, panel.calendar)
    forecaster = sample.fit_before(4)
    found = forecaster(sampling.next_cases(panel.histories, panel.calendar, forecaster.common), []).columns(
        0.95
    )
    assert (np.diff(found[["lower", "estimate", "upper"]].assign(top=1)) >= 0).all()
    assert np.abs(found.estimate - share).max() < (0.4 if trials == 1 else 0.001)
    assert words(sample, forecaster) and Backtest.run(sample).periods == 1


def test_parts_hold_whole_units_and_late_successes(monkeypatch):
    monkeypatch.setattr(histories, "PART_CELLS", 3)
    times, successes, trials = np.array([[1, 2, 3, 5, 2, 1, 5], [0, 1, 2, 0, 3, 0, 1], [4, 5, 0, 6, 1, 2, 2]])
    arrays = [times, successes, trials, np.arange(7.0)]
    first, second = histories.in_parts(np.array([1, 2, 5]), np.arange(3), np.array([4, 1, 2]), arrays)
    assert (first.period_index.tolist(), first.successes.tolist()) == ([0, 1, 2], [0, 3, 0])
    assert first.covariates[0].tolist() == [0, 2, 3]
    assert (second.lengths.tolist(), second.trials.tolist()) == ([1, 2], [3, 2, 2])


def test_the_error_removed_is_that_about_the_true_rates():
    cells = Scenario(units=300, periods=15, drift=0.2, size=300, size_spread=0.5).draw()
    panel = LocalPanel(cells, "day")
    backtest = Backtest.run(take_sample(panel, panel.calendar))
    cases, units = backtest.cases, pd.Series(panel.units, panel.histories.unit_hash)
    truth = cells.set_index(["unit", "period"]).truth[
        list(zip(units[cases.unit_hash], cases.period_index, strict=True))
    ]
    own, raw = (cases.trials @ (backtest.forecasts[name] - truth) ** 2 for name in ("forecast", "window"))
    assert backtest.error_removed() == pytest.approx(1 - own / raw, abs=0.04)
