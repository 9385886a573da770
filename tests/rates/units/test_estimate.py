import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge

import binshrink_spark as bs
from benchmarks.simulation import fit_rows
from binshrink_spark.base.expressions import col, key_hash
from binshrink_spark.base.labels import Labels
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.learning import sampling
from binshrink_spark.learning.table import Batch
from tests import reference
from tests.clicks import COUNTS, OWN_COLUMNS, ads, events, in_long_form
from tests.sources import columns, read

SECOND_ARM = {"vs_successes": "clicks_b", "vs_trials": "views_b"}
LONG = {"arm": "arm", "first": "a", "second": "b"}


def by_ad(result):
    frame = result.estimates if isinstance(result.estimates, pd.DataFrame) else result.estimates.toPandas()
    return frame.astype({"ad": int}).set_index("ad").sort_index()


def stored(spark, frame, folder, files=1):
    frame.to_parquet(folder / "one.parquet", index=False)
    spark.read.parquet(str(folder / "one.parquet")).repartition(files).write.parquet(str(folder / "many"))
    return folder / "many"


def test_two_arms_by_segment_equal_the_slow_version(engine):
    frame = ads().assign(fold=lambda f: f["ad"] % 4, price=lambda f: f["price"].fillna(0))
    result = bs.estimate(
        frame,
        **COUNTS,
        **SECOND_ARM,
        method="linear",
        covariates="price",
        by="video",
        fold_column="fold",
        engine=engine,
    )
    arms = []
    for y, n in (("clicks", "views"), ("clicks_b", "views_b")):
        rates = [a / b if b else None for a, b in zip(frame[y], frame[n], strict=True)]
        arms.append(
            (
                frame[y],
                frame[n],
                reference.ols_predictions(rates, [frame["price"], frame["video"]], frame["fold"]),
            )
        )
    best = reference.best_lambda(arms, list(frame["video"]))
    estimates, sures = reference.unit_terms(arms, *best, list(frame["video"]))
    assert result.summary.linear.lambda_ == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(result.estimates[["estimate", "sure"]], np.c_[estimates, sures], atol=1e-8)
    assert list(result.estimates) == [*frame, *OWN_COLUMNS, "estimate_first", "estimate_second"]
    implied = (result.estimates["estimate_second"] * frame["views_b"]).groupby(frame["video"]).sum()
    assert list(implied) == pytest.approx(list(frame.groupby("video")["clicks_b"].sum()))
    segments = result.tables["segments"]
    assert list(segments["video"]) == ["false", "true"]
    assert list(segments["risk"]) == pytest.approx(list(result.estimates.groupby("video")["sure"].mean()))


