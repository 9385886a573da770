"""`explain` as a command: its messages, its bounds, both engines, and the jobs that point to it."""

import json
import shlex
from datetime import date

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.explaining import pooling
from binshrink_spark.runs.mlflow.store import Store
from tests.explaining.panels import LEVELS, explain, panel, significant

IOS_DE = {"country": "de", "device": "ios"}
ROWS = panel((IOS_DE, 0.4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "2025-04-01"}, "outside the data, which run from 2025-03-02 to 2025-03-30"),
        ({"since": date(2024, 1, 1)}, "outside the data"),
        ({"since": "2025-03-05"}, "too short: the input has 3 days"),
        ({"since": "2025-03-20", "until": "2025-03-10"}, "no trials from --since"),
        ({"since": "yesterday"}, "not a time"),
        ({"dimensions": "app"}, "No --dimension varies"),
        ({"dimensions": [*"abcdefghi"]}, "limit is 8 dimensions"),
        ({"dimensions": []}, "--dimension is required"),
        ({"dimensions": "devise"}, "Did you mean 'device'"),
        ({"dimensions": "y"}, "cannot be a --dimension"),
        ({"successes": "n", "trials": "y"}, "country="),
        ({"successes": "none", "trials": "nothing"}, "no usable row"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bs.InputError, match=message):
        explain(ROWS.assign(app="shop", none=0, nothing=0), **options)


def test_a_constant_dimension_is_left_out():
    result = explain(ROWS.assign(app="shop"), dimensions=["app", "country", "device"])
    assert significant(result) == [IOS_DE] and "'app' has one value" in result.summary.warnings[0]


def test_a_misdated_row_is_noticed_and_until_leaves_it_out():
    rows = pd.concat([ROWS, ROWS[:1].assign(date=pd.Timestamp("2031-01-01"))])
    assert "--until" in explain(rows).summary.warnings[0]
    pd.testing.assert_frame_equal(explain(rows, until="2025-03-30").estimates, explain(ROWS).estimates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("successes", [0, ROWS.n], ids=["no successes", "no failures"])
def test_a_rate_that_never_moves(successes):
    result = explain(ROWS.assign(y=successes))
    assert significant(result) == [] and "stayed" in result.review.verdict[0]


def test_running_totals_are_refused_or_differenced():
    rows = ROWS.assign(**ROWS.groupby(list(LEVELS))[["y", "n"]].cumsum())
    with pytest.raises(bs.InputError, match="--running-totals"):
        explain(rows)
    pd.testing.assert_frame_equal(explain(rows, running_totals=True).estimates, explain(ROWS).estimates)


def test_a_rollups_totals_are_left_out(tmp_path):
    totals = ROWS.groupby(["date", "country", "device"], as_index=False)[["y", "n"]].sum()
    pd.concat([ROWS, totals.assign(placement="All")]).to_parquet(tmp_path / "rollup.parquet", index=False)
    result = explain(tmp_path / "rollup.parquet", engine="memory")
    pd.testing.assert_frame_equal(result.estimates, explain(ROWS).estimates)


def many_sites():
    """One small site, whose rate is now eight times as high, among 2,000. Some devices are null."""
    random = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([range(2000), ["ios", "web", "none"], range(8)])
    rows = cells.to_frame(index=False, name=["site", "device", "date"]).replace({"device": {"none": None}})
    rows["n"] = random.poisson(40 + 20_000 / (rows.site + 1))
    rows["y"] = random.binomial(rows.n, np.where((rows.site == 1777) & (rows.date == 7), 0.4, 0.05))
    return rows


def test_the_driver_holds_few_cells_and_the_one_that_matters(monkeypatch):
    rows, options = many_sites(), {"dimensions": ["site", "device"]}
    whole = explain(rows, **options)
    monkeypatch.setattr(pooling, "MAX_CELLS", 100)
    pooled = explain(rows, **options)
    assert pooled.summary.cells <= 100 and "2,000 values of 'site'" in pooled.summary.warnings[0]
    assert significant(pooled) == significant(whole) == [{"site": "1777"}]
    assert pooled.summary.change == whole.summary.change
    assert significant(explain(rows, **options, until=6)) == []


def test_pooling_keeps_the_surprises_of_the_history(monkeypatch):
    """If some small site has a rate of 60% every day, then one of 40% is nothing new."""
    monkeypatch.setattr(pooling, "MAX_CELLS", 100)
    rows = many_sites()
    rows["y"] = rows.y.mask((rows.site == 1000 + rows.date) & (rows.date < 7), rows.n * 6 // 10)
    assert significant(explain(rows, dimensions=["site", "device"])) == []


def test_spark_agrees_after_one_scan(spark, monkeypatch, tmp_path):
    monkeypatch.setattr(pooling, "MAX_CELLS", 100)
    rows, options = many_sites(), {"dimensions": ["site", "device"]}
    rows["date"] = (pd.Timestamp("2025-03-01") + pd.to_timedelta(rows.date, "D")).dt.date
    rows.to_parquet(tmp_path / "rows.parquet")
    frame, seen = spark.read.parquet(str(tmp_path / "rows.parquet")), spark.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    found, expected = explain(frame.mapInArrow(counted, frame.schema), **options), explain(rows, **options)
    pd.testing.assert_frame_equal(found.estimates.toPandas(), expected.estimates)
    assert found.summary.to_dict() == expected.summary.to_dict() | {"engine": "spark"}
    assert seen.value == len(rows)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.replace({"country": {"de": "<b>$1"}, "device": {"ios": None}}).to_csv("days.csv", index=False)
    line = "explain days.csv --successes y --trials n --time date --dimension country --dimension device"
    results = "--output why.csv --summary why.json --report why.html"
    assert main(f"{line} {results}".split()) == 0
    assert capsys.readouterr().out.strip().startswith("The rate fell from")
    assert json.loads(pd.read_csv("why.csv").segment[0]) == {"country": "<b>$1", "device": None}
    summary, report = json.loads((tmp_path / "why.json").read_text()), (tmp_path / "why.html").read_text()
    assert summary["mix"] + summary["rate"] + summary["turnover"] == pytest.approx(
        summary["change"], abs=1e-15
    )
    assert summary["run_id"] and report.count("<img") == 2 and "<b>" not in report


def test_no_log_rows_keeps_the_segments_out_of_the_verdict():
    review = explain(ROWS, log_rows=False).review
    assert "ios" not in " ".join(review.verdict)
    assert all(part.shows_units for part in (*review.plots, *review.listings))


def test_a_forecasts_incident_and_the_guard_give_a_command_that_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    panel(({"device": "web"}, 0.01), ({"device": "ios"}, 0.01)).to_parquet("my days.parquet")
    columns = {"successes": "y", "trials": "n", "time": "date", "unit": ["country", "device"]}
    [advice] = (
        text
        for text in bs.forecast("my days.parquet", **columns, engine="memory").summary.warnings
        if "explain" in text
    )
    with pytest.raises(bs.InputError, match="guard stopped") as stop:
        bs.forecast("my days.parquet", **columns, engine="memory", guard=2, tracking_uri=Store.find(None).uri)
    command = advice.partition("run: ")[2]
    assert str(stop.value).endswith(command) and "--since 2025-03-30" in command
    assert main([*shlex.split(command)[1:], "--no-tracking"]) == 0
    assert "which is more than noise" in capsys.readouterr().out
