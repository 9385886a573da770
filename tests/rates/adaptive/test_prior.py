from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, expit, logit
from scipy.stats import beta, binom

from benchmarks.prior import one_arm, small_table, two_arms
from benchmarks.simulation import Scenario, as_batch, fit_rows, rows_of, simulate
from binshrink_spark.base.labels import Labels
from binshrink_spark.rates.adaptive.mixture import Components
from binshrink_spark.rates.adaptive.posterior import RateLikelihood
from tests.conftest import INPUTS

UNITS = 3000


def random_priors(random, units=UNITS, components=3):
    """Components near and far apart, and counts that came from them."""
    log_weight = np.vstack([random.normal(0, 2, (components, units)), np.full(units, -9.0)])
    location = random.uniform(-7, 4, units) + random.normal(0, 1.5, (components, units))
    log_spread = np.log(random.uniform(0.05, 1.0, (components, units)))
    n = np.floor(10 ** random.uniform(-0.3, 6, units))
    y = random.binomial(n.astype(int), expit(location[0] + np.exp(log_spread[0]) * random.normal(size=units)))
    return RateLikelihood(y.astype(float), n), Components(log_weight, location, log_spread)


def test_the_likelihood_and_its_slopes_are_the_beta_binomial_s():
    counts, (_, location, log_spread) = random_priors(np.random.default_rng(0))

    def exact(location, log_spread):
        mean, variance = expit(location), np.exp(2 * log_spread)
        a, b = 1 / (variance * (1 - mean)), 1 / (variance * mean)
        return betaln(a + counts.successes, b + counts.trials - counts.successes) - betaln(a, b)

    found, h = counts(location, log_spread), 1e-3
    by_location = (exact(location + h, log_spread) - exact(location - h, log_spread)) / (2 * h)
    by_spread = (exact(location, log_spread + h) - exact(location, log_spread - h)) / (2 * h)
    np.testing.assert_allclose(found, [exact(location, log_spread), by_location, by_spread], 1e-4, 2e-3)


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.99])
def test_interval_ends_have_nearly_the_stated_tails(level):
    counts, prior = random_priors(np.random.default_rng(1))
    posterior, tail = counts.posterior(prior), (1 - level) / 2
    lower, upper = posterior.interval(level)
    below, above = (
        (posterior.weights * side(end, posterior.a, posterior.b)).sum(axis=0)
        for side, end in ((beta.cdf, lower), (beta.sf, upper))
    )
    errors = np.abs(np.array([below, above]) / tail - 1)
    assert errors.mean() < 0.08 and max(below.max(), above.max()) < 1.7 * tail


def test_the_chance_above_is_the_exact_one():
    random = np.random.default_rng(2)
    counts, prior = random_priors(random)
    posterior = counts.posterior(prior)
    threshold = np.r_[-0.1, 0, 1, posterior.draw(random)[3:]]
    exact = (posterior.weights * beta.sf(threshold, posterior.a, posterior.b)).sum(axis=0)
    np.testing.assert_allclose(posterior.chance_above(threshold), exact, atol=2e-3)


@pytest.mark.parametrize("n", [2, 5, 40])
def test_sure_of_the_posterior_mean_is_unbiased_over_its_prior(n):
    y, (weights, a, b) = np.arange(n + 1.0), np.array([[0.9, 0.1], [12, 8], [300, 9]])
    fields = np.r_[np.log(weights), -50], np.log(a / b), np.log(1 / a + 1 / b) / 2
    posterior = RateLikelihood(y, np.full(n + 1, n)).posterior(
        Components(*(np.outer(x, y * 0 + 1) for x in fields))
    )
    sure = (posterior.mean - y / n) ** 2 + (2 * posterior.slope - 1) * y * (n - y) / (n * n * (n - 1))
    rates = beta.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, a, b)[..., None]
    chance = binom.pmf(y, n, rates) * weights[:, None]
    assert (chance * sure).sum() == pytest.approx((chance * (posterior.mean - rates) ** 2).sum(), rel=2e-3)


@pytest.mark.parametrize("shape", ["heavy tails", "2% bots", "30% dead"])
def test_the_fit_nears_the_oracle_and_its_claims_hold(shape):
    found = one_arm(shape, 0.03, seed=0, units=15_000)
    assert found["over oracle"] <= 1.1 and 0.89 <= found["least band"] <= found["most"] <= 0.98
    assert abs(found["top over true"] - 1) <= 0.08 and 0.07 <= found["wrong calls"] <= 0.12


@pytest.mark.parametrize(("rate", "split"), [(0.03, 0.1), (0.9, 0.5)])
def test_calls_between_two_arms_are_wrong_at_most_as_often_as_stated(rate, split):
    found = two_arms("normal", rate, split, seed=0, units=8000)
    # No arms are equal here, but the prior must allow for as many as the counts cannot rule out.
    assert 0.03 <= found["wrong calls"] <= 0.1 and found["least band"] >= 0.9


def test_the_calls_on_the_rarer_side_are_wrong_as_often_as_stated():
    assert 0.07 <= one_arm("normal", 0.03, seed=0, units=10_000, quantile=0.9)["wrong above"] <= 0.13


def test_lucky_tiny_units_do_no_harm_to_small_tables():
    ratios = [small_table(300, seed) for seed in range(15)]
    assert np.mean(ratios) <= 1.2 and max(ratios) < 2


@pytest.mark.parametrize("name", ["one-click-one-impression", "one-click-one-impression-2000"])
def test_one_click_in_one_impression_stays_near_the_rest(name):
    if not (file := INPUTS / f"{name}.csv").exists():
        pytest.skip("the sample inputs are not here")
    frame = pd.read_csv(file)
    estimate = fit_rows(as_batch(frame["clicks"], frame["impressions"], np.random.default_rng(0)))[1][
        "estimate"
    ]
    assert pd.Series(estimate[frame.eval("clicks == impressions == 1")]).between(0.03, 0.07).all()


def test_a_new_unit_unlike_any_in_the_fit_keeps_its_rate(batch_of):
    fitted, _ = fit_rows(batch_of(np.random.default_rng(0).binomial(200, 0.01, 400), [200] * 400))
    bot, lucky = fitted.rule.for_new_data().apply(batch_of([190, 1], [200, 1]))["estimate"]
    assert bot > 0.9 and lucky < 0.02


def test_large_segments_have_intervals_of_their_own_width():
    random = np.random.default_rng(0)
    segment = Labels(np.arange(18_000) % 3, ["=narrow", "=usual", "=wide"])
    truth = expit(logit(0.05) + np.array([0.15, 0.4, 0.8])[segment.codes] * random.normal(size=18_000))
    rows = as_batch(random.binomial(100, truth), [100] * 18_000, random, [segment], segment=segment)
    columns = fit_rows(rows, replicates=10)[1]
    covered = np.bincount(segment.codes, (columns["lower"] <= truth) & (truth <= columns["upper"])) / 6000
    assert covered.min() >= 0.92


def test_fractional_successes_give_estimates_between_those_of_whole_ones():
    rows, _ = simulate(Scenario(0.1, units=800), 0)
    fitted, _ = fit_rows(replace(rows, successes=rows.successes * 0.9), replicates=10)
    rule, units = fitted.rule.for_new_data(), rows_of(fitted.table)
    none, some, one = (rule.apply(replace(units, successes=units.successes * 0 + y)) for y in (0, 0.3, 1))
    assert (none["estimate"] < some["estimate"]).all() and (some["estimate"] < one["estimate"]).all()
    assert np.isfinite(some["sure"][units.usable]).all()
