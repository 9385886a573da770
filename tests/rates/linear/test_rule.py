from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.simulation import Scenario, fit_rows, simulate
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import Keyed
from binshrink_spark.rates.linear.rule import Centres, LinearRule, sure_terms, with_centre_moved
from binshrink_spark.rates.review.summary import summarise
from tests import reference


@pytest.mark.parametrize("trials", [(2,), (7,), (3, 5)])
def test_sure_is_unbiased_by_exact_enumeration(batch_of, trials):
    arms = len(trials)
    truth = np.array([0.3, 0.55])[:arms]
    outcomes = np.array(list(product(*(range(n + 1) for n in trials)))).T
    chance = binom.pmf(outcomes, np.c_[list(trials)], truth[:, None]).prod(axis=0)
    prediction = np.ones(outcomes.shape) * np.c_[[0.4, 0.2]][:arms]
    rows = batch_of(outcomes, np.ones(outcomes.shape) * np.c_[list(trials)], prediction=prediction)
    fixed = Centres({}, np.c_[[0.25, 0.5]][:arms], np.c_[[0.3, 0.1]][:arms], np.full((arms, 1), np.inf))
    columns = LinearRule(fixed, (0.6, 0.7), 0.95).apply(rows)
    error = columns["estimate"] - (truth[0] - truth[1:].sum())
    assert chance @ columns["sure"] == pytest.approx(chance @ error**2, rel=1e-12)


def test_sure_within_a_segment_is_unbiased_though_the_centre_holds_the_unit(batch_of):
    trials, truth, loss, sure = [3, 4], [0.2, 0.7], 0, 0
    for y in product(range(4), range(5)):
        centres = Centres({}, np.array([[sum(y) / 7]]), None, np.array([[7.0]]))
        columns = LinearRule(centres, (0.3, 0.0), 0.95).apply(batch_of(y, trials))
        chance = binom.pmf(y, trials, truth).prod()
        loss, sure = loss + chance * (columns["estimate"] - truth) ** 2, sure + chance * columns["sure"]
    assert sure == pytest.approx(loss, rel=1e-12)


@pytest.mark.parametrize(("seed", "arms", "segments"), [(0, 1, 0), (1, 2, 0), (2, 1, 4), (3, 2, 4)])
def test_equals_the_slow_version_and_adds_up(seed, arms, segments):
    rows, truth = simulate(Scenario(0.3, units=200, arms=arms, segments=segments), seed)
    emptied = np.arange(200) % 37 > 0
    guess = np.clip(truth + np.random.default_rng(seed).normal(0, 0.1, truth.shape), 0, 1)
    rows = replace(rows, successes=rows.successes * emptied, trials=rows.trials * emptied, prediction=guess)
    fitted, columns = fit_rows(rows, method="linear")
    slow = list(zip(rows.successes, rows.trials, guess, strict=True))
    labels = list(rows.segment.codes) if segments else None
    best = reference.best_lambda(slow, labels)
    estimates, sures = reference.unit_terms(slow, *best, labels)
    assert fitted.rule.lambda_ == pytest.approx(best, rel=1e-8)
    np.testing.assert_allclose(columns["estimate"], estimates, atol=1e-9)
    np.testing.assert_allclose(columns["sure"], sures, atol=1e-9)
    assert fitted.risk == pytest.approx(np.nanmean(sures))
    for name, y, n in zip(
        ["estimate"] if arms == 1 else ["estimate_first", "estimate_second"],
        rows.successes,
        rows.trials,
        strict=True,
    ):
        group = rows.segment.codes if segments else np.zeros(200, int)
        np.testing.assert_allclose(np.bincount(group, n * columns[name]), np.bincount(group, y), rtol=1e-12)


@pytest.mark.parametrize("flipped", [False, True])
def test_rates_near_zero_or_one_keep_their_digits(batch_of, flipped):
    random = np.random.default_rng(0)
    n = random.integers(10**7, 10**8, 300).tolist()
    y = random.binomial(n, random.gamma(20, 1e-6 / 20, 300)).tolist()
    pooled = Fraction(sum(y), sum(n))
    noise = sum(Fraction(a * (b - a), b * b * (b - 1)) for a, b in zip(y, n, strict=True))
    exact = 1 - noise / sum((Fraction(a, b) - pooled) ** 2 for a, b in zip(y, n, strict=True))
    fitted, _ = fit_rows(batch_of(np.subtract(n, y) if flipped else y, n), method="linear")
    assert fitted.rule.lambda_[0] == pytest.approx(float(exact), rel=1e-8)


def test_constant_covariates_and_predictions_leave_lambda2_at_zero(batch_of):
    y, n = [0, 1, 3, 2, 9], [2, 4, 5, 10, 12]
    for extra in ({"covariates": [np.ones(5), Labels.of("aaaaa")]}, {"prediction": np.full((1, 5), 0.1)}):
        fitted, _ = fit_rows(batch_of(y, n, **extra), method="linear")
        assert fitted.rule.lambda_ == pytest.approx((0.6269258, 0), abs=1e-7)


@pytest.mark.parametrize("method", ["linear", "adaptive"])
def test_a_long_sum_does_not_make_a_constant_prediction_vary(batch_of, method):
    successes = np.random.default_rng(0).binomial(7, np.tile([0.02, 0.2], 50_000))
    rows = batch_of(successes, [7] * 100_000, prediction=np.full((1, 100_000), 0.037))
    assert fit_rows(rows, method=method, replicates=10)[0].linear_risk.minimum()[1] == 0


@pytest.mark.parametrize("arms", [1, 2])
def test_sums_about_a_guess_of_the_mean_prediction_can_be_moved_to_the_mean(batch_of, arms):
    random = np.random.default_rng(0)
    trials = random.integers(0, 9, (arms, 40))
    rows = batch_of(random.binomial(trials, 0.3), trials, prediction=random.random((arms, 40)))
    rate, guess, mean = random.random((3, arms, 1))
    about_guess, about_mean = (
        Keyed.of(rows.fold, sure_terms(rows, Centres({}, rate, centre, np.full((arms, 1), np.inf))))
        for centre in (guess, mean)
    )
    assert with_centre_moved(about_guess, (mean - guess)[:, 0]).values == pytest.approx(about_mean.values)


def test_estimates_outside_the_unit_interval_are_counted_and_kept(batch_of):
    guess = np.array([[0.0, 0.45, 0.5, 0.5, 0.55] * 20])
    fitted, columns = fit_rows(batch_of([0, 0, 0, 9, 10] * 20, [10] * 100, prediction=guess), method="linear")
    assert fitted.outside == ((columns["estimate"] < 0) | (columns["estimate"] > 1)).sum() > 0
    assert any("outside [0, 1]" in warning for warning in summarise(fitted, None).warnings)
