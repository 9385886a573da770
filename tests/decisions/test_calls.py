import numpy as np
import pytest

from binshrink_spark import InputError
from binshrink_spark.decisions.calls import Calls, histogram
from binshrink_spark.rates.options import EstimateOptions


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.3])
def test_the_cut_of_merged_histograms_is_that_of_a_sort(rate):
    chance = np.r_[np.random.default_rng(0).beta(0.8, 0.6, 5000), 0, 0.5, 1]
    calls = Calls.of(histogram(chance[:700]) + histogram(chance[700:]), rate)
    wrong, codes = np.minimum(chance, 1 - chance), calls.codes(chance)
    by_sort = (np.cumsum(np.sort(wrong)) <= rate * np.arange(1, len(wrong) + 1)).sum()
    assert by_sort - 5 <= calls.above + calls.below <= by_sort
    assert (calls.above, calls.below) == ((codes == 1).sum(), (codes == -1).sum())
    assert calls.expected_wrong == pytest.approx(wrong[~np.isnan(codes)].sum())
    assert calls.expected_wrong_above == pytest.approx(wrong[codes == 1].sum())
    np.testing.assert_array_equal(codes[-3:], [-1, np.nan, 1])


def test_the_verdict_shows_when_the_wrong_calls_fall_on_one_side():
    calls = Calls.of(histogram(np.repeat([0.01, 0.7], [900, 100])), 0.1)
    assert "expect about 39 of these calls to be wrong, 30 of them among those above." in calls.sentence(
        1000, 0.05
    )


def test_no_call_is_made_where_none_is_sure_enough():
    calls = Calls.of(histogram(np.array([0.3, 0.8])), 0.1)
    assert np.isnan(calls.codes(np.array([0.3, 0.8]))).all()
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
