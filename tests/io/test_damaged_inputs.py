"""Inputs that would give a wrong result in silence, or that look impossible and are not."""

import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.io.columns.running_totals import chance_if_separate
from binshrink_spark.io.columns.similar_levels import similar_levels

COUNTS = {"successes": "y", "trials": "n", "tracking": False}
QUICK = COUNTS | {"method": "linear", "replicates": 10, "folds": 2}


def ads(units=40):
    rng = np.random.default_rng(0)
    site, n = np.arange(units) % 3, rng.integers(100, 400, units)
    y = rng.binomial(n, 0.02 + 0.05 * site)
    return pd.DataFrame({"ad": np.arange(units).astype(str), "site": (11 + site).astype(str), "y": y, "n": n})


def days(units=3, periods=20, trials=100.0, growth=1.0, seed=0):
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(periods), units)
    n = rng.poisson(trials * growth**day)
    dates = pd.Timestamp("2025-03-01") + pd.to_timedelta(day, "D")
    ad = np.tile(np.arange(units), periods)
    return pd.DataFrame({"date": dates, "ad": ad, "y": rng.binomial(n, 0.05), "n": n})


def running(frame):
    return frame.assign(**frame.groupby("ad")[["y", "n"]].cumsum())


@pytest.fixture
def run(engine, tmp_path, capsys):
    """A command's estimates and warnings, for rows that it reads from a Parquet file."""

    def on_file(command, rows, **options):
        path, output = tmp_path / "in.parquet", tmp_path / "out"
        table = rows if isinstance(rows, pa.Table) else pa.Table.from_pandas(rows, preserve_index=False)
        pq.write_table(table, path, coerce_timestamps="us")
        words = [command, str(path), f"--engine={engine}", f"--output={output}", "--overwrite"]
        for name, value in options.items():
            flag = name.replace("_", "-")
            words.append({True: f"--{flag}", False: f"--no-{flag}"}.get(value, f"--{flag}={value}"))
        if main([*words, f"--summary={tmp_path / 's.json'}"]):
            raise bs.InputError(capsys.readouterr().err)
        return pd.read_parquet(output), " ".join(json.loads((tmp_path / "s.json").read_text())["warnings"])

    return on_file


def sums(frame):
    return len(frame), frame.y.sum(), frame.n.sum()


def test_a_key_in_two_spellings_is_one_unit_and_other_keys_keep_theirs(run):
    rows = pd.DataFrame({"ad": ["7", "7.0", "007", "8.0", None], "os": "9.0", "y": 5, "n": 50})
    found, warnings = run("estimate", rows, unit="ad", by="os", **QUICK)
    assert dict(zip(found.ad, found.n, strict=True)) == {"7": 100, "007": 50, "8": 50, None: 50}
    assert set(found.os) == {"9.0"} and "such as 7 and 7.0" in warnings


def test_every_command_joins_the_two_spellings_of_a_key():
    rows = days()
    rows["ad"] = rows.ad.astype(str).where(rows.index < 30, rows.ad.astype(float).astype(str))
    for found in (
        bs.forecast(rows, time="date", unit="ad", **COUNTS),
        bs.population_mean(rows, unit="ad", **COUNTS),
    ):
        assert sums(found.estimates) == (3, rows.y.sum(), rows.n.sum())


@pytest.mark.filterwarnings("error")
def test_a_model_knows_its_levels_in_either_spelling_unless_it_is_older(tmp_path):
    rows = ads()
    model = bs.estimate(rows, unit="ad", categorical="site", **QUICK).model
    respelt = rows.assign(site=rows.site + ".0")
    assert list(model.score(respelt).estimate) == list(model.score(rows).estimate)
    with pytest.warns(UserWarning, match="Most levels of covariate 'site', such as '011', were not seen"):
        unseen = model.score(rows.assign(site="0" + rows.site))

    model.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    del document["keeps_point_zero"]
    path.write_text(json.dumps(document | {"format": 3}))
    with pytest.warns(UserWarning, match="not seen"):
        assert list(bs.load_model(path).score(respelt).estimate) == list(unseen.estimate)


