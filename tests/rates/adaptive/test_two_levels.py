import numpy as np
from scipy.special import expit
from scipy.stats import betabinom, binom, norm

from binshrink_spark.rates.adaptive.rivals import TwoLevelLikelihood

SUCCESSES, TRIALS, SHARE = np.array([0.0, 2, 7, 40]), np.array([100.0, 150, 200, 90]), 0.4
LOCATION, LOG_SPREAD = np.array([[-4.0, -4, -3.5, 0.2]]), np.full((1, 4), np.log(0.4))
LIKELIHOOD = TwoLevelLikelihood(SUCCESSES, TRIALS, np.full(4, SHARE))


def test_it_is_the_integral_over_the_levels_error():
    z, sd = np.linspace(-6, 6, 2001)[:, None], 0.4 * np.sqrt(SHARE)
    mean = expit(LOCATION + z * sd - (0.5 - expit(LOCATION)) * sd**2)
    strength = 1 / (0.4**2 * (1 - SHARE) * mean * (1 - mean))
    chance = norm.pdf(z).T @ betabinom.pmf(SUCCESSES, TRIALS, strength * mean, strength * (1 - mean)) * 0.006
    expected = np.log(chance / binom.pmf(SUCCESSES, TRIALS, 0.5)) + TRIALS * np.log(0.5)
    np.testing.assert_allclose(LIKELIHOOD(LOCATION, LOG_SPREAD).log_weight, expected, atol=0.01)


def test_its_slopes_are_those_of_its_values():
    found, step = LIKELIHOOD(LOCATION, LOG_SPREAD), 1e-6
    moved = LIKELIHOOD(LOCATION + step, LOG_SPREAD), LIKELIHOOD(LOCATION, LOG_SPREAD + step)
    for slope, other in zip(found[1:], moved, strict=True):
        np.testing.assert_allclose(slope, (other.log_weight - found.log_weight) / step, rtol=1e-4, atol=1e-6)
