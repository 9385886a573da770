import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from binshrink_spark import InputError
from binshrink_spark.rates.options import EstimateOptions


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"arm": "a"}, "go together"),
        ({"arm": "a", "first": 1, "second": 0}, "needs --unit"),
        ({"vs_successes": "z"}, "Give both --trials and --vs-trials"),
        ({"prediction": "g", "covariates": ["x"]}, "would be ignored"),
        ({"learner": "bosted"}, "Did you mean 'boosted'"),
        ({"learner": LogisticRegression()}, "regressor"),
        ({"learner": Ridge(), "model": "m.json"}, "allow_code"),
        ({"status_quo": "1.5,0"}, r"must lie in \[0, 1\]"),
        ({"folds": 101}, "--folds"),
        ({"replicates": 10**6}, "--replicates"),
        ({"unique_units": True}, "needs --unit"),
        ({"segments": "s.csv"}, "needs --by"),
    ],
)
def test_impossible_options_name_their_remedy(given, message):
    with pytest.raises(InputError, match=message):
        EstimateOptions.parse({"successes": "y", "trials": "n", **given})


def test_a_categorical_column_is_a_covariate():
    options = EstimateOptions.parse({"successes": "y", "covariates": "a", "categorical": ["b", "a"]})
    assert options.covariates == ("a", "b")
