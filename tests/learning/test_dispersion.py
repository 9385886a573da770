import numpy as np
import pytest
from scipy.special import expit

from binshrink_spark.corrections.fractions import Dispersion


def credited(credits, size_spread=1.5, units=10_000):
    random = np.random.default_rng(0)
    trials = np.ceil(random.lognormal(4, size_spread, units))
    sales = random.binomial(trials.astype(int), expit(random.normal(-4, 0.5, units)))
    successes = random.multinomial(sales, np.ones(len(credits)) / len(credits)) @ credits
    return successes, trials, np.full(units, np.mean(successes / trials))


@pytest.mark.parametrize("credits", [[0.25], [0.1, 0.2, 0.5], [1, 1, 1, 0.5]])
def test_the_regression_finds_the_credits_own_dispersion(credits):
    found = Dispersion.fit(*credited(credits))
    assert found.value == pytest.approx(np.dot(credits, credits) / sum(credits), rel=0.1)
    assert found.warnings == []


def test_whole_counts_are_left_alone():
    assert Dispersion.fit(*credited([1])) == Dispersion.of_events(7, 7, 100) == Dispersion(1.0, 0.0)


def test_units_of_one_size_get_a_warning():
    assert "too alike in size" in Dispersion.fit(*credited([0.25], size_spread=0)).warnings[0]


def test_events_give_their_variance_over_the_binomial_one():
    events = np.array([0, 0, 0, 0.1, 0.5, 1])
    found = Dispersion.of_events(events.sum(), events @ events, len(events))
    assert found.value == pytest.approx(events.var() / (events.mean() * (1 - events.mean())))
