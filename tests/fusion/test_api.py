import json
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.fusion.input import weighting
from binshrink_spark.fusion.sensitivity import GAMMAS
from tests.population.views import unsteady_view
from tests.rates.test_engines import on_both

COLUMNS = {"stratum": "segment", "treated": "shown", "outcome": "spend", "replicates": 20}


def study(rows, seed, randomised=False):
    """The effect in segment k is k/10. Both covariates confound, and nothing else does."""
    random = np.random.default_rng(seed)
    segment, x, phone = random.integers(6, size=rows), random.normal(size=rows), random.random(rows) < 0.4
    chance = np.full(rows, 0.5) if randomised else expit(0.6 * x - phone + 0.2 * segment)
    shown = random.random(rows) < chance
    spend = x - phone + shown * segment / 10 + random.normal(size=rows)
    device = np.where(phone, "phone", "desk")
    return pd.DataFrame(
        {"segment": segment, "shown": 1 * shown, "spend": spend, "x": x, "device": device, "chance": chance}
    )


def weighted_effects(frame, chance):
    weight = np.where(frame.shown == 1, 1 / chance, 1 / (1 - chance))
    sums = frame.assign(weight=weight, total=weight * frame.spend).groupby(["segment", "shown"])
    means = (sums.total.sum() / sums.weight.sum()).unstack()
    return means[1] - means[0]


@pytest.fixture(scope="module")
def sources():
    return {"experiment_data": study(900, 1, randomised=True), "observed_data": study(8000, 2)}


def test_rows_give_differences_of_means_and_the_same_fit_as_their_effects(sources):
    result = bs.fuse(**sources, **COLUMNS)
    found = result.estimates
    arms = sources["experiment_data"].groupby(["segment", "shown"]).spend
    assert found.segment.tolist() == list(range(6))
    np.testing.assert_allclose(found.experiment, weighted_effects(sources["experiment_data"], 0.5))
    np.testing.assert_allclose(found.experiment_variance, (arms.var() / arms.size()).groupby("segment").sum())
    np.testing.assert_allclose(found.observed, weighted_effects(sources["observed_data"], 0.5))
    np.testing.assert_allclose(found.share, np.bincount(sources["observed_data"].segment) / 8000)
    assert result.summary.implied_gamma > 1.3

    again = bs.fuse(effects=found.rename(columns={"segment": "stratum"}))
    np.testing.assert_allclose(again.estimates.estimate, found.estimate)
    assert again.summary.implied_gamma is None


def test_the_users_propensity_and_gamma_are_used_and_checked(sources):
    observed = sources["observed_data"].copy()
    observed.loc[:2, "chance"] = [0, 1, np.nan]
    observed.loc[3:500, "spend"] = np.nan
    given = {**sources, "observed_data": observed, "blank": "zero", **COLUMNS, "propensity": "chance"}
    with pytest.raises(bs.InputError, match=r"--observed-data.*chance"):
        bs.fuse(**given)
    result = bs.fuse(**given, invalid="skip", gamma=GAMMAS[10])
    found = result.estimates
    np.testing.assert_allclose(found.shrinkage, result.summary.sensitivity.lambda_[10])
    assert (found.observed_lower < found.observed).all() and (found.observed < found.observed_upper).all()
    assert result.summary.rows_skipped == 3
    np.testing.assert_allclose(
        result.estimates.observed, weighted_effects(observed[3:].fillna(0), observed.chance[3:])
    )


def test_a_sampled_fit_reaches_the_full_one_in_any_order_and_two_scans(spark, sources, monkeypatch, tmp_path):
    from sklearn.linear_model import LogisticRegression

    monkeypatch.setattr(weighting, "SAMPLE_PATTERNS", 2000)
    observed, options = sources["observed_data"], {**COLUMNS, "covariates": ["x", "device"]}
    result = bs.fuse(**sources, **options)
    design = pd.get_dummies(observed[["x", "device", "segment"]], columns=["device", "segment"])
    chance = LogisticRegression(tol=1e-8).fit(design, observed.shown).predict_proba(design)[:, 1]
    np.testing.assert_allclose(result.estimates.observed, weighted_effects(observed, chance), atol=2e-3)
    truth = np.arange(6) / 10
    assert (
        np.abs(result.estimates.estimate - truth).mean() < np.abs(result.estimates.experiment - truth).mean()
    )
    assert result.summary.warnings == ()

    shuffled = observed.sample(frac=1, random_state=0).astype({"x": str, "spend": str})
    view, scans = unsteady_view(spark, shuffled, monkeypatch)
    again = bs.fuse(**{**sources, "observed_data": view}, **options, scratch=str(tmp_path))
    assert scans() <= 2 and again.summary.warnings == ()
    pd.testing.assert_frame_equal(again.estimates, result.estimates, rtol=1e-8)
    assert again.summary.sensitivity.lambda_ == pytest.approx(result.summary.sensitivity.lambda_, rel=1e-7)


