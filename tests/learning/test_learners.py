from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.simulation import Scenario, as_batch, fit_rows, simulate
from binshrink_spark import InputError
from binshrink_spark.base.labels import Labels, joined, parts_of
from binshrink_spark.learning.features import Encoder
from binshrink_spark.learning.regression import fit_logistic, likeliest_ridge, logistic_equations
from tests import reference


def test_ols_equals_the_slow_version_with_collinear_constant_and_missing_covariates():
    rows, _ = simulate(Scenario(0.3, units=150), 0)
    x, kind = rows.covariates[0], np.arange(150) % 3
    gappy = np.where(np.arange(150) % 7, x**2 + 1e9, np.nan)
    covariates = [x, 2 * x + 1, np.ones(150), gappy, Labels(kind, ["a", None, "c"])]
    _, columns = fit_rows(replace(rows, covariates=covariates), method="linear")
    features = [x, np.nan_to_num(gappy - 1e9), np.isnan(gappy), kind == 1, kind == 2]
    np.testing.assert_allclose(
        columns["prediction"], reference.ols_predictions(rows.rates[0], features, rows.fold), atol=1e-9
    )


def test_logistic_equals_scikit_learn():
    random = np.random.default_rng(0)
    x, rate, weight = random.normal(size=(3, 200)), random.beta(1, 8, 200), random.uniform(0, 20, 200)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    theirs.fit(np.vstack([x.T, x.T]), [1] * 200 + [0] * 200, np.r_[weight * rate, weight * (1 - rate)])
    ours = fit_logistic(np.vstack([np.ones(200), x]), rate, weight)
    np.testing.assert_allclose(ours, np.r_[theirs.intercept_, theirs.coef_[0]], atol=1e-5)


@pytest.mark.parametrize(
    ("learner", "tolerance"),
    [("ols", 1e-12), ("logistic", 1e-3), (make_pipeline(StandardScaler(), Ridge()), 1e-3)],
)
def test_a_unit_does_not_inform_its_own_prediction(learner, tolerance):
    rows, _ = simulate(Scenario(0.2, units=1500, segments=300), 0)
    rows = replace(rows, segment=None)
    unit = int(np.argmax((rows.trials[0] > 20) & (rows.covariates[1].codes > 30)))
    successes = rows.successes.copy()
    successes[0, unit] = rows.trials[0, unit]
    before, after = (
        fit_rows(table, method="linear", learner=learner, replicates=10)[1]["prediction"]
        for table in (rows, replace(rows, successes=successes))
    )
    change = np.abs(after - before)
    # Learners other than ols feel it through the one constant that weights all units.
    assert change[rows.fold == rows.fold[unit]].max() < tolerance < change.max() / 10


def test_many_levels_are_learnt_and_never_leak():
    random = np.random.default_rng(0)
    rows, _ = simulate(Scenario(units=6000, covariate=False), 0)
    campaign = random.integers(1000, size=6000)
    truth = random.beta(3, 30, 1000)[campaign]
    rows = replace(rows, successes=random.binomial(rows.trials.astype(int), truth).astype(float))
    names = [str(level) for level in range(6000)]
    informed, unique = (
        fit_rows(replace(rows, covariates=[Labels(codes, names)]), replicates=10)[1]["prediction"]
        for codes in (campaign, np.arange(6000))
    )
    assert np.corrcoef(informed, truth)[0, 1] > 0.85
    assert abs(np.corrcoef(unique, rows.rates[0])[0, 1]) < 0.06


def test_boosting_finds_an_interaction_that_logistic_cannot():
    random = np.random.default_rng(0)
    rows, _ = simulate(Scenario(units=4000), 0)
    x = random.normal(size=(2, 4000))
    truth = np.where((x[0] > -0.5) == (x[1] > 0.5), 0.05, 0.2)
    rows = replace(
        rows,
        successes=random.binomial(rows.trials.astype(int), truth) * 1.0,
        covariates=list(x),
        fold=rows.fold % 3,
    )
    boosted, logistic = (
        np.mean((fit_rows(rows, learner=name, folds=3, replicates=10)[1]["prediction"] - truth) ** 2)
        for name in ("boosted", "logistic")
    )
    assert boosted < logistic / 4


def test_too_many_features_are_refused():
    with pytest.raises(InputError, match="limit is 500"):
        Encoder.fit([Labels.of(map(str, range(50)))] * 11)


@pytest.mark.parametrize("parts", [["a"], [None], [""], [None, None], ["", None, "=x"], ["a\x1fb", "c"]])
def test_a_joined_label_splits_back(parts):
    assert parts_of(joined(parts)) == parts


def test_crossed_categories_are_told_apart():
    """Able students meet the hard skills, so that neither's plain mean says much."""
    random = np.random.default_rng(0)
    ability, hardness = np.sort(random.normal(size=600)), np.sort(random.normal(size=100))
    student = random.integers(600, size=8000)
    skill = np.clip(student / 6 + random.normal(0, 20, 8000), 0, 99).astype(int)
    truth = expit(ability[student] - hardness[skill])
    covariates = [Labels(codes, list(map(str, range(600)))) for codes in (student, skill)]
    rows = as_batch(random.binomial(20, truth), [20] * 8000, random, covariates)
    crossed, by_means = (
        np.mean(
            (fit_rows(rows, method=method, learner="logistic", replicates=10)[1]["prediction"] - truth) ** 2
        )
        for method in ("adaptive", "linear")
    )
    assert crossed < 0.7 * by_means


def test_nested_categories_do_not_leak():
    random = np.random.default_rng(0)
    campaign = random.integers(1200, size=4000)
    covariates = [Labels(codes, list(map(str, range(1200)))) for codes in (campaign, campaign // 4)]
    rows = as_batch(random.binomial(20, random.beta(2, 8, 4000)), [20] * 4000, random, covariates)
    assert abs(np.corrcoef(fit_rows(rows, replicates=10)[1]["prediction"], rows.rates[0])[0, 1]) < 0.06


def test_a_term_that_shows_only_noise_is_held_back():
    random = np.random.default_rng(0)
    design = np.vstack([np.ones(3000), random.random((10, 3000))])
    rate, weight = random.binomial(10, expit(design[1:6].sum(axis=0) / 2 - 3)) / 10, np.full(3000, 10.0)
    fitted = fit_logistic(design, rate, weight)
    ridge = likeliest_ridge(
        logistic_equations(design, rate, weight, fitted), fitted, [slice(1, 6), slice(6, 11)]
    )
    assert ridge[0] == 0 and ridge[1] == pytest.approx(1 / 0.5**2, rel=0.3) and ridge[6] > 100


def test_a_regressor_too_large_to_send_is_refused_after_one_fit():
    from sklearn.dummy import DummyRegressor

    fits = []

    class Bulky(DummyRegressor):
        def fit(self, features, rates, sample_weight=None):
            fits.append(len(rates))
            self.ballast_ = np.ones(250_000)
            return super().fit(features, rates, sample_weight)

    rows, _ = simulate(Scenario(units=200), 0)
    with pytest.raises(InputError, match="takes 2 MB, and its 11 copies"):
        fit_rows(rows, learner=Bulky(), max_learner_bytes=20_000_000)
    assert len(fits) == 1
