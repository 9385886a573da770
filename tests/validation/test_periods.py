import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from benchmarks.ad_server import ad_log
from binshrink_spark.validation.periods import held_out_spans

COUNTS = {"successes": "clicks", "trials": "impressions", "unit": "ad"}


def test_the_last_periods_with_trials_are_held_out_one_by_one_or_in_runs():
    periods, trials = np.arange(12.0), np.r_[np.ones(10), 0, 0]
    assert held_out_spans(periods, trials, 0.3, 8) == [(7, 8), (8, 9), (9, 10)]
    assert held_out_spans(periods, trials, 0.4, 2) == [(6, 8), (8, 10)]
    assert held_out_spans(periods, trials, 0.001, 8) == [(9, 10)]


def test_held_out_periods_expose_a_false_promise_that_thinning_rewards():
    log = ad_log("thompson", campaigns=250)

    def ratio(**options):
        return bs.validate(log, **COUNTS, **options).summary.ranked["adaptive"].risk_ratio

    assert ratio(fixed_trials=True) < ratio()
    assert ratio(time="day", holdout=0.12, fixed_trials=True) > ratio(time="day", holdout=0.12) + 0.1


@pytest.mark.parametrize(("regime", "trusted"), [("paused", False), ("random", True)])
def test_a_random_split_says_whether_it_can_be_trusted(regime, trusted):
    result = bs.validate(ad_log(regime, campaigns=100), **COUNTS)
    assert result.summary.trusted == trusted
    assert str(result).startswith("Trust this ranking only if") != trusted


def test_both_engines_hold_out_the_same_periods(spark):
    log = ad_log("paused", campaigns=20, days=5)
    log = log.assign(slot=np.where(log.index % 2, "top", "side"))
    in_memory, on_spark = (
        bs.validate(log, **COUNTS, time="day", covariates="slot", holdout=0.2, engine=engine)
        for engine in ("memory", "spark")
    )
    assert in_memory.summary.held_out == "periods"
    assert_frame_equal(in_memory.estimates, on_spark.estimates, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0.03}, "cannot take --threshold"),
        ({"threshold": 0.03, "false_discovery": 0.1}, "cannot take --threshold"),
        ({"posterior": True}, "cannot take --threshold"),
        ({"time": "day", "period": "year"}, "only one period"),
    ],
)
def test_what_cannot_be_validated_is_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.validate(ad_log("random", campaigns=3), **COUNTS, **options)
