"""Folders in which not every file is data: transactional tables, and the remains of failed writes."""

import json
import os
import time

import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.places import files, locations
from binshrink_spark.io.writing.targets import check_targets


def parquet(ad):
    return pd.DataFrame({"ad": [ad]}).to_parquet()


@pytest.fixture
def lake(saved, tmp_path):
    saved("{}", "lake/ads/_delta_log/00000000000000000000.json")
    for name in ["ads/day=1/part-0.parquet", "ads/day=1/part-1.parquet", "plain/day=1/part-0.parquet"]:
        saved(parquet("a"), f"lake/{name}")
    return tmp_path / "lake"


def check_refusals(read, lake, spark=None):
    named = rf"Delta table at {lake}/ads\b.*--where"
    for inside in ["ads/day=1", "ads/day=1/part-0.parquet", "*/*/*.parquet", ""]:
        with pytest.raises(InputError, match=named):
            read(f"{lake}/{inside}")
    for inside in ["ads", "ads/day=1"]:
        with pytest.raises(InputError, match=named):
            check_targets([], [f"{lake}/{inside}"], True, spark)
    assert read(f"{lake}/plain").names == ["ad", "day"]
    check_targets([], [f"{lake}/plain/day=1"], True, spark)


def test_no_part_of_a_delta_table_is_read_or_written_as_plain_files(in_memory, lake, tmp_path):
    check_refusals(in_memory, lake)
    (tmp_path / "link").symlink_to(lake / "ads/day=1")
    (tmp_path / "link.parquet").symlink_to(lake / "ads/day=1/part-0.parquet")
    for link in ["link", "link.parquet"]:
        with pytest.raises(InputError, match="Delta table"):
            in_memory(tmp_path / link)
    with pytest.raises(InputError, match="Delta table"):
        check_targets([], [tmp_path / "link/rates.csv"], True, None)


def test_nor_is_one_in_a_store(spark, opened, lake, as_object_store):
    check_refusals(opened, lake, spark)


@pytest.mark.parametrize(
    ("kind", "log"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")]
)
def test_nor_are_tables_of_other_formats(in_memory, saved, kind, log):
    saved("{}", f"ads/{log}")
    with pytest.raises(InputError, match=f"{kind} table at .*table:NAME"):
        in_memory(saved(parquet("a"), "ads/data/0.parquet").parent)


def part(write, task=0):
    return f"part-0000{task}-tid-{write}-5c1f-{task}-1-c000.snappy.parquet"


@pytest.mark.parametrize("folder", ["in", "in/day=1"])
def test_only_what_databricks_committed_is_data(on_each_engine, texts, saved, tmp_path, folder):
    for name, ad in {
        part(1): "older than its markers",
        part(2): "replaced",
        part(3): "committed",
        part(3, 1): "of a failed task",
        part(4): "of a failed job",
        part(5): "still committing",
        part(6): "new, and in no marker",
        "by-hand.parquet": "added by hand",
    }.items():
        saved(parquet(ad), f"{folder}/{name}")
    os.utime(tmp_path / folder / part(1), (0, time.time() - 3 * 86_400))
    for write in range(2, 6):
        saved("", f"{folder}/_started_{write}")
    saved(json.dumps({"added": [part(2)], "removed": []}), f"{folder}/_committed_2")
    saved(json.dumps({"added": [part(3)], "removed": [part(2)]}), f"{folder}/_committed_3")
    saved("", f"{folder}/_committed_5")
    for given in ["in", f"{folder}/*.parquet"]:
        source = on_each_engine(tmp_path / given)
        assert {row[0] for row in texts(source)} == {"older than its markers", "committed", "added by hand"}
        assert source.notes[0].startswith("5 files were left out")


def test_a_folder_without_a_readable_commit_is_refused(in_memory, saved):
    saved(parquet("a"), f"in/{part(1)}")
    folder = saved("", "in/_started_1").parent
    with pytest.raises(InputError, match="no file of a committed write"):
        in_memory(folder)
    saved('{"added": ["part', "in/_committed_1")
    with pytest.raises(InputError, match="_committed_1 is damaged"):
        in_memory(folder)


def test_a_glob_in_a_store_gets_only_the_files_that_its_folders_list(spark, saved, tmp_path, monkeypatch):
    """Databricks leaves an uncommitted file out of its folder's listing. Here it is deleted in between."""

    def then_hide(*arguments, real=files._in_store):
        found = real(*arguments)
        failed.unlink()
        return found

    saved(parquet("a"), f"in/{part(1)}")
    failed = saved(parquet("b"), f"in/{part(2)}")
    monkeypatch.setattr(locations, "local_path", lambda location: None)
    monkeypatch.setattr(files, "_in_store", then_hide)
    assert [path.rpartition("/")[2] for path in files.find_files(f"{tmp_path}/in/*", spark).paths] == [
        part(1)
    ]


def test_only_what_a_stream_committed_is_data(in_memory, texts, saved, tmp_path):
    for ad in "abc":
        saved(parquet(ad), f"in/day=1/part-0-{ad}.parquet")
    for batch, ad in [("9.compact", "a"), ("10", "b"), (".11.tmp", "c")]:
        entry = {"path": f"s3://bucket/in/day=1/part-0-{ad}.parquet", "action": "add"}
        saved(f"v1\n{json.dumps(entry)}", f"in/_spark_metadata/{batch}")
    for given in ["in", "in/day=1"]:
        assert [row[0] for row in texts(in_memory(tmp_path / given))] == ["a", "b"]
