"""Every command, on an input that has other rows each time it is read."""

import json
from contextvars import copy_context
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import functions as F

import binshrink_spark as bs
from binshrink_spark.cli import job
from binshrink_spark.io.progress import on_progress
from tests.deployment.every_command import RUNS, words, write_inputs
from tests.deployment.limits import refuse_caching

pytestmark = pytest.mark.deployment

MOST_ROWS = "hash(reflect('java.util.UUID', 'randomUUID')) % 5 != 0"


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("views"))
        write_inputs(folder)
        job([*words("estimate"), "--no-tracking", "--method", "linear"])  # for the model
        yield folder


@pytest.mark.parametrize("name", RUNS)
def test_without_a_cache_a_view_is_scanned_twice_at_most_and_all_results_agree(
    spark, folder, name, monkeypatch
):
    given, scans = words(name), {}
    for place, word in enumerate(given):
        if word.endswith((".parquet", ".csv")):
            view = Path(word).stem
            scans[view] = spark.sparkContext.accumulator(0)

            def counted(batches, count=scans[view]):
                count.add(1)
                yield from batches

            rows = spark.read.parquet(str(folder / f"{view}.parquet")).coalesce(1)
            rows.mapInArrow(counted, rows.schema).where(MOST_ROWS).createOrReplaceTempView(view)
            given[place] = f"table:{view}"
    refuse_caching(monkeypatch)
    job([*given, "--no-tracking", "--overwrite", "--history", f"table:history_{name}"])

    assert all(count.value in (1, 2) for count in scans.values()), scans
    output, summary = pd.read_parquet(f"{name}.out"), json.loads(Path(f"{name}.json").read_text())
    history = spark.table(f"history_{name}")
    assert history.count() == len(output)
    if name not in ("validate", "fuse"):
        assert len(output) == summary.get("rows", summary.get("units", summary.get("strata")))
        assert history.agg(F.sum("estimate")).first()[0] == pytest.approx(output["estimate"].sum())
    if name in ("estimate", "keyless"):
        assert (output["estimate"] * output["views"]).sum() == pytest.approx(output["clicks"].sum())
    spark.sql(f"DROP TABLE history_{name}")
    assert not list(folder.glob(".binshrink*")) and spark.sql("SHOW TABLES LIKE 'binshrink*'").isEmpty()


def test_a_keyless_job_whose_table_is_rewritten_loses_no_row(spark, folder, monkeypatch):
    ads = spark.read.parquet(str(folder / "ads.parquet"))
    ads.repartition(3).write.saveAsTable("rewritten")

    def rewrite(stage):
        if stage not in ("Checking the input", "Writing the results"):
            ads.repartition(2).write.insertInto("rewritten", overwrite=True)

    context = copy_context()
    context.run(on_progress.set, rewrite)
    options = {"successes": "clicks", "trials": "views", "method": "linear", "replicates": 10}
    call = partial(context.run, bs.estimate, "table:rewritten", **options, output="rows", overwrite=True)
    with monkeypatch.context() as patch:
        refuse_caching(patch)
        result = call()
    assert result.summary.units == result.estimates.count() == 400
    # Spark fills a cache anew when its own session writes to the table.
    with pytest.raises(bs.InputError, match="changed while the job ran"):
        call()
    assert len(pd.read_parquet("rows")) == 400
    spark.sql("DROP TABLE rewritten")
