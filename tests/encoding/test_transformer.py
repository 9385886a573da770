"""The encoder for scikit-learn, against slow references and known rates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import beta, betabinom
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import binshrink_spark as bs
from tests.encoding.events import events

ROWS = events()
PAIR = ["site", "ad"]


def shapes(encoder, name):
    prior = encoder.priors_.loc[name]
    return prior.concentration * expit([prior.log_odds, -prior.log_odds])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    estimator_checks.check_estimator(bs.RateEncoder())
    for name in (
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
    ):
        getattr(estimator_checks, name)("RateEncoder", bs.RateEncoder())


@pytest.mark.parametrize(("mean", "concentration", "size"), [(0.3, 5, 1), (0.01, 200, 5), (0.02, 1e5, 13)])
def test_the_prior_maximises_the_marginal_likelihood(mean, concentration, size):
    random = np.random.default_rng(1)
    trials = np.ceil(random.lognormal(size, 1, 3000)).astype(int)
    successes = random.binomial(trials, random.beta(mean * concentration, (1 - mean) * concentration, 3000))
    encoder = bs.RateEncoder().fit(np.arange(3000)[:, None], successes / trials, sample_weight=trials)
    exact = minimize(
        lambda logs: -betabinom.logpmf(successes, trials, *np.exp(logs)).sum(),
        np.log([mean * concentration, (1 - mean) * concentration]),
        method="Nelder-Mead",
    )
    np.testing.assert_allclose(shapes(encoder, "x0"), np.exp(exact.x), rtol=0.01)


def test_new_rows_get_the_posterior_and_unknown_levels_the_prior():
    encoder = bs.RateEncoder(uncertainty=True).fit(ROWS[["ad"]], ROWS.clicked)
    found = encoder.transform(pd.DataFrame({"ad": [7, 7.0, "7", 999, None, np.nan, pd.NA]}))
    own = ROWS.clicked[ROWS.ad == 7]
    for rows, counts in ((found[:3], [own.sum(), (1 - own).sum()]), (found[3:], [0, 0])):
        posterior = beta(*(shapes(encoder, "ad") + counts))
        mean = posterior.mean()
        np.testing.assert_allclose(rows, [[logit(mean), posterior.std() / (mean * (1 - mean))]] * len(rows))


def test_a_row_sees_exactly_the_earlier_rows():
    rows, encoder = ROWS[:400], bs.RateEncoder(time="day")
    found = encoder.fit_transform(rows[["day", "ad"]], rows.clicked)
    earlier = (rows.clicked[(rows.ad == row.ad) & (rows.day < row.day)] for row in rows.itertuples())
    counts = shapes(encoder, "ad") + [[seen.sum(), (1 - seen).sum()] for seen in earlier]
    np.testing.assert_allclose(found, np.log(counts[:, :1] / counts[:, 1:]))


def test_a_row_sees_exactly_the_other_folds():
    rows, encoder = ROWS[:400].assign(half=np.arange(400) % 2), bs.RateEncoder(group="half", folds=100)
    found = encoder.fit_transform(rows[["ad", "half"]], rows.clicked)
    others = (rows.clicked[(rows.ad == row.ad) & (rows.half != row.half)] for row in rows.itertuples())
    counts = shapes(encoder, "ad") + [[seen.sum(), (1 - seen).sum()] for seen in others]
    np.testing.assert_allclose(found, np.log(counts[:, :1] / counts[:, 1:]))


@pytest.mark.parametrize("keywords", [{}, {"group": "visitor"}, {"time": "day"}])
def test_noise_gives_no_signal_on_training_rows(keywords):
    rows = events(12_000).assign(
        id=np.arange(12_000), coin=np.random.default_rng(1).integers(2, size=12_000), few=lambda t: t.id % 500
    )
    table = rows[["noise", "id", "few", *keywords.values()]]
    encoder = bs.RateEncoder(combinations=[["noise", "few"]], uncertainty=True, **keywords)
    features = encoder.fit_transform(table, rows.coin)
    assert max(abs(roc_auc_score(rows.coin, feature) - 0.5) for feature in features.T) < 0.025
    trees = HistGradientBoostingClassifier(max_iter=20)
    assert cross_val_score(trees, features, rows.coin, cv=2, scoring="roc_auc").mean() < 0.525
    assert roc_auc_score(rows.coin, encoder.transform(table)[:, 0]) > 0.75  # the leak that is avoided


def test_a_group_keeps_a_visitors_repeats_from_leaking():
    random = np.random.default_rng(0)
    visitors = pd.DataFrame(
        {"ad": random.integers(1000, size=2000), "clicked": random.integers(2, size=2000)}
    )
    rows = visitors.loc[visitors.index.repeat(4)].reset_index(names="visitor")
    plain = bs.RateEncoder().fit_transform(rows[["ad"]], rows.clicked)
    grouped = bs.RateEncoder(group="visitor").fit_transform(rows[["ad", "visitor"]], rows.clicked)
    assert roc_auc_score(rows.clicked, plain) > 0.75
    assert roc_auc_score(rows.clicked, grouped) == pytest.approx(0.5, abs=0.05)


def test_rates_with_trials_equal_their_events():
    rows = ROWS[:300]
    single = rows.loc[rows.index.repeat(rows.views)]
    clicked = single.groupby(level=0).cumcount() < (single.ctr * single.views).round()
    encoder = bs.RateEncoder(combinations=[PAIR], uncertainty=True)
    summed = clone(encoder).fit(rows[PAIR], rows.ctr, sample_weight=rows.views).transform(ROWS[PAIR])
    assert rows.ctr.isna().any()
    np.testing.assert_allclose(summed, encoder.fit(single[PAIR], clicked).transform(ROWS[PAIR]), atol=1e-4)


def test_a_combination_is_shrunk_toward_its_parts():
    rows = events(6000).dropna(subset="ad")
    train, test = rows[:3000], rows[3000:]
    encoder = bs.RateEncoder(combinations=[PAIR]).fit(train[PAIR], train.clicked)
    pasted = [(part.site + part.ad.astype(str)).to_frame("pair") for part in (train, test)]
    alone = bs.RateEncoder().fit(pasted[0], train.clicked).transform(pasted[1])
    errors = ((expit(np.c_[encoder.transform(test[PAIR]), alone]).T - test.true_rate.to_numpy()) ** 2).mean(1)
    assert errors[2] < 0.6 * errors[[0, 1, 3]].min()

    site, _, pair = encoder.transform(pd.DataFrame({"site": ["s1", "s1", "new"], "ad": [None, 999, 999]})).T
    priors = encoder.priors_
    from_site = priors.slope["site_ad"] * (site - priors.log_odds["site"])
    np.testing.assert_allclose(pair, priors.log_odds["site_ad"] + from_site)


def test_in_a_pipeline():
    encoder = bs.RateEncoder(combinations=[PAIR], uncertainty=True, time="day")
    columns = ColumnTransformer([("rate", encoder, [*PAIR, "day"])]).set_output(transform="pandas")
    rows = ROWS.set_axis(ROWS.index[::-1])
    model = clone(make_pipeline(columns, LogisticRegression())).fit(rows, rows.clicked)
    loaded = pickle.loads(pickle.dumps(model))
    features = loaded[0].transform(rows)
    assert list(features) == [f"rate__{name}{end}" for name in (*PAIR, "site_ad") for end in ("", "_sd")]
    assert features.index.equals(rows.index)
    np.testing.assert_array_equal(loaded.predict_proba(rows), model.predict_proba(rows))
    assert roc_auc_score(rows.clicked, model.decision_function(rows)) > 0.75


@pytest.mark.parametrize(
    "spell",
    [
        lambda X, y: (X.astype("category"), y.astype("boolean")),
        lambda X, y: (X.convert_dtypes(), y.astype("Int64")),
        lambda X, y: (X.to_numpy(), y.map({0: "no", 1: "yes"}).astype("category")),
        lambda X, y: (X.to_numpy().tolist(), list(2 * y - 1)),
        lambda X, y: (X.assign(noise=X.noise + 2**60, day=X.day.dt.date), y.astype(float)),
    ],
)
def test_the_types_do_not_matter(spell):
    table, encoder = ROWS[[*PAIR, "noise", "day"]], bs.RateEncoder(combinations=[[0, 1]], time=3)
    expected = encoder.fit_transform(table, ROWS.clicked)
    np.testing.assert_allclose(encoder.fit_transform(*spell(table, ROWS.clicked)), expected)


def test_a_column_without_levels_is_constant():
    table = ROWS[PAIR].assign(ad=None)
    encoder = bs.RateEncoder(combinations=[PAIR])
    for features in (encoder.fit_transform(table, ROWS.clicked), encoder.transform(ROWS[PAIR])):
        np.testing.assert_allclose(expit(features[:, 1]), ROWS.clicked.mean(), rtol=1e-4)
        assert np.isfinite(features).all()


@pytest.mark.parametrize(
    ("y", "trials", "message"),
    [
        (ROWS.views, None, "30 distinct values"),
        (ROWS.views, ROWS.views, "Divide counts"),
        (ROWS.true_rate, None, "trials as sample_weight"),
        (ROWS.true_rate * 100, ROWS.views, "rates from 0 to 1"),
        (ROWS.site, None, "two classes"),
        (ROWS.ctr, ROWS.views + 1, "missing values"),
        (ROWS.clicked * 0, None, "only one class"),
        (ROWS.clicked, ROWS.views - 1, "not negative"),
        (ROWS.clicked[1:], None, "as many values"),
    ],
)
def test_other_targets_are_refused(y, trials, message):
    with pytest.raises(bs.InputError, match=message):
        bs.RateEncoder().fit(ROWS[PAIR], y, sample_weight=trials)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "from 2 to 100"),
        ({"seed": None}, "seed must"),
        ({"group": "sitee"}, "Did you mean 'site'"),
        ({"group": "site", "time": "ad"}, "only one"),
        ({"time": "site"}, "Convert text"),
        ({"time": "ad"}, "none may be missing"),
        ({"group": "site_ad"}, "one fold"),
        ({"combinations": PAIR}, "two or more"),
        ({"combinations": [["site", 9]]}, "not among"),
        ({"combinations": [PAIR]}, "named 'site_ad'"),
        ({"combinations": [PAIR, PAIR]}, "twice"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(bs.InputError, match=message):
        bs.RateEncoder(**keywords).fit_transform(ROWS[PAIR].assign(site_ad=1), ROWS.clicked)
