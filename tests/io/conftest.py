import pytest

from binshrink_spark.base.expressions import lit
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import locations
from tests.sources import read


@pytest.fixture
def opened(spark):
    return lambda given, **options: read(given, ReadOptions.parse(options), spark)


@pytest.fixture
def in_memory():
    """Spark gets small text files and pandas frames from this same reader."""
    return lambda given, **options: read(given, ReadOptions.parse(options))


@pytest.fixture
def on_each_engine(engine, request):
    return request.getfixturevalue("opened" if engine == "spark" else "in_memory")


@pytest.fixture
def texts():
    """A source's rows as canonical text."""
    return lambda source: source.examples([*map(source.text, source.names)], lit(True), 10**6, False)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=["true", "false"], ids=["ansi", "legacy"])
def either_ansi_mode(spark, request):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    yield
    spark.conf.set("spark.sql.ansi.enabled", before)


@pytest.fixture
def as_object_store(monkeypatch):
    """Hide the disk from Python, so that paths are reached as a store's are: through Spark alone."""
    monkeypatch.setattr(locations, "local_path", lambda location: None)
