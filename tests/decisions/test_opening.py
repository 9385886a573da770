"""What a report opens with, against the output itself and against known rates."""

import re
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.decisions.opening.leaders import Scan
from binshrink_spark.engine.arrow.frame import ArrowFrame

COUNTS = {"successes": "clicks", "trials": "impressions", "replicates": 50}
ADS = bs.datasets.ads(600)


def findings(result):
    """Each listing as a frame, by its title."""
    return {found.title: pd.DataFrame(found.rows, columns=found.header) for found in result.review.findings}


def ids(rows):
    return list(map(int, rows["ad_id"]))


def test_the_leaders_are_those_of_all_batches_and_ties_are_settled():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"key_0": random.permutation(250_000), "x": random.integers(1000, size=250_000) / 1})
    rows = rows.assign(trials=random.integers(3, size=len(rows)), x=rows["x"].mask(rows["x"] == 999))
    search = Scan({"top": (lambda batch: batch["x"], 7)}, {"sum": lambda batch: batch["x"]})
    (found,) = search.run(ArrowFrame(pa.Table.from_pandas(rows))).values()
    expected = rows.astype({"key_0": str}).sort_values(
        ["x", "trials", "key_0"], ascending=[False, False, True]
    )
    assert [row["key_0"] for row in found.rows("top")] == list(expected["key_0"][:7])
    assert found.total("sum") == rows["x"].sum()


def test_the_listed_units_are_the_outputs_extremes():
    result = bs.estimate(ADS, **COUNTS, unit="ad_id", threshold=0.06, false_discovery=0.1)
    ads, found = result.estimates, findings(result)
    best, worst = ads.nlargest(5, "lower"), ads.nsmallest(5, "upper")
    assert ids(found["The best and the worst"]) == ids(best) + ids(worst)[::-1]
    above, below = (ads["lower"] > result.summary.pooled_rate), (ads["upper"] < result.summary.pooled_rate)
    assert f"{above.sum()} are clearly above" in result.review.verdict[0]
    assert f"{below.sum()} clearly below" in result.review.verdict[0]
    leader = best.iloc[0]
    assert f"“{ids(best)[0]}”, at {leader.estimate:.1%} ({leader.lower:.1%} to" in result.review.verdict[1]

    gap = (ads["raw_rate"] - ads["estimate"]).set_axis(ads["ad_id"])
    listed = gap[ids(found["Where the raw rate misleads most"])]
    assert list(listed) == [*gap.nlargest(5), *gap.nsmallest(5)]
    for call, rows in found["The calls with the most trials"].groupby("call"):
        called = ads[ads["call"] == call].set_index("ad_id")["impressions"]
        assert list(called[ids(rows)]) == list(called.nlargest(5))


