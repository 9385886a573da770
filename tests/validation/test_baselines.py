import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

from binshrink_spark.validation.baselines import Remembered, as_gaussian, fit_baselines
from binshrink_spark.validation.baselines.binomial import BetaBinomial, binomial_npmle
from binshrink_spark.validation.baselines.close import CloseGauss, CloseNpmle, Smoother, bandwidth
from binshrink_spark.validation.baselines.regression import BetaRegression
from binshrink_spark.validation.baselines.xie import Xie

UNITS = 6000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def mse(estimate, truth):
    return np.mean((estimate - truth) ** 2)


@pytest.mark.parametrize(("a", "b", "size"), [(2, 30, 50), (0.3, 0.4, 8), (5, 1e5, 1e5)])
def test_beta_binomial_maximises_scipys_likelihood(rng, a, b, size):
    n = rng.integers(1, 2 * size, 1500)
    y = rng.binomial(n, rng.beta(a, b, len(n)))

    def loss(logs):
        return -stats.betabinom.logpmf(y, n, *np.exp(logs)).sum()

    alpha, beta = np.exp(optimize.minimize(loss, np.log([a, b]), method="Nelder-Mead").x)
    np.testing.assert_allclose(BetaBinomial.fit(y, n)(y, n), (y + alpha) / (n + alpha + beta), rtol=1e-3)


def test_beta_binomial_pools_what_has_no_spread():
    y, n = np.array([10.0, 20, 30]), np.array([100.0, 200, 300])
    assert BetaBinomial.fit(y, n)(np.zeros(1), n[:1]) == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize(("base", "size"), [(-3, 4), (0.5, 1.5), (-9, 13)])
def test_beta_regression_maximises_scipys_likelihood_and_nears_the_bayes_rule(rng, base, size):
    n, g = np.ceil(rng.lognormal(size, 1, 1500)), expit(rng.normal(base, 0.7, 1500))

    def shapes(at):
        x = logit(g) - base
        mean, concentration = expit(at[0] + at[1] * x), np.exp(at[2] + at[3] * x + at[4] * (np.log(n) - size))
        return mean * concentration, (1 - mean) * concentration

    def posterior(at):
        a, b = shapes(at)
        return (y + a) / (n + a + b)

    truth = [base + 0.3, 0.6, size, -0.5, 0.4]
    theta = rng.beta(*shapes(truth))
    y = rng.binomial(n.astype(int), theta)
    best = optimize.minimize(
        lambda at: -stats.betabinom.logpmf(y, n, *shapes(at)).sum(), truth, method="Powell", tol=1e-7
    )
    found = BetaRegression.fit(y, n, g)(y, n, g)
    np.testing.assert_allclose(found, posterior(best.x), rtol=5e-3)
    assert mse(found, posterior(truth)) < 0.02 * mse(posterior(truth), theta)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [0, 0.1, 1])
def test_beta_regression_survives_predictions_of_zero_and_one(rng, rate):
    n, g = rng.integers(1, 200, 500), rng.choice([-0.1, 0, 0.5, 1], 500)
    y = rng.binomial(n, rate)
    assert mse(BetaRegression.fit(y, n, g)(y, n, g), rate) <= 0.1 * mse(y / n, rate) + 1e-6


def test_the_binomial_npmle_nears_the_bayes_rule_of_a_two_point_prior(rng):
    points, n = np.array([0.05, 0.4]), rng.integers(2, 40, UNITS)
    theta = rng.choice(points, UNITS, p=[0.7, 0.3])
    y = rng.binomial(n, theta)
    posterior = stats.binom.pmf(y[:, None], n[:, None], points) * [0.7, 0.3]
    bayes = posterior @ points / posterior.sum(axis=1)
    assert mse(binomial_npmle(y, n).posterior_mean(y, n), bayes) < 0.02 * mse(bayes, theta)
    assert mse(BetaBinomial.fit(y, n)(y, n), bayes) > 0.3 * mse(bayes, theta)


def test_the_binomial_npmles_grid_is_fine_enough_for_huge_units(rng):
    n = np.r_[np.full(1000, 1_000_000), np.full(200, 2)]
    theta = rng.beta(20, 2000, len(n))
    y = rng.binomial(n, theta)
    assert mse(binomial_npmle(y, n).posterior_mean(y, n)[:1000], theta[:1000]) < 1.15 * mse(
        y[:1000] / 1e6, theta[:1000]
    )


@pytest.mark.parametrize("centre", [0.7, None])
def test_xie_minimises_the_published_sure(rng, centre):
    variance = rng.uniform(0.1, 2, 500)
    x = rng.normal(variance, np.sqrt(0.5 + variance))

    def risk(point):
        tau, mu = point[0], centre or point[1]
        return np.mean(variance * (variance * (x - mu) ** 2 + tau**2 - variance**2) / (tau + variance) ** 2)

    tau, mu = optimize.minimize(risk, [1, 0], method="Nelder-Mead", options={"xatol": 1e-7}).x
    mu = centre or mu
    expected = mu + (x - mu) * tau / (tau + variance)
    np.testing.assert_allclose(Xie.fit(x, variance, centre)(x, variance), expected, atol=1e-4)


