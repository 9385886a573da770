"""The value's parts, each against a direct calculation or a simulation with known values."""

import json

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy import stats

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.summary import plain
from binshrink_spark.values.model import Amounts, ValueModel, ValuePosterior
from binshrink_spark.values.product import ValuePerTrial
from binshrink_spark.values.regression import FIRST_VARIANCE, ValueDesign
from binshrink_spark.values.totals import Scaling
from binshrink_spark.values.zeros import ZeroAmounts


def orders(random, successes, means):
    unit = np.repeat(np.arange(len(means)), successes)
    amounts, largest = means[unit] * random.lognormal(-0.32, 0.8, len(unit)), np.zeros(len(means))
    np.maximum.at(largest, unit, amounts)
    return Amounts(successes * 1.0, np.bincount(unit, amounts, len(means)), largest, np.ones(len(means)))


@pytest.fixture(scope="module")
def shop():
    random, units = np.random.default_rng(0), 4000
    brand, price, rate = (
        random.integers(200, size=units),
        random.lognormal(3, 0.7, units),
        np.full(units, 0.05),
    )
    means = price * np.exp(random.normal(0, 0.6, 200)[brand] + random.normal(0, 0.3, units))
    amounts, covariates = orders(random, random.poisson(random.lognormal(0.5, 1, units)), means), [price]
    covariates.append(Labels.of(map(str, brand)))
    return ValueModel.fit(amounts, rate, covariates), amounts, rate, covariates, means


def test_the_regression_solves_the_ridge_equations():
    random = np.random.default_rng(1)
    codes, outcome, weights = random.integers([[4], [15]], size=(2, 300)), *random.random((2, 300))
    labels = [Labels.of(map(str, row)) for row in codes]
    design = np.c_[np.ones(300), np.eye(4)[codes[0]], np.eye(15)[codes[1]]]
    gram = design.T * weights @ design + np.diag([0] + [1 / FIRST_VARIANCE] * 19)
    fitted, leverage = ValueDesign(labels).step(outcome, weights)
    hat = design @ np.linalg.solve(gram, design.T * weights)
    assert fitted.predict(labels)[0] == pytest.approx(hat @ outcome, abs=1e-7)
    assert leverage.sum() == pytest.approx(np.trace(hat))


def test_the_model_finds_prices_brands_and_the_rest(shop):
    model, amounts, rate, covariates, means = shop
    found = model.posterior(amounts, rate, covariates)
    errors = (np.log(means / found.mean) + found.log_variance / 2) / np.sqrt(found.log_variance)
    assert model.spread.between**0.5 == pytest.approx(0.3, abs=0.05)
    assert 0.93 < (abs(errors) < 1.96).mean() < 0.97
    assert found.mean.sum() == pytest.approx(means.sum(), rel=0.04)


def test_a_stored_model_is_the_same(shop):
    assert TypeAdapter(ValueModel).validate_python(json.loads(json.dumps(plain(shop[0])))) == shop[0]


@pytest.mark.parametrize(
    ("successes", "knows_rows"), [(1, False), (5, False), (40, False), (5, True), (200, True)]
)
def test_one_huge_order_hardly_moves_a_unit(shop, successes, knows_rows):
    model, typical = shop[0], [np.full(2, 20.0), Labels.of(["new", "new"])]
    last = np.array([20.0, 1e6])
    rows = (last, np.ones(2)) * knows_rows
    amounts = Amounts(np.full(2, successes * 1.0), 20 * (successes - 1) + last, *rows)
    usual, lucky = model.posterior(amounts, np.full(2, 0.05), typical).mean
    assert 0.8 < lucky / usual < 1.5


def test_zeros_are_told_apart_by_whether_they_are_of_single_sales_or_of_whole_units():
    random = np.random.default_rng(4)
    successes = random.poisson(2, 20_000)
    found = ZeroAmounts.fit(successes, (random.random(20_000) < 0.1) | (random.binomial(successes, 0.7) == 0))
    assert (found.of_units, found.of_successes) == pytest.approx((0.1, 0.3), rel=0.15)


def test_a_campaign_of_leads_gets_its_token_value_and_leaves_the_others_theirs():
    random = np.random.default_rng(5)
    successes = np.r_[400, 1, 0, np.ceil(random.lognormal(4, 2, 80))].astype(int)
    means, rate = np.r_[1, 5, random.lognormal(4.5, 0.2, 81)], np.full(83, 0.05)
    amounts = orders(random, successes, means)
    found = ValueModel.fit(amounts, rate).posterior(amounts, rate).mean
    assert found[0] == pytest.approx(1, rel=0.15) and found[2] == pytest.approx(92, rel=0.15)
    assert np.median(abs(found / means - 1)) < 0.1


def test_many_large_orders_are_believed():
    random = np.random.default_rng(2)
    successes, means = np.r_[1000, random.poisson(5, 2000)], np.r_[2000, random.lognormal(3, 0.5, 2000)]
    amounts, rate = orders(random, successes, means), np.full(2001, 0.05)
    for known in (amounts, Amounts(*amounts[:2])):
        assert ValueModel.fit(known, rate).posterior(known, rate).mean[0] == pytest.approx(2000, rel=0.15)


@pytest.mark.parametrize(("a", "b", "variance"), [(1, 50, 0.3), (4, 90, 0.1), (40, 900, 0.5), (3, 400, 1e-9)])
def test_the_product_matches_draws(a, b, variance):
    random, rate = np.random.default_rng(3), stats.beta(a, b)
    draws = rate.rvs(200_000, random) * 50 * random.lognormal(-variance / 2, variance**0.5, 200_000)
    worth = ValuePosterior(*np.array([[50.0], [variance], [0], [0], [1]]))
    found = ValuePerTrial.of(*np.array([[rate.mean(), *rate.interval(0.9)]]).T, 0.9, worth)
    expected = [draws.mean(), *np.quantile(draws, [0.05, 0.95])]
    assert np.ravel(list(found.columns().values())) == pytest.approx(expected, rel=0.04)
    assert found.variance[0] == pytest.approx(draws.var(), rel=0.08)
    for share in (0.02, 0.5, 0.9):
        assert found.chances(np.quantile(draws, share))[1, 0] == pytest.approx(share, abs=0.01)


def test_a_segment_with_more_refunds_than_sales_shares_a_total():
    sums = np.array([[-5.0, 10, 2], [20, 18, 3], [90, 100, 9]])
    assert Scaling.of(sums, "abc", np.ones(3, bool)).segments == ("c",)
    with pytest.raises(InputError, match="refunds outweigh sales"):
        Scaling.of(sums[:1])
