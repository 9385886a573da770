import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import binshrink_spark as bs
from binshrink_spark.rates.linear.operator import covariance


def operator(h):
    """Th at every count, in exact fractions."""
    n = len(h) - 1
    y = np.array([Fraction(count) for count in range(n + 1)])
    return h * y / n - covariance(lambda counts, _: h[counts.astype(int)], y, y * 0 + n)


@pytest.mark.parametrize("n", range(1, 13))
def test_the_bias_is_that_of_theorem_2_1(n):
    h = np.array([Fraction(int(k), 97) for k in np.random.default_rng(n).integers(-97, 97, n + 1)])
    half, difference = n // 2, sum((-1) ** j * math.comb(n, j) * h[j] for j in range(n + 1))
    for theta in (Fraction(1, 2), Fraction(2, 7), Fraction(99, 100)):
        chance = np.array([math.comb(n, y) * theta**y * (1 - theta) ** (n - y) for y in range(n + 1)])
        bias = theta * (chance @ h) - chance @ operator(h)
        assert bias == (-1) ** half * theta ** (half + 1) * (1 - theta) ** (n - half) * difference


def test_the_operator_on_a_constant_and_on_the_raw_rate():
    y = np.array([Fraction(count) for count in range(8)])
    assert list(operator(y * 0 + 1)) == list(y / 7)
    assert list(operator(y / 7)) == list(y * (y - 1) / 42)


@pytest.mark.parametrize("theta", [0.001, 0.3, 0.5, 0.97])
@pytest.mark.parametrize(
    ("n", "rule"),
    [
        (2, lambda y, n: (y + 1) / (n + 50)),
        (9, lambda y, n: (y / n) ** 3),
        (1_000_000, lambda y, n: np.sin(y / n) + 1e-3 * np.tanh((y - n / 2) / 300)),
    ],
)
def test_its_expectation_is_the_risk(n, rule, theta):
    y = np.arange(binom.ppf(1e-14, n, theta), binom.isf(1e-14, n, theta) + 1)
    chance = binom.pmf(y, n, theta)
    assert chance @ bs.sure(rule, y, n) == pytest.approx(chance @ (rule(y, n) - theta) ** 2, rel=1e-7)


def test_a_million_trials_keep_their_digits():
    n, y = 1e6, np.array([0, 1, 499_999, 500_000, 500_001, 999_999, 1e6])
    p, weight = y / n, n / (n + 50)
    closed_form = ((y + 1) / (n + 50) - p) ** 2 + (2 * weight - 1) * p * (1 - p) / (n - 1)
    np.testing.assert_allclose(bs.sure(lambda y, n: (y + 1) / (n + 50), y, n), closed_form, rtol=1e-6)


def test_a_rule_may_use_plain_python_and_columns_of_its_own():
    ads = pd.DataFrame(
        {"y": [0, 1, 2, 30], "n": [0, 1, 10, 100], "g": [0.9, 0.8, 0.1, 0.2]}, index=[7, 5, 3, 1]
    )
    errors = bs.sure(lambda y, n, g: y / n if n >= 50 else g, ads.y, ads.n, ads.g)
    np.testing.assert_allclose(errors, [np.nan, np.nan, 0.1**2 - 0.16 / 9, 0.21 / 99])
    assert bs.sure(lambda y, n: 0.1, 2, 10) == pytest.approx(errors[2])
    assert np.isnan(bs.sure(lambda y, n: y if n else 0, [1], [1])).all()


@pytest.mark.parametrize(
    ("rule", "y", "n", "message"),
    [
        (np.divide, [5], [3], "5 successes in 3 trials"),
        (np.divide, [0.2], [3], "whole numbers"),
        (np.divide, [np.nan], [3], "impossible counts"),
        (np.divide, [1, 2], [3, 4, 5], "one length"),
        (lambda y, n: np.where(y > 0, y / n, np.nan), [1], [4], "no finite estimate for 0 successes in 4"),
        (lambda y, n: y / n + np.zeros(3), [0, 1, 1], [4, 4, 4], "after the counts"),
    ],
)
def test_what_cannot_be_judged_is_refused(rule, y, n, message):
    with pytest.raises(bs.InputError, match=message):
        bs.sure(rule, y, n)