def test_an_arm_may_be_named_in_either_spelling():
    rows = pd.concat([ads().assign(arm="0.0"), ads().assign(arm="1.0")])
    found = bs.estimate(rows, unit="ad", arm="arm", first="1.0", second="0", **QUICK).estimates
    assert found.n_first.sum() == found.n_second.sum() == ads().n.sum()


@pytest.mark.parametrize("twin", ["CAFÉ BAR", "Café  bar ", "Cafe\u0301 bar"])
def test_levels_that_are_nearly_alike_are_named(twin):
    assert "differ only in case" in similar_levels("site", ["Café bar", twin, None])[0]
    assert not similar_levels("site", ["Cafe bar", twin, "007", "7"])


def test_keys_that_are_nearly_alike_are_named():
    rows = ads().assign(ad=["red shoes", "red\u00a0shoes", *map("ad {}".format, range(len(ads()) - 2))])
    assert "'ad' has levels that differ" in " ".join(bs.estimate(rows, unit="ad", **QUICK).summary.warnings)


def test_a_fit_warns_of_such_levels_in_a_table(run):
    rows = ads().assign(site=["Web", "App", "WEB", "App"] * 10)
    assert "'WEB' and 'Web'" in run("estimate", rows, covariate="site", **QUICK)[1]


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this Arrow has no type for UUIDs")
def test_uuids_are_written_as_text_and_come_back_to_pandas_as_they_were(run):
    ids = [uuid.UUID(int=2**100 + place) for place in range(40)]
    table = pa.table(ads()).set_column(0, "ad", pa.array([each.bytes for each in ids], pa.uuid()))
    assert set(run("estimate", table, unit="ad", **QUICK)[0].ad) == set(map(str, ids))
    for keys in (ids, pd.period_range("2020-01", periods=40, freq="M"), pd.to_timedelta(range(40), "h")):
        rows = ads().assign(ad=keys)
        assert len(rows.merge(bs.estimate(rows, unit="ad", **QUICK).estimates, on=["ad", "n"])) == 40


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y-%m-%d 00:00:00"])
def test_a_backfill_joins_on_dates_in_text(spelling):
    rows = days(periods=14)
    spelt, found = rows.assign(date=rows.date.dt.strftime(spelling)), []
    for given in (rows, spelt):
        rates = bs.backfill(given, time="date", unit="ad", **COUNTS).estimates
        found.append(given.merge(rates, left_on=["ad", "date"], right_on=["ad", "forecast_for"]).estimate)
    assert len(found[1]) == len(rows) and found[1].equals(found[0])


def test_a_duration_counts_as_its_days(run):
    rows = ads().assign(days=lambda rows: rows.site.astype(int) + rows.index / 8)
    rows["age"] = pd.to_timedelta(rows.days, "D")
    expected = bs.estimate(rows, unit="ad", covariates="days", **QUICK).estimates.set_index("ad").estimate
    for given in (rows, rows.assign(age=rows.age.astype(str))):
        found = run("estimate", given, unit="ad", covariate="age", **QUICK)[0].set_index("ad").estimate
        np.testing.assert_allclose(found[expected.index], expected)


def test_an_interval_of_spark_counts_as_its_days(spark, tmp_path):
    rows = ads().assign(hours=lambda rows: rows.site.astype(int) * 24 + rows.index)
    frame = spark.createDataFrame(rows).selectExpr("*", "INTERVAL '1' HOUR * hours AS age")
    model = bs.estimate(frame, unit="ad", covariates="age", **QUICK).model
    expected = bs.estimate(rows.assign(age=rows.hours / 24), unit="ad", covariates="age", **QUICK).model
    given = rows.assign(age=pd.to_timedelta(rows.hours, "h"))
    np.testing.assert_allclose(model.score(given).estimate, expected.score(given).estimate)

    frame.coalesce(1).write.parquet(stored := str(tmp_path / "in"))
    model.save(tmp_path / "m.json")
    out = tmp_path / "out.csv"
    main(["score", str(tmp_path / "m.json"), stored, "--engine=memory", "--no-tracking", f"--output={out}"])
    np.testing.assert_allclose(pd.read_csv(out).sort_values("ad").estimate, expected.score(given).estimate)


