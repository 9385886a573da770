import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs

EVERY = pytest.mark.parametrize("generate", [bs.datasets.ads, bs.datasets.events, bs.datasets.daily])


def dispersion(clicks, impressions, rate):
    """1 for binomial counts at these rates."""
    return np.mean((clicks - impressions * rate) ** 2 / (impressions * rate * (1 - rate)))


@EVERY
def test_the_seed_decides_the_rows(generate):
    assert_frame_equal(generate(50, seed=3), generate(50, seed=3))
    assert not generate(50, seed=3).equals(generate(50, seed=4))
    assert generate(1)["ad_id"].nunique() == 1


@EVERY
@pytest.mark.parametrize("units", [0, 2.5])
def test_an_impossible_size_is_refused(generate, units):
    with pytest.raises(bs.InputError, match="whole number"):
        generate(units)


@pytest.mark.parametrize("generate", [bs.datasets.ads, bs.datasets.daily])
def test_clicks_are_binomial_at_the_true_rate(generate):
    rows = generate()
    assert dispersion(rows.clicks, rows.impressions, rows.true_rate) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("correlation", [0, 0.15, 0.5])
def test_a_visitors_impressions_have_the_correlation_asked_for(correlation):
    log = bs.datasets.events(correlation=correlation)
    visits = log.groupby(["ad_id", "visitor"]).agg(
        y=("clicked", "sum"), n=("clicked", "size"), rate=("true_rate", "first")
    )
    expected = 1 + correlation * (visits.n.mean() - 1)
    assert dispersion(visits.y, visits.n, visits.rate) == pytest.approx(expected, rel=0.04)
    assert visits.n.mean() == pytest.approx(3, abs=0.2)
    assert log.groupby("ad_id").size().tolist() == bs.datasets.ads().impressions.tolist()


def test_daily_rates_drift_and_ads_start_late():
    rows = bs.datasets.daily()
    rates = np.log(rows.pivot(index="date", columns="ad_id", values="true_rate"))
    assert rates.diff(28).stack().std() > 3 * rates.diff(1).iloc[1].std()
    assert 0.25 < rates.iloc[0].isna().mean() < 0.4


def test_higher_positions_get_more_clicks_and_better_ads():
    log = bs.datasets.events(2000)
    by_position = log.assign(surprise=log.clicked - log.true_rate).groupby("position")
    assert list(by_position.groups) == [1, 2, 3, 4, 5]
    assert by_position.true_rate.mean().is_monotonic_decreasing
    assert by_position.surprise.mean()[1] > 0.01 and by_position.surprise.mean()[5] < -0.003