def test_the_smoother_is_weighted_least_squares(rng):
    sigma = np.sort(rng.uniform(0, 1, 400))
    x = np.sin(5 * sigma) + rng.normal(0, 0.3, 400)
    smooth = Smoother.of(sigma, x)
    expected = [
        np.polyfit(sigma - knot, x, 1, w=np.sqrt(np.maximum(1 - ((sigma - knot) / width) ** 2, 0)))[1]
        for knot, width in zip(smooth.knots, smooth.widths, strict=True)
    ]
    np.testing.assert_allclose(smooth(x), expected, atol=1e-9)


def test_the_bandwidth_is_the_best_one_for_a_known_curve(rng):
    sigma = rng.uniform(0, 1, UNITS)
    best = (15 * 0.1**2 / (UNITS * 6**2)) ** (1 / 5)
    assert bandwidth(sigma, 3 * sigma**2 + rng.normal(0, 0.1, UNITS)) == pytest.approx(best, rel=0.05)


def location_and_scale(rng, tau):
    sigma = rng.uniform(0.3, 1.5, UNITS)
    mean, scale = 2 * np.sin(2 * sigma), 0.5 + 0.5 * sigma
    theta = mean + scale * tau
    return rng.normal(theta, sigma), sigma, mean, scale, theta


def test_close_gauss_nears_the_bayes_rule_of_its_model(rng):
    x, sigma, mean, scale, theta = location_and_scale(rng, rng.normal(size=UNITS))
    bayes = mean + (x - mean) * scale**2 / (scale**2 + sigma**2)
    assert mse(CloseGauss.fit(x, sigma**2)(x, sigma**2), bayes) < 0.01 * mse(bayes, theta)
    assert mse(Xie.fit(x, sigma**2)(x, sigma**2), bayes) > 0.1 * mse(bayes, theta)


def test_close_npmle_nears_the_bayes_rule_of_its_model(rng):
    x, sigma, mean, scale, theta = location_and_scale(rng, rng.choice([-1, 1], UNITS))
    bayes = mean + scale * np.tanh((x - mean) * scale / sigma**2)
    normal = CloseGauss.fit(x, sigma**2)
    assert mse(CloseNpmle.fit(normal, x, sigma**2)(x, sigma**2), bayes) < 0.04 * mse(bayes, theta)
    assert mse(normal(x, sigma**2), bayes) > 0.1 * mse(bayes, theta)


def test_two_arms_are_a_difference_with_the_variances_summed():
    x, variance = as_gaussian(np.array([[1.0], [3.0]]), np.array([[4.0], [5.0]]))
    assert (x[0], variance[0]) == pytest.approx((0.25 - 0.6, 0.25 * 0.75 / 4 + 0.6 * 0.4 / 5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [0, 0.002, 0.998, 1])
def test_every_baseline_survives_rates_of_zero_and_one(rng, rate):
    n = rng.integers(1, 200, (1, 1000))
    y = rng.binomial(n, rate)
    baselines, refused = fit_baselines(y.astype(float), n.astype(float), rate)
    assert set(refused) == ({"close_gauss", "close_npmle"} if rate in (0, 1) else set())
    for name in baselines:
        assert mse(baselines[name](y, n), rate) <= 1.01 * mse(y / n, rate) + 1e-20, name
        assert np.isfinite(baselines[name](np.array([[0.0, 1, 5e8]]), np.array([[0.0, 1, 1e9]]))).all(), name


@pytest.mark.parametrize("limit", [5, 10**6])
def test_remembered_outcomes_get_the_estimates_that_they_would_afresh(monkeypatch, limit):
    monkeypatch.setattr("binshrink_spark.validation.baselines.REMEMBERED_OUTCOMES", limit)
    rng, worked_out = np.random.default_rng(0), []

    def difference(successes, trials):
        worked_out.append(trials.shape[1])
        return (successes[0] / trials[0] - successes[1] / trials[1])[None]

    remembered = Remembered({"by_arm": np.divide, "difference": difference})
    for _ in range(6):
        trials = rng.integers(1, 4, (2, 200)).astype(float)
        successes = rng.binomial(trials.astype(int), 0.5).astype(float)
        found = remembered(successes, trials)
        np.testing.assert_array_equal(found["by_arm"], successes / trials)
        np.testing.assert_array_equal(found["difference"], -np.diff(successes / trials, axis=0))
    assert (sum(worked_out) <= 9 * 9) == (limit > 5)


def test_a_batch_that_is_scored_while_another_is_worked_out_changes_neither():
    """The memory engine's threads interleave so."""
    first, second = np.array([[[1.0, 2]], [[4, 4]]]), np.array([[[2.0, 3]], [[4, 4]]])
    waiting, found = [second], []

    def interrupted(successes, trials):
        while waiting:
            found.append(remembered(*waiting.pop())["rate"])
        return successes / trials

    remembered = Remembered({"rate": interrupted})
    found += [remembered(*counts)["rate"] for counts in (first, second)]
    np.testing.assert_array_equal(found, [[[0.5, 0.75]], [[0.25, 0.5]], [[0.5, 0.75]]])