@pytest.mark.parametrize("trials", [60, 100_000])
@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d", "%d/%m/%Y"])
def test_running_totals_are_refused_with_a_remedy_and_a_way_to_insist(trials, spelling):
    rows = days(trials=trials)
    totals = running(rows).sample(frac=1, random_state=0)
    totals["date"] = totals.date.dt.strftime(spelling) if spelling else totals.date
    with pytest.raises(bs.InputError, match=r"running totals.*--running-totals.*--no-running-totals"):
        bs.estimate(totals, unit="ad", **QUICK)
    for given, expected in ((True, rows), (False, totals)):
        found = bs.estimate(totals, unit="ad", running_totals=given, **QUICK).estimates
        assert sums(found) == (3, expected.y.sum(), expected.n.sum())


@pytest.mark.parametrize("command", ["estimate", "forecast"])
def test_running_totals_in_a_table_give_the_results_of_their_differences(run, command):
    rows, options = days(), QUICK if command == "estimate" else COUNTS | {"time": "date"}
    with pytest.raises(bs.InputError, match="look like running totals"):
        run(command, running(rows), unit="ad", **options)
    found = run(command, running(rows), unit="ad", running_totals=True, **options)[0].sort_values("ad")
    np.testing.assert_allclose(
        found.estimate, getattr(bs, command)(rows, unit="ad", **options).estimates.estimate
    )


