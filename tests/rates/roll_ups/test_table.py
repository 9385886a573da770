"""The table of roll-ups: what it holds, what is refused, and where it goes."""

from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from benchmarks.roll_ups import COLUMNS, Ads, as_visits, level_means, simulate
from binshrink_spark.base.errors import InputError
from binshrink_spark.cli import main
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.rates.roll_ups.table import RollUps
from binshrink_spark.runs.mlflow import record

QUICK = {"successes": "y", "trials": "n", "unit": "ad", "folds": 2, "replicates": 10}
SMALL = Ads(units=300, levels=(40, 8, 3), trials=20, log_odds=-2)


@pytest.fixture
def ads():
    return simulate(SMALL, 0)


def in_order(table):
    return table.sort_values(["column", "level"], ignore_index=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "region"}, {"prediction": "predicted"}, {"vs_successes": "vs_y", "vs_trials": "n"}],
    ids=lambda options: next(iter(options), "plain"),
)
def test_levels_agree_with_their_units(options):
    ads = simulate(replace(SMALL, arms=2), 0)
    result = bs.estimate(ads, roll_up=COLUMNS, **QUICK, **options)
    table, units = result.tables["roll_ups"], ads.merge(result.estimates[["ad", "estimate"]])
    assert " ".join(table) == "column level units successes trials raw_rate estimate lower upper"
    assert table["estimate"].to_numpy() == pytest.approx(level_means(table, units, "estimate"), rel=1e-9)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    raw = units.assign(raw=(units["y"] - units["vs_y"] * ("vs_trials" in options)) / units["n"])
    assert table["raw_rate"].to_numpy() == pytest.approx(level_means(table, raw, "raw"))
    # The totals that reconciling promises still hold.
    gaps = (units["n"] * (units["estimate"] - raw["raw"])).groupby(units["region"] * ("by" in options)).sum()
    assert gaps.to_numpy() == pytest.approx(0, abs=1e-7)


def test_values_agree_with_their_units_and_keep_the_total():
    ads = simulate(replace(SMALL, order_spread=0.8), 0)
    result = bs.estimate(ads, roll_up=COLUMNS, value="revenue", **QUICK)
    table, units = result.tables["roll_ups"], ads.merge(result.estimates.drop(columns="revenue"))
    assert table["value"].to_numpy() == pytest.approx(level_means(table, units, "value"), rel=1e-9)
    assert units["n"] @ units["value"] == pytest.approx(ads["revenue"].sum())
    for rows in (table, units):
        assert rows["value"].between(rows["value_lower"], rows["value_upper"], "neither").all()


def test_the_order_of_the_columns_does_not_matter(ads):
    first, second = (
        bs.estimate(ads, roll_up=names, prediction="predicted", **QUICK).tables["roll_ups"]
        for names in (COLUMNS, COLUMNS[::-1])
    )
    assert_frame_equal(in_order(first), in_order(second))


def test_levels_of_any_type_are_text_and_null_is_one_of_them(ads):
    day = (pd.Timestamp("2025-03-01") + pd.to_timedelta(ads["region"], "D")).dt.date
    ads = ads.assign(account=ads["account"].mask(ads["account"] > 0), day=day, is_new=ads["ad"] > 9)
    table = bs.estimate(ads, roll_up=["ACCOUNT", "day", "is_new"], **QUICK).tables["roll_ups"].fillna("null")
    assert table.groupby("column")["level"].agg(set).to_dict() == {
        "account": {"0", "null"},
        "day": {"2025-03-01", "2025-03-02", "2025-03-03"},
        "is_new": {"true", "false"},
    }
    assert (table.groupby("column")["successes"].sum() == ads["y"].sum()).all()


def test_a_level_without_trials_gets_the_mean_of_its_units(ads):
    is_idle = ads["campaign"] == ads["campaign"].mode()[0]
    ads.loc[is_idle, ["y", "n"]] = 0
    result = bs.estimate(ads, roll_up="campaign", covariates="quality", **QUICK)
    level = result.tables["roll_ups"].query("trials == 0").iloc[0]
    assert level["estimate"] == pytest.approx(result.estimates.query("n == 0")["estimate"].mean())
    assert np.isnan(level["raw_rate"]) and 0 < level["lower"] < 0.9 * level["estimate"] < level["upper"]


@pytest.mark.parametrize("rate", [0, 1])
def test_a_table_with_one_outcome_still_has_intervals(ads, rate):
    table = bs.estimate(ads.assign(y=rate * ads["n"]), roll_up=COLUMNS, **QUICK).tables["roll_ups"]
    assert table["estimate"].to_numpy() == pytest.approx(rate) and (table["upper"] > table["lower"]).all()