def test_many_equal_rows_that_the_sample_misses_are_still_adjusted_for(sources, monkeypatch):
    monkeypatch.setattr(weighting, "SAMPLE_PATTERNS", 300)
    log = sources["observed_data"]
    shown = 1 * (np.random.default_rng(3).random(len(log)) < expit(1.5 + 0.2 * log.segment))
    logged_out = log.assign(x=np.nan, device="desk", shown=shown, spend=5 + shown * log.segment / 10)
    observed = pd.concat([log, logged_out])
    result = bs.fuse(**{**sources, "observed_data": observed}, **COLUMNS, covariates=["x", "device"])
    np.testing.assert_allclose(result.estimates.observed, np.arange(6) / 10, atol=0.3)


def test_counts_equal_their_rows_with_a_model_a_stratum(sources, monkeypatch):
    # The rows have only twelve distinct cases, so the sample's first rate finds next to none.
    monkeypatch.setattr(weighting, "SAMPLE_PATTERNS", 600)
    rows = {name: frame.assign(spend=1 * (frame.spend > 1)) for name, frame in sources.items()}
    counts = {
        name: frame.groupby(["segment", "shown", "device"])
        .spend.agg(clicks="sum", views="size")
        .reset_index()
        for name, frame in rows.items()
    }
    options = {
        "stratum": "segment",
        "treated": "shown",
        "covariates": "device",
        "replicates": 20,
        "propensity_model": "stratum",
    }
    from_rows = bs.fuse(**rows, **options, outcome="spend")
    from_counts = bs.fuse(**counts, **options, successes="clicks", trials="views")
    pd.testing.assert_frame_equal(from_counts.estimates, from_rows.estimates)
    assert from_counts.summary.sensitivity.lambda_ == pytest.approx(from_rows.summary.sensitivity.lambda_)
    chance = rows["observed_data"].groupby(["segment", "device"]).shown.transform("mean")
    np.testing.assert_allclose(
        from_rows.estimates.observed, weighted_effects(rows["observed_data"], chance), atol=1e-3
    )


def test_conversions_may_be_late_blank_and_fractional_while_each_arms_sums_are_possible():
    days = pd.DataFrame(
        {"shown": [0, 0, 1, 1, 1], "won": [None, 2.5, 1, 3.5, 0.5], "clicks": [6, 4, 7, 0, 3]}
    )
    rows = pd.concat([days.assign(segment="a"), days.assign(segment="b", clicks=[6, 4, 1, 0, 3])])
    log = days.assign(segment="a", won=2 * days.won)
    given = {"experiment_data": rows, "observed_data": log, "stratum": "segment", "treated": "shown"}
    given |= {"successes": "won", "trials": "clicks", "blank": "zero", "fractional": True, "replicates": 10}
    with pytest.raises(
        bs.InputError, match=r"--experiment-data.*in 3 rows \(segment=b, shown=1, won=5, clicks=4"
    ):
        bs.fuse(**given)
    result = bs.fuse(**given, invalid="skip")
    assert result.estimates.loc[0, ["experiment", "observed"]].tolist() == pytest.approx([0.25, 0.5])
    assert result.summary.skipped_by_reason == {"more_successes_than_trials": 3}
    assert any("upper bound" in warning for warning in result.summary.warnings)