@pytest.mark.parametrize(
    ("settings", "arms"),
    [({}, 1), ({"learner": "boosted"}, 2), ({"method": "linear"}, 2), ({"learner": Ridge()}, 1)],
)
def test_the_command_equals_the_fit_of_plain_arrays(settings, arms):
    frame = ads().assign(fold=lambda f: f["ad"] % 3)
    options = {"covariates": ["price", "site", "campaign"], "categorical": "campaign", "fold_column": "fold"}
    options |= {"by": "video", "unit": "ad", **(SECOND_ARM if arms == 2 else {})}
    found = by_ad(bs.estimate(frame, **COUNTS, **options, **settings))
    segment = Labels.of(f"={value}".lower() for value in frame["video"])
    covariates = [
        frame["price"].to_numpy(),
        Labels.of(frame["site"]),
        Labels.of(frame["campaign"].astype(str)),
        segment,
    ]
    counts = [
        frame[names].to_numpy(float).T[:arms] for names in (["clicks", "clicks_b"], ["views", "views_b"])
    ]
    rows = Batch(*counts, frame["fold"].to_numpy(), *[frame["ad"].to_numpy()] * 2, covariates, segment)
    for name, column in fit_rows(rows, folds=3, grouped=True, **settings)[1].items():
        np.testing.assert_allclose(found[name], column, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_with_a_key_the_layout_changes_nothing(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CASES", 2000)
    frame = ads(5000)
    options = {
        **COUNTS,
        "unit": "ad",
        "covariates": ["price", "site", "video", "start"],
        "status_quo": "0.5,0.5",
    }
    halves = pd.concat(
        [frame.assign(views=frame["clicks"]), frame.assign(clicks=0, views=frame["views"] - frame["clicks"])]
    )
    halves.sample(frac=1, random_state=0).to_csv(tmp_path / "halves.csv", index=False)
    whole, summed = (
        bs.estimate(x, **options) for x in (stored(spark, frame, tmp_path, 5), tmp_path / "halves.csv")
    )
    assert_frame_equal(by_ad(whole), by_ad(summed), atol=1e-9, rtol=1e-7)
    assert whole.summary.linear.region.lambda1 == pytest.approx(summed.summary.linear.region.lambda1)
    assert whole.summary.linear.p_values == pytest.approx(summed.summary.linear.p_values)
    found = by_ad(whole)
    assert found["estimate"] @ found["views"] == pytest.approx(frame["clicks"].sum(), rel=1e-10)
    assert found["prediction"].mean() == pytest.approx(frame["guess"].mean(), rel=0.03)


def test_an_event_log_and_long_form_equal_their_counts():
    frame = ads().query("views > 0")
    options = {"unit": "ad", "covariates": ["price", "site"], "group": "campaign"}
    counted, logged = (
        bs.estimate(frame, **COUNTS, **options),
        bs.estimate(events(frame), successes="clicks", **options),
    )
    assert_frame_equal(by_ad(counted), by_ad(logged).rename(columns={"trials": "views"}))

    options = {**COUNTS, "unit": "ad", "prediction": "guess", "method": "linear"}
    frame.loc[frame["ad"] < 9, ["views_b", "clicks_b"]] = 0
    third = frame.head(4).assign(arm="c", clicks=-1)
    long = bs.estimate(pd.concat([in_long_form(frame).query("views > 0"), third]), **LONG, **options)
    wide = bs.estimate(frame, **SECOND_ARM, vs_prediction="guess", **options)
    assert list(long.estimates)[:5] == ["ad", "clicks_first", "views_first", "clicks_second", "views_second"]
    np.testing.assert_allclose(by_ad(long), by_ad(wide), atol=1e-12)
    assert by_ad(long)["raw_rate"].loc[:8].isna().all() and by_ad(long)["estimate"].notna().all()
    assert "4 of the rows are left out, as 'arm' is neither 'a' nor 'b'." in long.summary.warnings


def test_covariates_that_vary_within_a_unit():
    log = events(ads(120)).reset_index(drop=True)
    log = log.assign(
        slot=np.random.default_rng(0).integers(3, size=len(log)) - log["clicks"], fold=log["ad"] % 3
    )
    found = by_ad(
        bs.estimate(
            log, successes="clicks", unit="ad", covariates="slot", fold_column="fold", method="linear"
        )
    )
    weight = 1 / log.groupby("ad")["clicks"].transform("size")
    predicted = pd.Series(0.0, log.index)
    for fold in range(3):
        own = log["fold"] == fold
        line = np.polyfit(log["slot"][~own], log["clicks"][~own], 1, w=np.sqrt(weight[~own]))
        predicted[own] = np.polyval(line, log["slot"][own]).clip(0, 1)
    np.testing.assert_allclose(found["prediction"], predicted.groupby(log["ad"]).mean())
    assert list(found["trials"]) == list(log.groupby("ad").size())


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_scans_do_not_grow_with_folds_replicates_or_segments(spark, tmp_path, method):
    """Counts the queries over the input that Spark itself reports."""
    frame = ads()
    path, store = stored(spark, frame, tmp_path), spark._jsparkSession.sharedState().statusStore()

    def scans(**options):
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        # Spark keeps only its last 1,000 queries, so they are told apart by their ids.
        before = store.executionsList().last().executionId()
        bs.estimate(
            path, **COUNTS, unit="ad", covariates="price", method=method, **options
        ).estimates.collect()
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        kept = store.executionsList()
        runs = (kept.apply(i) for i in range(max(kept.size() - 100, 0), kept.size()))
        return sum(
            run.executionId() > before and "Scan parquet" in run.physicalPlanDescription() for run in runs
        )

    assert 4 <= scans(folds=2, replicates=20) == scans(folds=30, replicates=3000, by="site") <= 8


def test_large_segments_solved_after_a_shuffle_give_the_same(spark, monkeypatch):
    monkeypatch.setattr("binshrink_spark.rates.adaptive.rule.UNITS_FOR_OWN_BLEND", 50)
    options = {**COUNTS, "unit": "ad", "by": "site"}
    in_place = bs.estimate(ads(), **options)
    monkeypatch.setattr("binshrink_spark.rates.units.table.BLOCKS_WORTH_A_SHUFFLE", 0)
    assert_frame_equal(in_place.estimates, bs.estimate(ads(), **options, engine="spark").estimates)
    assert len(in_place.model._fitted.rule.candidates.blocks) == 3


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_awkward_tables(spark, ansi):
    big = 2**31 - 1
    rows = [
        (2**53 + 1, 0, big, 7.0),
        (2**53 + 1, 5, big, 7.0),
        (None, 9, big, 7.0),
        (2**53, 1, 1, 7.0),
        (4, 0, 0, 7.0),
    ]
    frame = spark.createDataFrame(rows, "`estimate` long, `clicks, paid (%)` int, `a.b` int, flat double")
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    try:
        options = {"successes": "clicks, paid (%)", "trials": "a.b", "unit": "estimate", "covariates": "flat"}
        result = bs.estimate(frame, method="linear", **options)
        found = {row[0]: row for row in result.estimates.collect()}
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")
    assert set(found) == {2**53 + 1, 2**53, None, 4} and found[2**53 + 1][1:3] == (5, 2 * big)
    assert (found[4]["raw_rate"], found[4]["sure"], found[2**53]["sure"]) == (None, None, None)
    assert found[4]["estimate"] == pytest.approx(15 / (3 * big + 1))
    assert "estimate_input" in result.estimates.columns
    assert "Covariate 'flat' is constant, and is left out." in result.summary.warnings
    json.dumps(result.summary.to_dict(), allow_nan=False)


@pytest.mark.parametrize("command", [bs.estimate, bs.population_mean])
def test_names_that_differ_by_case_change_only_when_stored_and_never_for_a_count(spark, tmp_path, command):
    frame = pd.DataFrame({"N": [50, 60, 70], "n": [5, 6, 7], "yes": [1, 2, 6]})
    as_csv, as_parquet = (
        command(frame, successes="yes", trials="n", output=tmp_path / name, engine="spark")
        for name in ("out.csv", "out")
    )
    assert_frame_equal(as_csv.estimates[list(frame)], frame)
    assert_frame_equal(pd.read_csv(tmp_path / "out.csv")[list(frame)], frame)
    assert_frame_equal(pd.read_parquet(tmp_path / "out").iloc[:, :3], frame.rename(columns={"N": "N_2"}))
    (warning,) = set(as_parquet.summary.warnings) - set(as_csv.summary.warnings)
    assert "'N' is written as 'N_2'" in warning


@pytest.mark.parametrize("command", [bs.estimate, bs.population_mean])
def test_a_pandas_frames_own_cells_come_back_and_its_counts_are_numbers(spark, command):
    own = {
        "site": pd.Categorical(list("bab")),
        "tags": [["x"], [], ["y", "z"]],
        "wait": pd.to_timedelta([1, 2, 3], "s"),
        "seen": pd.date_range("2024-01-01", periods=3, tz="Asia/Tokyo"),
    }
    frame = pd.DataFrame({**own, "n": ["1,200", "6", "7"], "yes": [1, 2, 6]}, index=[4, 4, 1])
    found = command(frame, successes="yes", trials="n", where="yes != 2").estimates
    assert_frame_equal(found[list(frame)], frame.iloc[[0, 2]].assign(n=[1200, 7]))


def test_skipped_rows_are_counted_and_a_shuffled_index_is_kept():
    frame = ads(50).set_axis([7, 3] * 25)
    frame.iloc[[1, 2], 2], frame.iloc[5, 5] = [-1, 999], np.inf
    result = bs.estimate(frame, **COUNTS, covariates=["price", "site"], group="site", invalid="skip")
    assert result.summary.skipped_by_reason == {
        "negative_count": 1,
        "more_successes_than_trials": 1,
        "infinite_value": 1,
    }
    kept = frame[~frame["ad"].isin([1, 2, 5])]
    assert_frame_equal(result.estimates[["ad", "clicks"]], kept[["ad", "clicks"]])
    assert any("'site'" in warning and "always unseen" in warning for warning in result.summary.warnings)


def test_the_accuracy_benchmark_gives_what_the_command_does(data):
    from benchmarks import accuracy
    from binshrink_spark.rates.fit import FitSettings

    case = next(case for case in accuracy.CASES if case.name == "Upworthy, test_id")
    frame = accuracy.load(data, case)
    training, _ = accuracy.split(accuracy.as_rows(frame, case), np.random.default_rng(0))
    frame = frame.assign(clicks=training.successes[0], impressions=training.trials[0])
    result = bs.estimate(frame, successes="clicks", trials="impressions", covariates="test_id")
    # The command's own folds, since --fold-column would keep rivals from learning from each other.
    source = read(frame, ReadOptions.parse({}), None)
    hashes = np.array(columns(source, key_hash([col(POSITION)], 0))[0])
    training = replace(training, fold=hashes % 10, unit_hash=hashes, bucket=hashes)
    np.testing.assert_allclose(
        result.estimates["estimate"], accuracy.estimates(training, FitSettings()), rtol=1e-6
    )
