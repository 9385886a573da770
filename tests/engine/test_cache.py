import time

import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.engine.spark import cache as caching
from binshrink_spark.engine.spark.cache import job_cache
from binshrink_spark.engine.spark.scratch import PREFIX, Folder, Schema, new_name
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import locations
from binshrink_spark.io.writing.spark_output import SparkOutput
from tests.deployment.limits import refuse_caching
from tests.sources import read

ANEW = "reflect('java.util.UUID', 'randomUUID') AS x"
KILLED = f"{PREFIX}0000abcd_1_0_12345678"


@pytest.fixture
def folder(spark, tmp_path):
    return Folder(f"file:{tmp_path}", spark)


def test_a_job_releases_what_it_kept_and_not_what_the_caller_did(spark):
    mine = spark.range(123).cache()
    with job_cache() as cache:
        kept = cache.keep(spark.range(123))
        assert kept.storageLevel.useDisk
    assert not kept.storageLevel.useDisk and mine.storageLevel.useMemory
    mine.unpersist()


@pytest.mark.parametrize("kind", ["folder", "store", "schema"])
def test_scratch_stands_in_and_only_a_live_runs_copies_stay(spark, folder, kind, tmp_path, monkeypatch):
    refuse_caching(monkeypatch)
    scratch = {"folder": folder, "store": Folder(str(tmp_path), spark), "schema": Schema("", spark)}[kind]
    if kind == "store":
        monkeypatch.setattr(locations, "local_path", lambda location: None)
    for name in (KILLED, live := new_name()):
        scratch.write(spark.range(1, numPartitions=1), name)
    with pytest.raises(ZeroDivisionError), job_cache(scratch) as cache:
        kept = cache.keep(spark.range(3, numPartitions=1).selectExpr(ANEW))
        assert kept.collect() == kept.collect()
        raise ZeroDivisionError
    assert scratch.names() == [live]
    scratch.remove(live)


def test_a_long_job_shows_that_it_lives(spark, folder, monkeypatch):
    refuse_caching(monkeypatch)
    monkeypatch.setattr(caching, "RENEW_SECONDS", 0.05)
    with job_cache(folder) as cache:
        cache.keep(spark.range(1))
        while len(cache.copies) < 2:
            time.sleep(0.01)
    assert folder.names() == []


def test_scratch_that_cannot_be_written_fails_a_job_only_if_it_was_given(spark, tmp_path, monkeypatch):
    refuse_caching(monkeypatch)
    (tmp_path / "file").touch()
    frame, scratch = spark.range(1), Folder(f"file:{tmp_path}/file", spark)
    with job_cache(scratch) as cache:
        assert cache.keep(frame) is frame and "Not a directory" in cache.obstacles[0]
    with pytest.raises(InputError, match="--scratch"), job_cache(scratch, was_given=True) as cache:
        cache.keep(frame)


def test_positions_follow_the_files_under_any_splitting(spark, tmp_path):
    for part in range(3):
        rows = pd.DataFrame({"x": range(4 * part, 4 * part + 4)})
        rows.to_parquet(tmp_path / f"{part}.parquet", row_group_size=2)
    source = numbered(read(tmp_path, ReadOptions(where="x != 5"), spark))
    assert list(SparkOutput(source.frame.data.repartition(3), ["x"]).to_pandas()["x"]) == [
        0,
        1,
        2,
        3,
        4,
        *range(6, 12),
    ]


def test_rows_without_an_order_are_copied_or_refused(spark, folder, monkeypatch):
    rows = spark.range(50, numPartitions=2).selectExpr(ANEW)
    for scratch in (None, folder):
        with job_cache(scratch) as cache:
            copy, _ = cache.numbered(rows, False, False)
            assert sorted(copy.collect()) == sorted(copy.collect())
        refuse_caching(monkeypatch)
    with pytest.raises(InputError, match=r"--unit.*--scratch"), job_cache() as cache:
        cache.numbered(rows, False, False)