def test_untidy_files_through_the_command_line(sources, tmp_path):
    experiment, observed = sources["experiment_data"], sources["observed_data"]
    names = {0: "007", 1: "<b>x</b>", 2: None, 3: "no test", 4: "one arm", 5: "no log"}
    experiment = experiment[experiment.segment != 3].assign(shown=lambda f: f.shown.map({0: "No", 1: "Yes"}))
    observed = observed[(observed.segment < 4) | ((observed.segment == 4) & (observed.shown == 1))]
    observed = observed.assign(x=observed.x + 5 * observed.shown)
    for name, frame in (("test.csv", experiment), ("log.csv", observed)):
        frame.assign(segment=frame.segment.map(names)).to_csv(tmp_path / name, index=False)
    files = {
        "experiment-data": "test.csv",
        "observed-data": "log.csv",
        "output": "out.csv",
        "summary": "summary.json",
        "report": "report.html",
    }
    words = [f"--{name}={tmp_path / file}" for name, file in files.items()]
    words += [f"--{name}={column}" for name, column in COLUMNS.items()]
    assert main(["fuse", *words, "--covariate", "x", "--no-tracking"]) == 0

    found = (
        pd.read_csv(tmp_path / "out.csv", dtype={"segment": str})
        .fillna({"segment": "null"})
        .set_index("segment")
    )
    assert found.flag.to_dict() == {
        **dict.fromkeys(["007", "<b>x</b>", "null"], "poor_overlap"),
        "no test": "no_experiment poor_overlap",
        "one arm": "observed_lacks_arm",
        "no log": "no_observed",
    }
    assert found.estimate["no test"] == found.observed["no test"]
    assert found.estimate["no log"] == found.experiment["no log"]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["estimator"], summary["dominates"], summary["fused_strata"]) == ("kappa1+", False, 3)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 2 and "Poor overlap" in page and "<b>x" not in page


def with_typed_keys(rows):
    half = rows.segment % 2
    return rows.assign(
        day=[date(2024, 1, 1 + each) for each in half],
        price=[Decimal(each) / 4 for each in half],
        small=half * 1e-5,
        is_odd=half == 1,
        clicks=2 * (rows.spend > 0),
        views=3,
    )


TYPED_KEYS = ["segment", "day", "price", "small", "is_odd"]


def test_keys_keep_a_type_that_both_sources_give_them(sources):
    experiment, observed = map(with_typed_keys, sources.values())
    given = {"experiment_data": experiment, "observed_data": observed.astype({"segment": str})}
    found = bs.fuse(**given, **COLUMNS | {"stratum": TYPED_KEYS}).estimates
    assert found.loc[1, TYPED_KEYS].tolist() == ["1", date(2024, 1, 2), Decimal("0.25"), 1e-5, True]


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "spend", "propensity": "chance", "gamma": 1.5, "invalid": "skip"},
        {"successes": "clicks", "trials": "views", "covariates": "device", "propensity_model": "stratum"},
    ],
)
def test_the_engines_agree(spark, sources, options):
    def fuse(observed, **options):
        return bs.fuse(experiment_data=experiment, observed_data=observed, **options)

    experiment, observed = map(with_typed_keys, sources.values())
    observed.loc[:2, "chance"] = 0
    on_both(fuse, observed, stratum=TYPED_KEYS, treated="shown", replicates=20, **options)


def test_a_third_arm_is_refused(sources):
    experiment = sources["experiment_data"].assign(shown=np.arange(900) % 3)
    with pytest.raises(bs.InputError, match="more than two values: '0', '1', '2'"):
        bs.fuse(**{**sources, "experiment_data": experiment}, **COLUMNS)


def effects(**changes):
    table = {
        "stratum": list("badc"),
        "experiment": [1.0, 2, 0, 3],
        "experiment_variance": 1.0,
        "observed": 1.5,
    }
    return pd.DataFrame(table | changes)


def test_effects_keep_their_order_and_may_be_blank():
    found = bs.fuse(effects=effects(experiment=[1, 2, 0, None]), estimator="uncorrected+").estimates
    assert found.stratum.tolist() == list("badc")
    assert found.flag.tolist() == [None, None, None, "no_experiment"]
    assert found.estimate.tolist() == [1.5] * 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiment_variance": [1, 1, -1, 1]}, "negative"),
        ({"experiment_variance": [1, 1, None, 1]}, "experiment_variance"),
        ({"stratum": list("aabc")}, "'a' has 2 rows"),
        ({"share": 0}, "share of 0"),
    ],
)
def test_bad_effects_are_refused(changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.fuse(effects=effects(**changes))
