import json

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.corrections.visitors import VisitorSums
from binshrink_spark.rates.units.units import form_units
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.parts import training_part, training_visitors, without_keys
from binshrink_spark.validation.thinning import Thinning
from tests.sources import read

COUNTS = {"successes": "clicks", "trials": "views", "unit": "ad"}


@pytest.fixture(scope="module")
def ads():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"ad": range(600), "site": rng.choice(list("abc"), 600), "bid": rng.normal(size=600)}
    )
    for clicks, views in (("clicks", "views"), ("old_clicks", "old_views")):
        frame[views] = rng.lognormal(3, 1, 600).astype(int)
        frame[clicks] = rng.binomial(frame[views], rng.beta(3 * np.exp(frame.bid / 2), 9))
    return frame


@pytest.fixture(scope="module")
def events():
    """A click depends on the event's position, which varies within an ad."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"ad": rng.integers(300, size=6000), "position": rng.random(6000)})
    return log.assign(clicked=rng.binomial(1, 0.6 * log.position))


def test_the_executors_and_the_driver_agree(spark, ads, monkeypatch):
    arms = {"vs_successes": "old_clicks", "vs_trials": "old_views"}
    options = {**COUNTS, **arms, "covariates": ["bid", "format"], "by": "site", "folds": 3}
    ads = ads.assign(format=np.where(ads.bid > 1, None, np.where(ads.ad % 4, "text", "video")))
    on_driver = bs.validate(ads, **options, engine="spark")
    pd.testing.assert_frame_equal(bs.validate(ads, **options).estimates, on_driver.estimates, rtol=1e-5)
    monkeypatch.setattr("binshrink_spark.validation.parts.SAMPLE_CASES", 0)
    on_executors = bs.validate(spark.createDataFrame(ads[::-1]).repartition(2), **options)
    assert len(on_driver.estimates) == 13 and on_driver.estimates.not_applicable.isna().all()
    pd.testing.assert_frame_equal(on_executors.estimates.toPandas(), on_driver.estimates, rtol=1e-5)
    pd.testing.assert_frame_equal(on_executors.tables["surface"], on_driver.tables["surface"])


def test_the_command_prints_and_writes_the_ranking(ads, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ads.assign(views=4, clicks=ads.clicks.clip(upper=5)).to_csv("ads.csv", index=False)
    command = "validate ads.csv --successes clicks --trials views --holdout 0.25 --invalid skip --no-tracking"
    assert main(f"{command} --output out.csv --summary out.json --report out.html".split()) == 0
    summary, written = (
        json.loads((tmp_path / "out.json").read_text()),
        pd.read_csv("out.csv", index_col="method"),
    )
    assert summary["rows_skipped"] == (ads.clicks >= 5).sum() == 600 - summary["units_validated"]
    assert list(written.index) == list(summary["methods"])
    assert written.risk_ratio["linear"] == pytest.approx(summary["methods"]["linear"]["risk_ratio"])
    assert summary["methods"]["close_gauss"] == {"not_applicable": written.not_applicable["close_gauss"]}
    printed = capsys.readouterr().out
    assert "Methods, best first" in printed and "first rows" not in printed
    assert (tmp_path / "out.html").read_text().count("<img") == 2


def test_held_out_events_are_taken_from_the_learner(spark, events):
    options = ValidateOptions.parse({"successes": "clicked", "unit": "ad", "covariates": "position"})
    units = form_units(read(events, options, spark), options, "fail")
    part, totals = training_part(without_keys(units.table), Thinning(0.3, 0))
    cases = part.frame.collect().to_pandas()
    assert part.split and totals.units.sum() == 300
    by_unit = cases.groupby("unit_hash")
    assert (by_unit[["y0", "n0"]].sum().to_numpy() == by_unit[["uy0", "un0"]].first().to_numpy()).all()
    assert len(cases) == totals.trials.sum() == 6000 - by_unit.hn0.first().sum()
    assert totals.successes.sum() == events.clicked.sum() - by_unit.hy0.first().sum()
    left = events.set_index("position").clicked[cases.x0]
    assert left.tolist() == cases.y0.tolist()
    assert cases.x0.mean() == pytest.approx(0.5, abs=0.02)


def test_visitors_are_held_out_whole_and_unknown_ones_trial_by_trial(spark, monkeypatch):
    # Visitor v has 2^v trials in each ad, so a sum of trials spells out who is in it. None is a placeholder.
    monkeypatch.setattr("binshrink_spark.corrections.busy_visitors.PLACEHOLDER_RATIO", np.inf)
    rows = [(ad, v, v % 2, 2**v, 2**v // 2) for ad in (0, 1) for v in range(40)] + [(2, None, 0, 9000, 3000)]
    frame = pd.DataFrame(rows, columns=["ad", "visitor", "slot", "views", "clicks"])
    options = ValidateOptions.parse({**COUNTS, "cluster": "visitor", "covariates": "slot"})
    units = form_units(read(frame, options, spark), options, "fail", keep_rows=True)
    part, totals = training_visitors(units.rows, units.grouping, Thinning(0.3, 0), 0)
    found = part.by_unit().sample()[0]
    found = found[np.argsort(found.trials[0])]
    (clicks,), (views,) = found.extra["held"]
    assert list(found.trials[0] + views) == [9000, 2**40 - 1, 2**40 - 1] and views[1] == views[2]
    held = [v for v in range(40) if int(views[1]) >> v & 1]
    assert 5 < len(held) < 20 and clicks[1] == sum(2**v // 2 for v in held)
    assert VisitorSums(*found.extra["visitors"]).mm[0, 0] == 9000 - views[0]
    assert (clicks[0], views[0]) == pytest.approx((900, 2700), rel=0.1)
    assert totals.trials.sum() == found.trials.sum()


def test_covariates_that_vary_within_units_are_validated(events):
    methods = bs.validate(
        events, successes="clicked", unit="ad", covariates="position", folds=3, repeats=2
    ).summary.methods
    # Every ad has the true rate 0.3, so the pooled rate has no error to speak of.
    assert abs(methods["pooled"].risk_ratio) < 3 * methods["pooled"].risk_ratio_se
    assert methods["adaptive"].adds_up and methods["linear"].adds_up and methods["adaptive"].risk_ratio < 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": 30}, "--holdout cannot be 30"),
        ({"holdout": 0}, "--holdout"),
        ({"repeats": 0}, "--repeats"),
    ],
)
def test_impossible_splits_are_refused(ads, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.validate(ads, **COUNTS, **options)


def test_events_without_a_key_are_refused(engine, events, monkeypatch):
    monkeypatch.setattr("binshrink_spark.validation.parts.SAMPLE_CASES", 0)
    with pytest.raises(bs.InputError, match="name the key with --unit"):
        bs.validate(events, successes="clicked", engine=engine)


def test_the_ranking_of_a_pandas_frame_does_not_take_its_index(ads):
    ranking = bs.validate(ads.head(8).set_index("ad"), **COUNTS).estimates
    assert list(ranking.index) == list(range(13))
    assert ranking["rank"].dropna().is_monotonic_increasing
