"""Which engine a job gets, and what is refused."""

import gzip

import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.base.errors import InputError, SetupError
from binshrink_spark.engine import choice
from binshrink_spark.engine.choice import choose_engine
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import sessions
from binshrink_spark.io.places.files import find_files
from binshrink_spark.io.reading import sizes

FRAME = pd.DataFrame({"ad": [f"ad {row:05}" for row in range(5000)], "clicks": range(10_000, 15_000)})


class SparkFrame:
    def inputFiles(self): ...


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sessions, "active_session", lambda: None)
    FRAME.to_csv("ads.csv", index=False)
    FRAME.to_parquet("ads.parquet")
    (tmp_path / "delta" / "_delta_log").mkdir(parents=True)


def chosen(data, asked="auto", places=(), where=None, command_line=True):
    return choose_engine(asked, [data], ReadOptions(where=where), places, command_line=command_line)


@pytest.mark.parametrize("data", [FRAME, "ads.csv", "ads.parquet", "*.csv", "absent.csv"])
def test_local_inputs_stay_in_memory_unless_spark_is_asked_for(data):
    assert chosen(data, places=["out.csv", "out", ""]) == ("memory", None)
    assert chosen(data, where="clicks > 1") == ("memory", None)
    assert chosen(data, "spark") == ("spark", None)


def test_a_path_in_python_promises_a_spark_frame():
    assert chosen("ads.csv", command_line=False).name == "spark"
    assert chosen("ads.csv", "memory", command_line=False).name == "memory"
    assert chosen(FRAME, command_line=False).name == "memory"


@pytest.mark.parametrize(
    ("second", "name"),
    [("ads.csv", "memory"), ("table:ads", "spark"), (FRAME, "memory")],
)
def test_a_second_input_counts_but_promises_no_kind_of_frame(second, name):
    assert choose_engine("auto", [FRAME, second], ReadOptions()).name == name


@pytest.mark.parametrize(
    ("data", "more", "cause", "is_explained"),
    [
        (SparkFrame(), {}, "a Spark DataFrame", False),
        ("table:ads", {}, "is a table", False),
        ("s3://key:secret@bucket/ads", {}, r"s3://\*\*\*@bucket/ads is not on this machine", False),
        ("delta", {}, "Delta table", False),
        (FRAME, {"places": ["table:rates"]}, "writes to table:rates", True),
        (FRAME, {"places": ["s3://bucket/rates"]}, "writes to s3://bucket/rates", True),
    ],
)
def test_what_only_spark_can_do(data, more, cause, is_explained, monkeypatch):
    name, reason = chosen(data, **more)
    assert name == "spark" and (cause in reason if is_explained else reason is None)
    with pytest.raises(InputError, match=f"{cause}.*--engine spark"):
        chosen(data, "memory", **more)
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    with pytest.raises(SetupError, match=f"{cause}.*pip install"):
        chosen(data, **more)


def test_a_job_on_a_cluster_leaves_its_paths_to_spark(monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    assert chosen("ads.csv").name == chosen(FRAME, places=["out"]).name == "spark"
    assert chosen(FRAME).name == chosen("ads.csv", "memory").name == "memory"


@pytest.mark.parametrize("data", [FRAME, "ads.csv", "ads.parquet"])
def test_an_input_that_does_not_fit_is_refused_where_spark_is_no_way_out(data, monkeypatch):
    monkeypatch.setattr(sizes, "available_memory", lambda: 10**6)
    with pytest.raises(InputError, match=r"too large.*about 5,000 rows.*--engine spark"):
        bs.estimate(data, successes="clicks", engine="memory")
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="too large"):
        bs.estimate(FRAME, successes="clicks")


def test_a_compressed_file_counts_as_what_it_unpacks_to(tmp_path):
    text = "ad,clicks\n" + "a,1\n" * 10**6
    (tmp_path / "ads.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert sizes.size_of_files(find_files("ads.csv.gz", None), ReadOptions())[:2] == pytest.approx(
        (10**6, len(text)), rel=0.01
    )


def test_the_time_zone_is_the_one_that_spark_would_have(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    assert sessions.default_zone() == "Asia/Tokyo"
    (tmp_path / "spark-defaults.conf").write_text("spark.sql.session.timeZone  America/Lima\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    assert sessions.default_zone() == "America/Lima"
