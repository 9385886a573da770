"""Paths on Databricks, where the driver's file system and Spark's differ."""

from pathlib import Path

import pytest

from binshrink_spark import InputError
from binshrink_spark.io.places.locations import spark_path, spark_paths
from binshrink_spark.io.writing.targets import driver_path, spark_uri

SESSION = object()  # these rules ask it nothing; None would mean the memory engine


@pytest.fixture(autouse=True)
def on_databricks(monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("/dbfs/ads/in", "dbfs:/ads/in"),
        ("/Workspace/Users/me/in", "file:/Workspace/Users/me/in"),
        ("/Volumes/main/ads/files/in", "/Volumes/main/ads/files/in"),
    ],
)
def test_spark_is_given_the_same_place_whether_or_not_the_driver_sees_it(given, expected):
    assert spark_paths(given) == [spark_path(Path(given))] == [expected]


@pytest.mark.parametrize("folder", ["/Volumes/main/ads/files", "/dbfs/ads"])
def test_a_mounted_folder_is_left_to_spark_and_a_single_file_to_the_driver(folder):
    assert driver_path(f"{folder}/out", SESSION) is None
    assert spark_uri(f"{folder}/out", SESSION) == f"{folder.replace('/dbfs', 'dbfs:')}/out"
    assert driver_path(f"{folder}/out.csv", SESSION) == Path(folder, "out.csv")


def test_executors_are_not_sent_to_write_among_the_workspaces_files():
    with pytest.raises(InputError, match="/Volumes"):
        driver_path("/Workspace/Users/me/out", SESSION)
    assert driver_path("/Workspace/Users/me/out.csv", SESSION)
