import os
from importlib.util import find_spec
from pathlib import Path

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MPLBACKEND"] = "Agg"
# Small problems only lose by more threads, most of all beside Spark or a second test process.
os.environ.setdefault("OMP_NUM_THREADS", "1")

DATA = Path(os.environ.get("BINSHRINK_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
INPUTS = DATA.parent / "inputs"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from binshrink_spark.engine import session

    session.LOCAL_SETTINGS["spark.sql.shuffle.partitions"] = "2"
    session.LOCAL_SETTINGS["spark.sql.warehouse.dir"] = str(tmp_path_factory.mktemp("warehouse"))
    # On tiny tables the optimising compiler takes more time than it saves.
    session.JAVA_OPTIONS += " -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
    started = session.session()
    _refuse_empty_columns(type(started.range(0)))
    return started


def _refuse_empty_columns(frame_type):
    """As Spark Connect does, so that every test on Spark looks for that fault."""

    def with_columns(frame, columns, real=frame_type.withColumns):
        assert columns, "Spark Connect refuses withColumns({})"
        return real(frame, columns)

    frame_type.withColumns = with_columns


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public data sets are not in BINSHRINK_DATA or ../shared/data; see docs/data.md")
    return DATA


@pytest.fixture(scope="session")
def inputs():
    """Small files that are shaped like real exports."""
    if not INPUTS.is_dir():
        pytest.skip("the sample exports are not in the folder `inputs` beside the public data sets")
    return INPUTS


@pytest.fixture(params=["memory", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    """The name of each engine in turn."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(autouse=True)
def no_spark_by_accident(request, monkeypatch):
    """Otherwise a test that was meant for the memory engine could pass on Spark, and slowly."""

    def refuse(**_):
        pytest.fail("This test starts Spark, so it must take the `spark` fixture.")

    may_start = any(request.node.get_closest_marker(name) for name in ("spark", "deployment"))
    if not may_start and find_spec("pyspark"):
        monkeypatch.setattr("binshrink_spark.engine.session.session", refuse)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker("spark")
        group = "spark" if item.get_closest_marker("spark") else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
