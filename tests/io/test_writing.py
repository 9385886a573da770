"""Targets, and writing to them without loss."""

import os
import signal
import subprocess
import sys
import time
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from binshrink_spark import InputError
from binshrink_spark.base.staging import TargetTakenError, WriteError
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing import staged as writing
from binshrink_spark.io.writing.cells import csv_text
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.io.writing.spark_output import SparkOutput, on_spark
from binshrink_spark.io.writing.staged import stage
from binshrink_spark.io.writing.targets import check_targets
from tests.io.writers import write


@pytest.fixture
def numbers(spark):
    return lambda *bounds: SparkOutput(spark.range(*bounds, numPartitions=1), ["clicks, paid (%)"])


@pytest.fixture
def failing(spark):
    return SparkOutput(
        spark.range(3, numPartitions=1).selectExpr("IF(id < 2, id, raise_error('broken')) AS x"),
        ["clicks, paid (%)"],
    )


@pytest.fixture
def table(spark):
    spark.sql("CREATE DATABASE written")
    yield "table:written.rates"
    spark.sql("DROP DATABASE written CASCADE")


def test_csv_is_one_ordered_exact_and_harmless_file(spark, opened, texts, tmp_path):
    keys = ["=1+1", "@a", "-5", "-5+x", "'+x", ' a,"b"\n', "\t=x", None, "é"]
    rates = [-0.1 - 0.2, 1e-300, 1 / 3, None, 2.0, 1e22, 5e-5, 0.0, 1.0]
    rows = list(zip(keys, rates, range(9), strict=True))
    output = SparkOutput(
        spark.createDataFrame(rows[::-1], f"k string, r double, {POSITION} long"), ["=key", "rate"]
    )
    write(output, tmp_path / "out.csv", False)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
    assert (tmp_path / "out.csv").read_text().startswith("'=key,rate\n'=1+1,-0.30000000000000004\n'@a,")
    (tmp_path / "small.csv").write_text(csv_text(output.to_pandas()))
    for name in ["out.csv", "small.csv"]:
        source = opened(tmp_path / name)
        assert source.names == output.names
        assert [(key, rate and float(rate)) for key, rate in texts(source)] == [row[:2] for row in rows]


def test_both_engines_write_the_same_files(spark, tmp_path):
    columns = {
        "key": ["=1+1", ' a,"b"\n', "", None],
        "Key": [2**53 + 1, -1, None, 0],
        "rate": [1.25e-4, 1 / 3, None, 12345678.5],
        "flag": [True, False, None, True],
        "day": [date(2025, 3, 1), None, None, None],
        "moment": [datetime(2025, 3, 1, 5, tzinfo=UTC), None, None, None],
        "money": [Decimal("-1.50"), None, None, None],
    }
    in_memory = MemoryOutput(pa.table(columns), time_zone=spark.conf.get("spark.sql.session.timeZone"))
    for name, output in {"memory": in_memory, "spark": on_spark(in_memory, spark)}.items():
        write(output, tmp_path / f"{name}.csv", False)
        write(output, tmp_path / name, False)
    assert (tmp_path / "memory.csv").read_bytes() == (tmp_path / "spark.csv").read_bytes()
    ours, theirs = (spark.read.parquet(str(tmp_path / name)) for name in ("memory", "spark"))
    assert ours.dtypes == theirs.dtypes and ours.collect() == theirs.collect()
    write(in_memory, tmp_path / "spark", True)
    write(on_spark(in_memory, spark), tmp_path / "memory", True)


@pytest.mark.parametrize("kind", ["csv", "parquet", "table", "store"])
def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_one(
    opened, texts, numbers, failing, tmp_path, request, kind
):
    target = request.getfixturevalue("table") if kind == "table" else str(tmp_path / "new" / f"out.{kind}")
    if kind == "store":
        request.getfixturevalue("as_object_store")
    write(numbers(1), target, False)
    with pytest.raises(InputError, match="--overwrite"):
        write(numbers(2), target, False)
    with pytest.raises(Exception, match="broken"):
        write(failing, target, True)
    assert texts(opened(target)) == [("0",)]
    write(numbers(5, 6), target, True)
    assert texts(opened(target)) == [("5",)]
    assert not list(tmp_path.glob("new/.*"))


