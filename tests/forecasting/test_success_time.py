"""Reading `--success-time`. The estimates that follow from it are tested with the delays."""

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs

COLUMNS = {"time": "clicked", "success_time": "sold", "unit": "shop", "successes": "sale"}


def clicks(days=14, shops=30, per_day=20, seed=0):
    """An event log as it stood at the end of its last day. Shops differ in their rate and their delay."""
    random, size = np.random.default_rng(seed), days * shops * per_day
    shop, start = random.integers(shops, size=size), pd.Timestamp("2025-03-03")
    clicked = start + pd.to_timedelta(random.integers(days * 86_400, size=size), "s")
    sold = clicked + pd.to_timedelta(random.exponential(86_400 * (1 + shop % 3)).round(), "s")
    sale = (random.random(size) < 0.2 + shop % 5 / 25) & (sold < start + pd.Timedelta(days=days))
    return pd.DataFrame({"shop": shop, "clicked": clicked, "sold": sold.where(sale), "sale": sale})


@pytest.fixture(scope="module")
def log():
    return clicks()


@pytest.fixture(scope="module")
def expected(log):
    return bs.forecast(log, **COLUMNS).estimates.set_index("shop").estimate.sort_index()


def assert_gives(expected, rows, **options):
    result = bs.forecast(rows, **COLUMNS, **options)
    pd.testing.assert_series_equal(result.estimates.set_index("shop").estimate.sort_index(), expected)
    return result


def test_counts_by_period_and_arrival_give_what_the_log_does(log, expected):
    days = log.assign(clicked=log.clicked.dt.floor("D"), sold=log.sold.dt.floor("D"))
    sales = days.groupby(["shop", "clicked", "sold"], as_index=False).sale.sum().assign(size=0)
    trials = days.groupby(["shop", "clicked"], as_index=False).size().assign(sale=0)
    assert_gives(expected, pd.concat([trials, sales]), trials="size")


def test_a_bare_date_is_not_before_that_days_trial_and_other_rows_may_hold_anything(log, expected):
    assert_gives(expected, log.assign(sold=log.sold.dt.strftime("%d %b %Y").fillna("1 Jan 1970")))


def test_successes_with_no_time_or_a_slightly_early_one_count_in_their_own_period(log, expected):
    prompt = log.index[log.sold.dt.date == log.clicked.dt.date]
    rows = log.copy()
    rows.loc[prompt[:7], "sold"] = pd.NaT
    rows.loc[prompt[7:], "sold"] = rows.clicked - pd.Timedelta(minutes=50)
    assert (rows.sold.dt.floor("D") < rows.clicked.dt.floor("D")).any()
    assert "7 successes have no time in 'sold'" in repr(assert_gives(expected, rows))


@pytest.mark.parametrize(
    ("arrival", "message"),
    [
        ("2025-03-01 10:00:00", "'sold': success before its trial in 1 row.*2025-03-01.*swapped"),
        ("soon", "'sold': success with an unreadable time in 1 row.*soon"),
    ],
)
def test_an_impossible_arrival_is_refused(log, arrival, message):
    rows = log.assign(sold=log.sold.dt.strftime("%F %T"))
    rows.loc[rows.sale.idxmax(), "sold"] = arrival
    with pytest.raises(bs.InputError, match=message):
        bs.forecast(rows, **COLUMNS)


def test_whole_days_cannot_date_a_success_by_the_hour(log):
    with pytest.raises(bs.InputError, match="holds whole days"):
        bs.forecast(log.assign(sold=log.sold.dt.date), **COLUMNS, period="hour")
