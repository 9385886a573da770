"""Output and history tables that are plain folders, through failures, kills and other writers."""

import errno
from datetime import date
from pathlib import Path

import pytest

from binshrink_spark import InputError
from binshrink_spark.base import leftovers
from binshrink_spark.base.names import plain_names
from binshrink_spark.base.staging import TargetTakenError
from binshrink_spark.io.places import catalog
from binshrink_spark.io.writing import history, tables
from binshrink_spark.io.writing.spark_output import SparkOutput
from binshrink_spark.io.writing.targets import check_targets
from tests.io.writers import write, write_history

FIRST, SECOND = date(2024, 1, 1), date(2024, 1, 2)
DEAD = "0000abcd_1_0_12345678"  # the tag of a process on another machine, long ago


def as_output(frame):
    return SparkOutput(frame.toDF(*plain_names(len(frame.columns))), frame.columns)


@pytest.fixture
def folder(spark, tmp_path):
    spark.sql(f"CREATE SCHEMA kept LOCATION '{tmp_path}/kept schema'")
    yield tmp_path / "kept schema"
    spark.sql("DROP SCHEMA kept CASCADE")


@pytest.fixture
def rows(spark):
    def output(count, *columns):
        return as_output(spark.range(count, numPartitions=1).selectExpr("id", *columns))

    return output


def by_date(spark):
    return sorted(map(tuple, spark.table("kept.history").groupBy("run_date", "run_id").count().collect()))


def listed(spark):
    return catalog.table_names("kept", "", spark)


@pytest.mark.parametrize("place", ["disk", "store"])
def test_each_date_is_whole_whatever_becomes_of_other_writers(spark, folder, rows, place, monkeypatch):
    if place == "store":
        monkeypatch.setattr(catalog, "local_folder", lambda location, spark: None)
    write_history(rows(2), "kept.history", FIRST, "a")
    with pytest.raises(Exception, match="broken"):
        write_history(
            SparkOutput(spark.range(1).selectExpr("bigint(raise_error('broken'))"), ["id"]),
            "kept.history",
            FIRST,
        )
    # What Spark's own committer leaves of a killed job, and would add to the next one's rows.
    dead = folder / "history/_temporary/0/task_202401010000_0001_m_000000/run_date=2024-01-02"
    spark.range(9).write.parquet(str(dead))
    with (
        history.stage_history(rows(3), "kept.history", FIRST, "b") as rerun,
        history.stage_history(rows(4), "kept.history", SECOND, "c") as other,
    ):
        assert by_date(spark) == [(FIRST, "a", 2)]
        other()
        rerun()
    assert by_date(spark) == [(FIRST, "b", 3), (SECOND, "c", 4)]
    assert len(list(folder.glob("history/run_date=*"))) == 2 and not list(
        folder.glob("history/.*.unfinished")
    )


def test_a_history_follows_the_columns_of_the_output_and_refuses_other_types(spark, folder, rows):
    old = spark.range(1).selectExpr("id", "0.5d AS chance", "'a' AS run_id", f"DATE '{FIRST}' AS run_date")
    old.write.saveAsTable("kept.history", partitionBy="run_date")  # as earlier releases made it
    write_history(rows(1, "named_struct('ad id', 7) AS `the ad`"), "kept.history", SECOND, "b")
    found = spark.table("kept.history").orderBy("run_date").select("chance", "`the ad`.`ad id`").collect()
    assert list(map(tuple, found)) == [(0.5, None), (None, 7)]

    history.check_columns(as_output(spark.sql("SELECT 1 AS ID, 'up' AS call")), "kept.history")
    with pytest.raises(InputError, match="'chance' is double in the table and date in this run"):
        history.check_columns(rows(1, "current_date() AS chance"), "kept.history")


@pytest.mark.parametrize(
    ("definition", "reason"),
    [
        ("(id long) USING parquet", "no column run_date"),
        ("(id long, run_date date) USING parquet", "not partitioned by run_date"),
        ("(id long, run_date date) USING csv PARTITIONED BY (run_date)", "cannot be replaced in one step"),
    ],
)
def test_a_table_that_cannot_keep_a_date_whole_is_refused(spark, folder, definition, reason):
    spark.sql(f"CREATE TABLE kept.history {definition}")
    with pytest.raises(InputError, match=reason):
        check_targets([], [], False, spark, "table:kept.history")