KILLED_WRITER = """
import sys
from concurrent.futures import ThreadPoolExecutor
from binshrink_spark.engine.session import session
from binshrink_spark.io.writing.spark_output import SparkOutput
from tests.io.writers import write
stall = "IF(id < 5, '', reflect('java.lang.Thread', 'sleep', 600000L)) AS x"
output = SparkOutput(session().range(9, numPartitions=1).selectExpr(stall), ["x"])
with ThreadPoolExecutor() as threads:
    list(threads.map(lambda target: write(output, target, True), sys.argv[1:]))
"""


@pytest.mark.deployment
def test_a_killed_writer_leaves_the_previous_output_whole(opened, texts, numbers, tmp_path):
    targets = [str(tmp_path / "out" / name) for name in ["a.csv", "b"]]
    for target in targets:
        write(numbers(1), target, False)
    writer = subprocess.Popen(
        [sys.executable, "-c", KILLED_WRITER, *targets], cwd=Path(__file__).parents[2], start_new_session=True
    )
    try:
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("out/.*.unfinished"))) < 2:
            assert writer.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
    finally:
        os.killpg(writer.pid, signal.SIGKILL)
        writer.wait()
    assert [texts(opened(target)) for target in targets] == [[("0",)]] * 2
    write(numbers(2), targets[0], True)
    assert not list(tmp_path.glob("out/.*"))


def test_overlap_is_refused_even_with_overwrite(spark, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part = saved(pd.DataFrame({"a": [1]}).to_parquet(), "in put/part-0.parquet")
    (tmp_path / "link").symlink_to(part.parent)
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "a.parquet").symlink_to(part)
    frame = spark.read.parquet(str(part.parent)).where("a > 0")
    cached = frame.where("a > 1").cache()
    for given, target in [
        ("in put", part.parent.as_uri()),
        ("in put", "link/../in put/"),
        ("in put", "link/summary.json"),
        (part, "link"),
        (part, "."),
        ("links", "in put"),
        ("li*k/*.parquet", "in put"),
        ("in put/*.csv", "in put/next.csv"),
        (frame, "link"),
        (cached, "link"),
        ("s3://key:secret@bucket/a/*", "s3a://bucket/a/b"),
    ]:
        with pytest.raises(InputError, match="overlaps the input"):
            check_targets([given], [target], True, spark)
    cached.unpersist()
    with pytest.raises(InputError, match="its own place"):
        check_targets([], ["out", "out/summary.json"], True, spark)
    check_targets(
        ["in put/*.parquet", "*/*.parquet", pd.DataFrame()], ["in put/out.csv", "in put2"], False, spark
    )


def test_a_table_overlaps_by_name_location_view_and_frame(spark, numbers, table):
    write(numbers(1), table, False)
    spark.sql("CREATE VIEW written.recent AS SELECT * FROM written.rates")
    folder = spark.table("written.rates").inputFiles()[0].rpartition("/")[0]
    for given, target in [
        (table, "table:spark_catalog.Written.`rates`"),
        (table, folder),
        (folder, table),
        ("table:written.recent", table),
        (spark.table("written.rates"), table),
    ]:
        with pytest.raises(InputError, match="overlaps the input"):
            check_targets([given], [target], True, spark)
    check_targets([table], ["table:written.other"], False, spark)
    with pytest.raises(InputError, match="is a view"):
        check_targets([], ["table:written.recent"], True, spark)


def test_unfit_targets_are_refused_before_any_work(spark, saved):
    notes = saved("mine", "work/notes.txt")
    for target, message in [
        (notes.parent, "not an earlier output"),
        (notes / "out.csv", "not a writable folder"),
        ("s3://bucket/out.csv", "single file"),
        ("table:a; DROP TABLE b", "not a table's name"),
        ("table:absent.rates", "no schema"),
    ]:
        with pytest.raises(InputError, match=message):
            write(SparkOutput(spark.range(1), ["x"]), target, True)


def test_of_two_first_writes_to_a_store_neither_loses_its_rows(
    spark, numbers, tmp_path, as_object_store, monkeypatch
):
    target = str(tmp_path / "out")
    with stage(numbers(1), target, spark, False) as first, stage(numbers(2), target, spark, False) as second:
        first()
        with pytest.raises(TargetTakenError):
            second()
        assert spark.read.parquet(target).count() == 1
        monkeypatch.setattr(writing, "_stored_files", lambda *arguments: [])  # both found the folder empty
        with pytest.raises(WriteError, match="at the same time") as caught:
            second()
    assert spark.read.parquet(str(caught.value).rpartition(" ")[2]).count() == 2
