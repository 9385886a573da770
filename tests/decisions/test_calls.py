import numpy as np
import pyarrow as pa
import pytest

from binshrink_spark import InputError
from binshrink_spark.base.expressions import col
from binshrink_spark.decisions.calls import Calls, histogram, words
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.rates.options import EstimateOptions


def spelt(codes):
    return [word for (word,) in ArrowFrame(pa.table({"code": codes})).select(call=words(col("code"))).rows()]


def sides(above):
    return np.array([above, 1 - np.array(above)])


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.3])
def test_each_side_is_cut_from_merged_histograms_as_by_a_sort(rate):
    chance = np.r_[np.random.default_rng(0).beta(0.8, 0.6, 5000), 0, 0.5, 1]
    calls = Calls.of(histogram(sides(chance[:700])) + histogram(sides(chance[700:])), rate)
    codes = calls.codes(sides(chance))
    by_side = [
        (1, 1 - chance, calls.above, calls.expected_wrong_above),
        (-1, chance, calls.below, calls.expected_wrong_below),
    ]
    for code, wrong, called, expected in by_side:
        surest = np.sort(wrong[wrong < 0.5])
        by_sort = (np.cumsum(surest) <= rate * np.arange(1, len(surest) + 1)).sum()
        assert by_sort - 5 <= called == (codes == code).sum() <= by_sort
        assert expected == pytest.approx(wrong[codes == code].sum())
    assert spelt(codes[-3:]) == ["below", None, "above"]


def test_sure_calls_on_one_side_do_not_pay_for_wrong_ones_on_the_other():
    chances = histogram(sides(np.repeat([0.01, 0.7, 0.95], [900, 100, 20])))
    calls = Calls.of(chances, 0.1)
    assert (calls.above, calls.below) == (20, 900)
    assert "expect about 10 of these calls to be wrong, 1.0 of them among those above." in calls.sentence(
        1020, 0.05
    )


def test_a_unit_that_may_lie_on_the_threshold_is_not_called():
    chances = np.array([[0.3, 0.99, 0.0], [0.0, 0.0, 0.45]])
    calls = Calls.of(histogram(chances), 0.1)
    assert spelt(calls.codes(chances)) == [None, "above", None]


def test_no_call_is_made_where_none_is_sure_enough():
    calls = Calls.of(histogram(sides([0.3, 0.8])), 0.1)
    assert np.isnan(calls.codes(sides([0.3, 0.8]))).all()
    assert calls.sentence(2, "cost") == (
        "No unit can be called above or below their 'cost' at a false discovery rate of 10%."
    )


@pytest.mark.parametrize(("given", "read"), [("0.03", 0.03), ("2.9%", 0.029), (0, 0.0), ("cost", "cost")])
def test_a_threshold_is_a_rate_or_a_column(given, read):
    assert EstimateOptions.parse({"successes": "y", "threshold": given}).threshold == read


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 3}, "0.03 or 3%"),
        ({"threshold": float("nan")}, "0.03 or 3%"),
        ({"threshold": -0.1}, "two arms"),
        ({"false_discovery": 0.1}, "needs --threshold"),
        ({"threshold": 0.1, "false_discovery": 10}, "--false-discovery cannot be 10"),
        ({"threshold": 0.1, "method": "linear"}, "Use adaptive"),
    ],
)
def test_decisions_that_cannot_be_made_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        EstimateOptions.parse({"successes": "y", **options})