def test_a_killed_first_write_is_cleared_away_but_no_one_elses_folder(spark, folder, rows):
    for left in [
        "old/_temporary/0",
        "rates/part-0.parquet",
        f"rates_staging_{DEAD}/part-0.parquet",
        "mine/notes",
    ]:
        (folder / left).mkdir(parents=True)
    for table in ["rates", f"rates_staging_{DEAD}"]:
        (folder / f".{table}.{DEAD}.creating").touch()
    (folder / "rates_staging_20240101").mkdir()
    write(rows(1), "table:kept.rates", False)
    write_history(rows(1), "kept.old", FIRST)
    with pytest.raises(InputError, match="holds files that no table lists"):
        write(rows(1), "table:kept.mine", True)
    assert sorted(path.name for path in folder.iterdir()) == [
        "mine",
        "old",
        "rates",
        "rates_staging_20240101",
    ]


def test_a_table_comes_back_after_a_kill_between_two_renames(spark, folder):
    live = f"rates_staging_{leftovers.new_tag()}"
    for table in [f"rates_previous_{DEAD}", f"rates_staging_{DEAD}", live, "rates_previous_year"]:
        spark.sql(f"CREATE TABLE kept.{table} (`{table[6:13]}` long) USING parquet")
    with pytest.raises(InputError, match="--overwrite"):
        check_targets([], ["table:kept.rates"], False, spark)
    assert spark.table("kept.rates").columns == ["previou"]
    assert {"rates", live, "rates_previous_year"} == {name for name in listed(spark) if "rates" in name}


def test_a_new_table_that_is_not_committed_is_dropped(spark, folder):
    with tables.stage_table(spark.range(1), "kept.rates", overwrite=False):
        pass
    assert not spark.catalog.tableExists("kept.rates") and not list(folder.iterdir())


def test_a_read_only_schema_is_refused_before_any_work(spark, folder, monkeypatch):
    def read_only(*arguments, **keywords):  # a folder's mode does not stop root, as whom tests may run
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "mkdir", read_only)
    for targets, kept in [(["table:kept.rates"], None), ([], "table:kept.history")]:
        with pytest.raises(InputError, match=r"not a writable folder \(Read-only"):
            check_targets([], targets, False, spark, kept)


def test_a_new_table_takes_no_default_from_the_input(spark, folder):
    spark.sql("CREATE TABLE kept.ads (ad string DEFAULT 'none' COMMENT 'The ad') USING parquet")
    assert "CURRENT_DEFAULT" in spark.table("kept.ads").schema["ad"].metadata
    tables.create(spark.table("kept.ads"), "kept.rates")
    assert spark.table("kept.rates").schema["ad"].metadata == {"comment": "The ad"}


VARIABLE = "${env:HOME}"


@pytest.mark.parametrize("expands", ["true", "false"])
def test_what_spark_takes_for_a_variable_stays_text(spark, folder, opened, texts, expands):
    frame = spark.createDataFrame([(VARIABLE, "b"), ("other", "b")], [f"a{VARIABLE}", "${b}"])
    spark.conf.set("spark.sql.variable.substitute", expands)
    try:
        kept = opened(frame, where=f"`a{VARIABLE}` = '{VARIABLE}'")
        write_history(as_output(frame.drop("${b}")), "kept.history", FIRST)
        write_history(as_output(frame), "kept.history", SECOND)
    finally:
        spark.conf.unset("spark.sql.variable.substitute")
    assert texts(kept) == [(VARIABLE, "b")]
    assert spark.table("kept.history").columns == [f"a{VARIABLE}", "run_id", "${b}", "run_date"]
    for use in (opened, lambda name: check_targets([], [name], True, spark)):
        with pytest.raises(InputError, match="for a variable"):
            use(f"table:kept.`{VARIABLE}`")


def test_of_two_jobs_that_create_a_table_only_the_first_succeeds(spark, folder):
    with (
        tables.stage_table(spark.range(1), "kept.rates", overwrite=False) as first,
        tables.stage_table(spark.range(2), "kept.rates", overwrite=False) as second,
    ):
        first()
        with pytest.raises(TargetTakenError):
            second()
    with pytest.raises(TargetTakenError), tables.stage_table(spark.range(3), "kept.rates", overwrite=False):
        pass
    assert spark.table("kept.rates").count() == 1 and [path.name for path in folder.iterdir()] == ["rates"]


@pytest.mark.parametrize("is_external", [False, True])
def test_a_replaced_table_stays_private(spark, folder, rows, is_external):
    place = folder / ("elsewhere" if is_external else "rates")
    spark.range(1).write.saveAsTable("kept.rates", **{"path": str(place)} if is_external else {})
    place.chmod(0o700)
    write(rows(2), "table:kept.rates", True)
    assert spark.table("kept.rates").count() == 2 and place.stat().st_mode & 0o777 == 0o700
