"""One table of cases, which both engines must answer alike."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from binshrink_spark.corrections.contexts import counts
from binshrink_spark.learning import sampling
from tests.clicks import COUNTS, ads, events, in_long_form
from tests.sales import days

LONG = {"arm": "arm", "first": "a", "second": "b"}
SECOND_ARM = {"vs_successes": "clicks_b", "vs_trials": "views_b"}


def composite_keys():
    """With nulls in either part, ids that a double would round, and rows that must be summed or skipped."""
    frame = ads(600)
    large = pd.Series(2**53 + frame["ad"] % 200, dtype="Int64").mask(frame["ad"] % 50 == 0)
    frame = frame.assign(ad=large, price=frame["price"].round())
    frame.loc[3, "clicks"], frame.loc[4, "clicks"] = -1, 10**6
    return frame


def visits():
    log = events(ads(150)).reset_index(drop=True)
    visitor = pd.Series(log.index // 3, dtype="Int64").mask(log.index % 11 == 0)
    return log.assign(visitor=visitor, slot=(log.index % 4).astype(str) + "th", floor=log["ad"] / 500)


def visits_in_contexts():
    log, random = visits(), np.random.default_rng(0)
    position = pd.Series(random.integers(1, 4, len(log)) + 1 - log["clicks"], dtype=float).mask(
        log.index % 9 == 0
    )
    log = log.assign(position=position, device=random.choice(["tv", "phone"], len(log)), test=log["ad"] // 3)
    return log.assign(
        ad=log["ad"].astype(str).mask(log["ad"] == 1),
        clicks=log["clicks"] * random.choice([0.5, 1], len(log)),
    )


def two_arms_in_rows():
    """In two positions, with rows of neither arm, and with a unit whose sums are impossible."""
    frame = pd.concat(in_long_form(ads(300, seed)).assign(position=seed) for seed in (0, 1)).query(
        "views > 0"
    )
    frame = frame.assign(site=frame["ad"] % 3, clicks=frame["clicks"].mask(frame["ad"] == 0, 999))
    return pd.concat([frame, frame.head(4).assign(arm="c", clicks=-1)])


CASES = {
    "no key": (
        lambda: ads().set_axis([7, 3] * 200),
        {**COUNTS, **SECOND_ARM, "covariates": ["price", "start"], "by": "site", "learner": "boosted"}
        | {"categorical": "campaign", "folds": 2},
    ),
    "composite keys": (
        composite_keys,
        {**COUNTS, "unit": ["ad", "site"], "covariates": ["price", "video"], "categorical": "campaign"}
        | {"group": "site", "method": "linear", "invalid": "skip", "seed": 5},
    ),
    "visitors": (
        lambda: visits().assign(revenue=lambda log: log["clicks"] * (5.5 + log["ad"] % 7 + log.index % 13)),
        {"successes": "clicks", "unit": "ad", "cluster": "visitor", "covariates": ["slot", "price"]}
        | {"value": "revenue"}
        | {"by": "video", "threshold": "floor", "false_discovery": 0.1},
    ),
    "contexts and rivals": (
        visits_in_contexts,
        {"successes": "clicks", "unit": "ad", "adjust_for": ["position", "device"], "best_within": "test"}
        | {"covariates": "slot", "fractional": True, "threshold": 0.2, "posterior": True},
    ),
    "values": (
        lambda: days(90),
        {"successes": "sales", "trials": "clicks", "value": "revenue", "unit": "keyword", "by": "shop"}
        | {"covariates": ["device", "day"], "value_threshold": "cost", "false_discovery": 0.1}
        | {"best_within": "group", "best_by_value": True, "folds": 2},
    ),
    "arms in rows": (
        two_arms_in_rows,
        {**COUNTS, **LONG, "unit": "ad", "prediction": "guess", "fold_column": "site"}
        | {"adjust_for": "position", "invalid": "skip"},
    ),
}


def assert_alike(in_memory, on_spark):
    """Nested values of a summary, with numbers equal up to rounding."""
    if isinstance(in_memory, dict):
        assert list(in_memory) == list(on_spark)
        for key in in_memory.keys() - {"engine"}:
            assert_alike(in_memory[key], on_spark[key])
    elif isinstance(in_memory, list):
        for pair in zip(in_memory, on_spark, strict=True):
            assert_alike(*pair)
    else:
        assert in_memory == (pytest.approx(on_spark, 1e-5, 1e-9) if isinstance(on_spark, float) else on_spark)


def on_both(command, data, **options):
    in_memory, on_spark = (command(data, **options, engine=engine) for engine in ("memory", "spark"))
    assert (in_memory.summary.engine, on_spark.summary.engine) == ("memory", "spark")
    assert_frame_equal(in_memory.estimates, on_spark.estimates, rtol=1e-5, atol=1e-9)
    assert_alike(in_memory.summary.to_dict(), on_spark.summary.to_dict())
    assert list(in_memory.tables) == list(on_spark.tables)
    for name, table in in_memory.tables.items():
        assert_frame_equal(table, on_spark.tables[name], rtol=1e-5)
    return in_memory, on_spark


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "values")) for x in CASES])
def test_estimates_and_scores_do_not_depend_on_the_engine(spark, monkeypatch, name):
    monkeypatch.setattr(sampling, "SAMPLE_CASES", 350)  # so that both must draw the same sample
    monkeypatch.setattr(counts, "SAMPLED_CELLS", 500)
    make, options = CASES[name]
    in_memory, on_spark = on_both(bs.estimate, make(), **options, replicates=50)
    # Each engine scores with the other's model.
    models = {"memory": on_spark.model, "spark": in_memory.model}
    scored = (model.score(make()[5::2], invalid="skip", engine=engine) for engine, model in models.items())
    assert_frame_equal(*scored, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("cluster", [None, "visitor"])
@pytest.mark.slow
def test_validation_holds_out_the_same_trials_on_both_engines(spark, cluster):
    options = {"successes": "clicks", "unit": "ad", "covariates": "slot", "cluster": cluster, "folds": 2}
    on_both(bs.validate, visits(), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("visitor_not_set.csv", {"unit": "ad", "cluster": "device_id"}),
        ("one-click-one-impression.csv", {}),
    ],
)
def test_exported_files_give_the_same_file(spark, inputs, tmp_path, name, options):
    summaries, written = [], []
    for engine in ("memory", "spark"):
        given = {**options, "engine": engine, "output": tmp_path / f"{engine}.csv"}
        summaries.append(
            bs.estimate(inputs / name, successes="clicks", trials="impressions", **given).summary
        )
        written.append(pd.read_csv(given["output"]))
    assert_frame_equal(*written, rtol=1e-6)
    assert_alike(*(summary.to_dict() for summary in summaries))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"clicks": 999}, {"unit": "ad"}, r"'clicks': more successes than trials in 30 rows \(ad=0"),
        ({"guess": 1.5}, {"prediction": "guess"}, "'guess': prediction outside 0 to 1"),
        ({"guess": -0.5}, {"threshold": "guess"}, "'guess': threshold outside 0 to 1"),
        ({}, {"covariates": "Clicks"}, "holds the successes, so it cannot also be --covariate"),
        ({"clicks": -1}, {"invalid": "skip"}, "Every row was skipped"),
        ({"clicks": 999}, {"unit": "ad", "invalid": "skip"}, "Every row was skipped"),
        ({"ad": 1}, {"unit": "ad", "by": "site"}, r"'site' \(--by\) must have one value in a unit.*ad='1'"),
        ({"arm": "a"}, {"unit": "ad", **LONG}, "No row has 'b' in column 'arm'. Its values include 'a'"),
        ({"arm": "c"}, {"unit": "ad", **LONG}, "No row has 'a' in column 'arm'. Its values include 'c'"),
        ({"fold": 1}, {"fold_column": "fold"}, "has one value"),
        ({}, {"by": "ad"}, "more than 10 segments"),
        (None, {"unit": "ad", "by": "site"}, "no rows"),
    ],
)
def test_refusals_are_the_same_and_write_nothing(engine, tmp_path, monkeypatch, change, options, message):
    monkeypatch.setattr("binshrink_spark.rates.units.census.MAX_SEGMENTS", 10)
    frame = ads(30)[:0] if change is None else ads(30).assign(**change)
    with pytest.raises(bs.InputError, match=message):
        bs.estimate(
            frame, **COUNTS, **options, engine=engine, output=tmp_path / "out", summary=tmp_path / "s"
        )
    assert not list(tmp_path.iterdir())


def test_the_order_of_the_rows_changes_no_estimate():
    log, options = CASES["visitors"][0](), CASES["visitors"][1]
    ordered, shuffled = (
        bs.estimate(rows, **options).estimates.set_index("ad").sort_index()
        for rows in (log, log.iloc[np.random.default_rng(0).permutation(len(log))])
    )
    assert_frame_equal(ordered, shuffled, rtol=1e-7)