def test_a_winner_has_rivals_and_leads_them():
    ads = ADS.assign(group=np.where(ADS["ad_id"] < 200, ADS["ad_id"] // 4, ADS["ad_id"]))
    ads = ads[:240]
    result = bs.estimate(ads, **COUNTS, unit="ad_id", best_within="group")
    winners, rivals = findings(result)["The winners"], result.estimates.query("ad_id < 200")
    leaders = rivals.loc[rivals.groupby("group")["chance_best"].idxmax()]
    assert len(winners) == 10 and set(ids(winners)) <= set(ids(leaders))
    clear = leaders[leaders["chance_best"] >= 0.95].nlargest(10, "impressions")
    assert len(clear) and ids(winners[winners[""] == "clear"]) == ids(clear)


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_no_unit_is_ranked_where_all_have_one_rate(method):
    ads = ADS.assign(clicks=np.random.default_rng(0).binomial(ADS["impressions"], 0.05))
    result = bs.estimate(ads, **COUNTS, unit="ad_id", method=method)
    assert result.review.verdict[0].startswith("The 600 units cannot be told apart")
    assert list(findings(result)) == ["Where the raw rate misleads most"]


@pytest.mark.parametrize(("clicks", "said"), [(104, "cannot be told apart"), (300, "The best is ad “c”, at")])
def test_a_few_units_are_all_listed_under_their_first_labels(clicks, said):
    ads = pd.DataFrame({"cost": 1.5, "ad": list("abc"), "clicks": [95, 100, clicks], "impressions": 1000})
    result = bs.estimate(ads, **COUNTS)
    assert said in " ".join(result.review.verdict)
    assert list(findings(result)["All units"]["ad"]) == ["c", "b", "a"]


def test_one_star_does_not_make_the_others_poor():
    rates = np.where(ADS["ad_id"] == 7, 0.3, 0.05)
    ads = ADS.assign(impressions=500, clicks=np.random.default_rng(0).binomial(500, rates))
    result = bs.estimate(ads, **COUNTS, unit="ad_id")
    assert ids(findings(result)["The best and the worst"]) == [7] and "poor" not in str(result)


def test_luck_seldom_names_a_best_among_a_few_equal_units():
    random, ads = np.random.default_rng(0), ADS[:10].assign(impressions=10 * ADS["impressions"])
    tables = (ads.assign(clicks=random.binomial(ads["impressions"], 0.05)) for _ in range(12))
    assert all("cannot be told apart" in str(bs.estimate(table, **COUNTS)) for table in tables)


def test_two_arms_name_only_the_units_that_differ():
    random, rate = np.random.default_rng(0), np.full(200, 0.1)
    tests = pd.DataFrame({"ad_id": range(200), "impressions": 5000, "old": random.binomial(5000, rate)})
    rate[[7, 8, 9]] = 0.2, 0.16, 0.04
    tests["clicks"] = random.binomial(5000, rate)
    result = bs.estimate(tests, **COUNTS, unit="ad_id", vs_successes="old", vs_trials="impressions")
    rows = findings(result)["Where the arms differ most"]
    assert list(zip(rows["first arm is"], ids(rows), strict=True)) == [
        ("ahead", 7),
        ("ahead", 8),
        ("behind", 9),
    ]
    assert "clearly ahead in 2 of 200 units, and clearly behind in 1." in result.review.verdict[0]


def test_a_roll_up_names_its_extremes_only_if_its_levels_differ():
    ads = ADS.assign(half=ADS["ad_id"] % 2)
    verdict = bs.estimate(ads, **COUNTS, unit="ad_id", roll_up=["placement", "half"]).review.verdict
    assert re.search("as high as .* “search”, and as low as .* “banner”", verdict[2])
    assert verdict[3] == "The 2 levels of half cannot be told apart by rate."


def test_a_saved_model_names_the_best_of_the_new_units(tmp_path, capsys):
    result = bs.estimate(ADS, **COUNTS, unit="ad_id")
    result.model.save(tmp_path / "model.json")
    ADS[:50].to_csv(tmp_path / "new.csv", index=False)
    assert main(["score", f"{tmp_path}/model.json", f"{tmp_path}/new.csv", "--no-tracking"]) == 0
    assert f" is ad_id “{ids(result.estimates[:50].nlargest(1, 'lower'))[0]}”" in capsys.readouterr().out


@pytest.fixture
def tracking(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    return {"tracking_uri": (tmp_path / "store").as_uri(), "report": "report.html"}


def all_that_was_logged():
    return "".join(path.read_text(errors="replace") for path in Path("store").rglob("*") if path.is_file())


def with_private_names(rows):
    rows = rows.assign(ad_id=[f"zebra-{ad}" for ad in rows["ad_id"]], campaign="zebra-" + rows["campaign"])
    rows.loc[rows["ad_id"] == "zebra-0", "campaign"] = "ZEBRA-campaign 1"  # which a warning quotes
    return rows


def test_without_log_rows_no_unit_level_or_group_reaches_mlflow(tracking):
    options = {"unit": "ad_id", "covariates": "campaign", "by": "campaign", "best_within": "campaign"}
    options |= {"threshold": 0.06, "false_discovery": 0.1, "adjust_for": "site", "log_rows": False}
    rows = pd.concat(with_private_names(ADS[:300]).assign(site=f"zebra-site {site}") for site in "ab")
    result = bs.estimate(rows, **COUNTS, **options, **tracking)
    assert "ZEBRA" in str(result.summary.warnings) and "zebra-" in result.review.verdict[1]
    assert "zebra-" in Path("report.html").read_text() and "zebra" not in all_that_was_logged().lower()
    run = mlflow.MlflowClient(tracking["tracking_uri"]).get_run(result.summary.run_id).data
    assert result.review.verdict[0] in run.tags["mlflow.note.content"]
    assert run.metrics["warnings"] == len(result.summary.warnings)


def test_without_log_rows_no_level_of_a_roll_up_reaches_mlflow(tracking):
    bs.estimate(with_private_names(ADS[:300]), **COUNTS, roll_up="campaign", log_rows=False, **tracking)
    assert (
        "“zebra-campaign" in Path("report.html").read_text() and "zebra" not in all_that_was_logged().lower()
    )


def test_a_column_that_no_option_names_labels_units_only_outside_mlflow(tracking):
    bs.estimate(ADS[:300], **COUNTS).model.score(with_private_names(ADS[:300]), **tracking)
    assert "zebra-" in Path("report.html").read_text() and "zebra" not in all_that_was_logged().lower()


PANEL = {"successes": "clicks", "trials": "impressions", "time": "date", "unit": "ad_id"}


def panel(units, days=28):
    """Steady rates, but for two ads whose rates change in the last ten days."""
    random = np.random.default_rng(0)
    rate = np.tile(random.uniform(0.02, 0.1, units), (days, 1))
    rate[-10:, :2] = rate[-10:, :2] * [3, 0.2]
    day, ad = np.indices(rate.shape).reshape(2, -1)
    trials = np.where(ad < units // 2, 2000, 2)
    return pd.DataFrame(
        {
            "date": pd.Timestamp("2025-03-01") + pd.to_timedelta(day, "D"),
            "ad_id": ad,
            "campaign": [f"campaign {number % 5}" for number in ad],
            "impressions": trials,
            "clicks": random.binomial(trials, rate.ravel()),
        }
    )


def test_a_forecast_opens_with_real_moves_and_ranks_its_first_period():
    result = bs.forecast(rows := panel(40), **PANEL, horizon=2, run_date="2025-04-01")
    found, by_day = findings(result), result.estimates.groupby("forecast_for")
    moves = found["The largest expected moves"]
    assert list(zip(moves["move"], ids(moves), strict=True)) == [("up", 0), ("down", 1)]
    assert ids(found["The best and the worst"])[:5] == ids(next(iter(by_day))[1].nlargest(5, "lower"))
    means = [np.average(day["estimate"], weights=day["impressions"]) for _, day in by_day]
    assert list(found["The periods ahead"]["rate"]) == [f"{mean:.2%}" for mean in means]

    last = rows[rows["date"] == "2025-03-28"]
    assert result.review.metrics["last_period.rate"] == last["clicks"].sum() / last["impressions"].sum()
    assert result.review.metrics["last_period.missing_since"] == 3


def test_a_night_that_the_guard_stops_logs_its_metrics_and_no_unit(tracking):
    rows = with_private_names(panel(40))
    rows.loc[(rows["date"] == "2025-03-15") & (rows["campaign"] == "zebra-campaign 3"), "clicks"] = 0
    result = bs.forecast(rows, **PANEL, covariates="campaign", log_rows=False, **tracking)
    assert "zebra-campaign 3" in [incident.level for incident in result.summary.incidents_by_level]
    rows.loc[rows["date"] == "2025-03-28", "clicks"] = 0
    with pytest.raises(bs.InputError, match="The guard stopped"):
        bs.forecast(rows, **PANEL, guard=2, run_date="2025-03-29", log_rows=False, overwrite=True, **tracking)
    runs = mlflow.MlflowClient(tracking["tracking_uri"]).search_runs(["0"], "attributes.status = 'FAILED'")
    assert [run.data.metrics["last_period.rate"] for run in runs] == [0]
    assert "zebra-" in Path("report.html").read_text() and "zebra" not in all_that_was_logged().lower()


@pytest.mark.slow
def test_spark_finds_in_its_staged_rows_what_memory_finds(spark, tmp_path):
    panel(40).to_parquet(source := str(tmp_path / "panel.parquet"), coerce_timestamps="us")
    options = PANEL | {"unit": ["campaign", "ad_id"], "best_within": "campaign", "horizon": 2}
    options |= {"threshold": 0.06, "false_discovery": 0.1}
    in_memory = bs.forecast(pd.read_parquet(source), **options)
    on_spark = bs.forecast(source, **options, output=str(tmp_path / "out"), report=str(tmp_path / "out.html"))
    assert on_spark.summary.engine == "spark" and len(in_memory.review.findings) == 5
    assert [found.rows for found in on_spark.review.findings] == [
        found.rows for found in in_memory.review.findings
    ]