def test_one_level_is_the_whole_table(ads):
    result = bs.estimate(ads.assign(everything="all"), roll_up="everything", **QUICK)
    ((estimate, lower, upper),) = result.tables["roll_ups"][["estimate", "lower", "upper"]].to_numpy()
    rate, truth = ads["y"].sum() / ads["n"].sum(), ads["truth"]
    error = np.sqrt(ads["n"] @ (truth * (1 - truth))) / ads["n"].sum()
    assert estimate == pytest.approx(rate) and upper - lower == pytest.approx(2 * 1.96 * error, rel=0.05)
    assert not result.summary.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roll_up": "slot"}, r"'slot' \(--roll-up\) must have one value in a unit.* where ad='0'"),
        ({"roll_up": "campain"}, "--roll-up names 'campain'"),
        ({"roll_up": "y"}, "holds the successes, so it cannot also be --roll-up"),
        ({"roll_up": "campaign", "method": "linear"}, "--roll-up needs a posterior"),
        ({"roll_ups": "levels.csv"}, "Name its columns with --roll-up"),
    ],
)
def test_refusals(ads, options, message):
    rows = pd.concat([ads.assign(slot=1), ads.head(1).assign(slot=None)])
    with pytest.raises(InputError, match=message):
        bs.estimate(rows, **QUICK, **options)


def test_a_config_writes_the_table_and_a_failed_run_replaces_nothing(ads, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ads.to_csv("ads.csv")
    Path("job.yaml").write_text(
        "{command: estimate, input: ads.csv, successes: y, trials: n, folds: 2, replicates: 10, "
        "tracking: false, roll-up: [campaign, region], roll-ups: levels.csv, output: units.csv}"
    )
    assert main(["run", "job.yaml"]) == 0
    shown, before = capsys.readouterr().out, {path: path.read_text() for path in tmp_path.glob("*.csv")}
    assert "By campaign" in shown and "Roll-ups: levels.csv" in shown
    assert len(pd.read_csv("levels.csv")) == ads["campaign"].nunique() + 3

    assert main(["run", "job.yaml", "--set", "output=other.csv"]) == 2
    assert "--overwrite" in capsys.readouterr().err

    def disk_full(output, rows=MemoryOutput.csv_rows):
        yield from rows(output)
        if "level" in output.names:
            raise OSError("No space left on device")

    monkeypatch.setattr(MemoryOutput, "csv_rows", disk_full)
    assert main(["run", "job.yaml", "--set", "overwrite=true", "--set", "seed=1"]) == 1
    assert {path: path.read_text() for path in tmp_path.glob("*.csv")} == before


@pytest.mark.slow
def test_mlflow_gets_the_levels_unless_rows_are_kept_out(ads, tmp_path, monkeypatch):
    ads, uri = ads.assign(account="secret " + ads["account"].astype(str)), f"sqlite:///{tmp_path}/runs.db"
    monkeypatch.chdir(tmp_path)

    def files(**options):
        run = bs.estimate(ads, roll_up="account", tracking_uri=uri, **QUICK, **options).summary.run_id
        folder = Path(mlflow.artifacts.download_artifacts(run_id=run, tracking_uri=uri))
        return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}

    assert files()["roll_ups.csv"].count("secret") == ads["account"].nunique()
    assert not any("secret" in text for text in files(log_rows=False).values())
    monkeypatch.setattr(record, "MAX_LOGGED_UNITS", 5)
    monkeypatch.setattr(record, "SAMPLE_ROWS", 3)
    assert files()["roll_ups_sample.csv"].count("secret") == 3


def test_spark_gives_the_same_table_and_leaves_it_with_the_executors(spark, ads, tmp_path):
    ads = ads.assign(account=ads["account"].astype("Int64").mask(ads["account"] == 1))
    ads.to_parquet(path := tmp_path / "ads.parquet")
    options = {**QUICK, "roll_up": ["account", "region"], "prediction": "predicted"}
    result = bs.estimate(path, engine="spark", roll_ups=tmp_path / "levels", **options)
    expected = bs.estimate(ads, engine="memory", **options).tables["roll_ups"]
    for found in (result.tables["roll_ups"].toPandas(), pd.read_parquet(tmp_path / "levels")):
        assert_frame_equal(in_order(found), in_order(expected), check_dtype=False)


@pytest.mark.slow
def test_spark_shares_visitors_and_checks_the_table_before_it_replaces_one(spark, ads, monkeypatch):
    visits = as_visits(ads, 50, 0).assign(revenue=lambda rows: rows["y"] * (1 + rows.index % 7))
    options = {**QUICK, "roll_up": "campaign", "cluster": "visitor", "value": "revenue"}
    options["prediction"] = "predicted"
    published = {"engine": "spark", "roll_ups": "table:rolled_up", "overwrite": True}
    found = bs.estimate(visits, **options, **published)
    expected = bs.estimate(visits, engine="memory", **options)
    assert_frame_equal(
        *(result.estimates.sort_values("ad", ignore_index=True) for result in (found, expected))
    )
    table = in_order(expected.tables["roll_ups"])
    assert_frame_equal(in_order(found.tables["roll_ups"]), table)

    def with_a_row_lost(roll_ups, units, as_table=RollUps.as_table):
        return as_table(replace(roll_ups, frame=roll_ups.frame.first(1)), units)

    monkeypatch.setattr(RollUps, "as_table", with_a_row_lost)
    with pytest.raises(InputError, match="Nothing was published"):
        bs.estimate(ads, roll_up="region", prediction="predicted", **QUICK, **published)
    assert_frame_equal(in_order(spark.table("rolled_up").toPandas()), table, check_dtype=False)