def test_each_arm_has_its_own_running_total_and_none_may_fall():
    rows = days(units=4)
    totals = running(rows).assign(ad=rows.ad // 2, arm=rows.ad % 2)
    options = QUICK | {"unit": "ad", "arm": "arm", "first": 0, "second": 1}
    with pytest.raises(bs.InputError, match="running totals"):
        bs.estimate(totals, **options)
    found = bs.estimate(totals, running_totals=True, **options).estimates
    assert found[["n_first", "n_second"]].to_numpy().ravel().tolist() == list(rows.groupby("ad").n.sum())
    with pytest.raises(bs.InputError, match="falling or invalid total"):
        bs.backfill(rows, time="date", unit="ad", running_totals=True, **COUNTS)


@pytest.mark.parametrize("trials", [3, 100, 100_000])
@pytest.mark.parametrize("growth", [1.02, 1.1, 1.5])
def test_growing_traffic_is_not_taken_for_running_totals(trials, growth):
    for seed in range(10):
        cells = days(2, 14, trials, growth, seed).rename(columns={"ad": "series", "date": "moment"})
        assert chance_if_separate(cells) > 1e-3


def test_running_totals_are_seen_where_the_oldest_periods_are_summed():
    with pytest.raises(bs.InputError, match="running totals"):
        bs.forecast(running(days(periods=900)), time="date", unit="ad", **COUNTS)


def with_repeats():
    rows = ads()
    rows.loc[[0, 1], ["y", "n"]] = [[2, 1], [1, 0]]
    return rows


@pytest.mark.parametrize("key", [{}, {"unit": "ad"}])
def test_repeated_clicks_are_capped_in_the_fit_and_kept_in_the_output(run, key):
    rows = with_repeats()
    found, warnings = run("estimate", rows, **key, **QUICK)
    expected = bs.estimate(rows.assign(y=np.minimum(rows.y, rows.n)), **key, **QUICK).estimates
    assert sums(found) == sums(rows) and "2 units have a few more successes" in warnings
    np.testing.assert_allclose(found.set_index("ad").estimate[expected.ad], expected.estimate)


@pytest.mark.parametrize("options", [{"covariates": "slot"}, {"adjust_for": "slot"}])
def test_repeated_clicks_may_be_spread_over_a_units_rows(options):
    rows = pd.concat([with_repeats().assign(slot=slot) for slot in (1, 2)])
    result = bs.estimate(rows, unit="ad", **options, **COUNTS)
    assert sums(result.estimates) == (40, rows.y.sum(), rows.n.sum())
    assert result.estimates.estimate.between(0, 1).all()


def test_a_forecast_takes_repeated_clicks_too():
    rows = days(units=12)
    rows.loc[len(rows)] = [rows.date[9], 99, 2, 1]
    result = bs.forecast(rows, time="date", unit="ad", **COUNTS)
    assert sums(result.estimates) == (13, rows.y.sum(), rows.n.sum())
    assert "1 unit has a few more successes" in " ".join(result.summary.warnings)


@pytest.mark.parametrize("key", [{}, {"unit": "ad"}])
@pytest.mark.parametrize(
    ("y", "n"),
    [([2, 1, 3, 1] * 10, [1, 1, 0, 0] * 10), ([40] + [4] * 39, [5] + [100] * 39), ([2] + [1] * 39, 1)],
)
def test_swapped_columns_and_percentages_are_still_refused(key, y, n):
    with pytest.raises(bs.InputError, match="swapped"):
        bs.estimate(ads().assign(y=y, n=n), **key, **QUICK)


def test_blank_trials_are_zero_only_beside_no_successes():
    rows = ads().astype({"y": float, "n": float})
    rows.loc[0, ["y", "n"]], rows.loc[1, ["y", "n"]] = np.nan, [0, np.nan]
    assert sums(bs.estimate(rows, blank="zero", **QUICK).estimates) == sums(rows)
    rows.loc[2, "n"] = np.nan
    with pytest.raises(bs.InputError, match="'n': missing count in 1 row"):
        bs.estimate(rows, blank="zero", **QUICK)


def test_a_time_of_success_needs_no_column_of_outcomes():
    log = days(units=40).assign(ad=lambda rows: rows.ad % 3, y=lambda rows: (rows.y > 5).astype(int))
    log["sold"] = log.date.where(log.y > 0)
    options = {"time": "date", "unit": "ad", "success_time": "sold", "tracking": False}
    expected = bs.forecast(log, successes="y", **options).estimates.rename(columns={"y": "sold"})
    for named in ({}, {"successes": "sold"}):
        pd.testing.assert_frame_equal(bs.forecast(log, **named, **options).estimates, expected)


def rolled_up(rows, sets, mark=None):
    totals = [rows.assign(all=0).groupby(["all", *names], as_index=False)[["y", "n"]].sum() for names in sets]
    table = pd.concat([rows, *totals])[rows.columns]
    return table.fillna(mark) if mark else table


def by_device():
    return pd.concat([ads().assign(device=name, n=ads().n + len(name)) for name in ("pc", "phone")]).drop(
        columns="site"
    )


@pytest.mark.parametrize(
    ("sets", "mark"), [([["ad"], []], None), ([["ad"], ["device"], []], "All"), ([[]], "Total")]
)
def test_the_totals_of_a_rollup_or_cube_are_left_out(run, sets, mark):
    rows = by_device()
    found, warnings = run("estimate", rolled_up(rows, sets, mark), unit="ad", **QUICK)
    assert sums(found) == (40, rows.y.sum(), rows.n.sum()) and "summing the others" in warnings


def test_the_other_commands_leave_totals_out_too(run):
    rows = days().astype({"ad": str})
    table = rolled_up(rows, [["ad"], []])
    for command, options in (("forecast", {"time": "date"}), ("population", {})):
        assert sums(run(command, table, unit="ad", **options, **COUNTS)[0]) == (3, rows.y.sum(), rows.n.sum())


@pytest.mark.parametrize("engine", ["memory"], indirect=True)
def test_totals_that_cannot_be_told_from_data_are_refused_and_data_is_kept(run):
    rows = by_device()
    for kept, options in (
        (rolled_up(rows, [[]], "Total"), {"keep_total": True}),
        (pd.concat([ads().assign(site="All"), ads()]), {}),
    ):
        assert run("estimate", kept, unit="ad", **options, **QUICK)[0].n.sum() == kept.n.sum()
    unknown = rows.assign(device=rows.device.where(np.arange(80) > 4))
    with pytest.raises(bs.InputError, match="as of a ROLLUP"):
        run("estimate", rolled_up(unknown, [["ad"], []]), unit="ad", **QUICK)
