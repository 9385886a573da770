"""One version of the input, with a command that sums its clicks and then copies its rows."""

from contextlib import ExitStack
from contextvars import copy_context
from pathlib import Path

import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.base.summary import Summary
from binshrink_spark.engine.output import output_of
from binshrink_spark.io.places import locations
from binshrink_spark.runs.job import after_caller, run_job
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome
from binshrink_spark.runs.review import Review
from tests.deployment.limits import refuse_caching
from tests.sources import read

# Other clicks each time it is read.
DRIFTING = "SELECT abs(hash(reflect('java.util.UUID', 'randomUUID'))) AS clicks FROM range(0, 3, 1, 1)"


def copy(data, *, holds=True, meanwhile=lambda: None, **given):
    """Returns the result, and the clicks that its summary would report."""
    options, seen = JobOptions.parse(given), {}

    def compute(job):
        source = job.read(data, options)
        rows = source.frame.keep() if holds else source.frame
        seen["clicks"] = sum(rows.select(clicks=source.column("clicks")).collect()["clicks"].to_pylist())
        meanwhile()
        output, _ = output_of(rows, [("clicks", source.column("clicks"))], ["clicks"], {})
        return Outcome(output, Summary(), lambda summary: Review("", [], {}), [source], 3, totals=seen)

    return run_job("copy", options, [data], compute), seen["clicks"]


def clicks(frame):
    return sum(row[0] for row in frame.collect())


@pytest.fixture(autouse=True)
def schema(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spark.sql("CREATE SCHEMA held")
    spark.sql(f"CREATE OR REPLACE TEMPORARY VIEW drifting AS {DRIFTING}")
    yield
    spark.sql("DROP SCHEMA held CASCADE")
    spark.catalog.dropTempView("drifting")


def tables(spark):
    return {row.tableName for row in spark.sql("SHOW TABLES IN held").collect() if not row.isTemporary}


@pytest.mark.parametrize("target", ["out.csv", "out", "store", "table:held.out"])
def test_a_result_that_differs_from_its_summary_replaces_nothing(spark, target, tmp_path, monkeypatch):
    if target == "store":
        target = str(tmp_path / target)
        monkeypatch.setattr(locations, "local_path", lambda location: None)
    copy(pd.DataFrame({"clicks": [1, 2, 3]}), output=target)
    history = {"history": "table:held.history"} if "table" in target else {}
    with pytest.raises(InputError, match=r"changed while the job ran: the summary has [\d,]+ clicks, and"):
        copy("table:drifting", holds=False, output=target, overwrite=True, **history)
    assert sorted(int(row[0]) for row in read(target, JobOptions(), spark).frame.rows()) == [1, 2, 3]
    assert tables(spark) <= {"out"} and not list(Path().glob(".*"))


def test_files_that_are_replaced_fail_the_job_in_words():
    pd.DataFrame({"clicks": [1, 2, 3]}).to_parquet("in.parquet")
    with pytest.raises(InputError, match="some of its files were replaced"):
        copy("in.parquet", holds=False, meanwhile=Path("in.parquet").unlink, output="out")
    assert list(Path().iterdir()) == []


def test_a_pinned_version_that_has_expired_fails_the_job_in_words():
    def expire():  # as Delta's SnapshotManagement words it
        raise RuntimeError(
            "[DELTA_UNSUPPORTED_TIME_TRAVEL_BEYOND_DELETED_FILE_RETENTION_DURATION] Cannot ..."
        )

    with pytest.raises(InputError, match=r"Delta no longer serves.* Run the job again"):
        copy("table:drifting", meanwhile=expire)


@pytest.mark.parametrize(
    "given", [{"output": "out"}, {"history": "table:held.out"}], ids=lambda given: next(iter(given))
)
def test_without_a_cache_all_results_agree_and_scratch_is_removed(spark, given, monkeypatch):
    refuse_caching(monkeypatch)
    result, expected = copy("table:drifting", **given)
    assert result.estimates.columns == ["clicks"] and clicks(result.estimates) == expected
    assert tables(spark) <= {"out"} and not list(Path().glob(".*")) and not result.summary.warnings


def test_a_result_that_is_not_written_outlives_the_cache():
    result, expected = copy("table:drifting")
    assert clicks(result.estimates) == expected


def test_a_result_that_is_not_written_stays_in_scratch_until_the_caller_is_done(monkeypatch):
    refuse_caching(monkeypatch)
    with ExitStack() as cleanup:
        context = copy_context()
        context.run(after_caller.set, cleanup.callback)
        result, expected = context.run(copy, "table:drifting", scratch="scratch")
        assert clicks(result.estimates) == expected and len(list(Path("scratch").iterdir())) == 1
    assert list(Path("scratch").iterdir()) == []


def test_with_nowhere_to_write_the_job_warns_unless_its_rows_cannot_change(monkeypatch):
    refuse_caching(monkeypatch)
    (warning,) = copy("table:drifting")[0].summary.warnings
    assert "--scratch" in warning
    assert copy(pd.DataFrame({"clicks": [1, 2, 3]}))[0].summary.warnings == ()
