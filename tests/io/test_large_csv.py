"""The executors' reader. Each fault lies beyond the rows that the driver looks at."""

import pytest

from binshrink_spark import InputError
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.io.places import files
from binshrink_spark.io.reading import file_reading
from binshrink_spark.io.reading.numbering import POSITION
from tests.sources import columns

START = "ad,clicks,views\n" + "".join(f"a{row},1,10\n" for row in range(20))


@pytest.fixture(autouse=True)
def every_file_is_large(monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 0)
    monkeypatch.setattr(files, "HEAD_BYTES", 100)


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("\ufeff" + START + '007,3.0,"1,200"\n', ("007", "3.0", "1,200")),
        ("\ufeff" + START + 'x,1,"two\r\nli,n,es ""x"", \\"\n', ("x", "1", 'two\r\nli,n,es "x", \\')),
        ((START + "€é,1,\n").encode("cp1252"), ("€é", "1", None)),
        (
            "Report\n\n" + START.replace(",", "\t") + '\t\t\n \'=x \t\t" 5"\nSource: the ad server\n',
            ("=x", None, " 5"),
        ),
    ],
    ids=["spellings", "quoted newline", "code page", "title and footnote"],
)
def test_executors_read_what_sparks_defaults_get_wrong(opened, texts, saved, content, last):
    source = opened(saved(content))
    assert source.names == ["ad", "clicks", "views"]
    assert texts(source) == [*((f"a{row}", "1", "10") for row in range(20)), last]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (START + "x,1,200,5\n", "x,1,200,5"),
        (START + "x,1\n", "other than 3 cells"),
        (START + 'x,1,"5\ny,2,6\n', "never closes"),
        (START.encode() + b"\x81,1,2\n", "not utf-8"),
    ],
    ids=["long row", "short row", "open quote", "unknown encoding"],
)
def test_faults_deep_in_a_file_are_refused(opened, saved, content, message):
    with pytest.raises(InputError, match=message):
        opened(saved(content))


def test_a_late_spelling_is_noticed(opened, saved):
    source = opened(saved(START + 'x,1,"1,200"\n'))
    assert columns(source, source.count("views").value)[0][-1] == 1200


def test_files_in_another_column_order_are_never_read_by_position(
    opened, texts, saved, tmp_path, monkeypatch
):
    saved(START, "in/a.csv")
    saved("ad,views,clicks\nx,30,3\n", "in/b.csv")
    with pytest.raises(InputError, match="do not all have the header"):
        opened(tmp_path / "in")
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 10**6)
    assert texts(opened(tmp_path / "in"))[-1] == ("x", "3", "30")


def test_rows_are_numbered_through_the_files_as_in_memory(spark, opened, saved, tmp_path):
    saved(START, "in/a.csv")
    saved(START + "".join(f"a{row},1,10\n" for row in range(20, 60)), "in/b.csv")
    spark.conf.set("spark.sql.files.maxPartitionBytes", 200)
    try:
        source = numbered(opened(tmp_path / "in"))
        rows = sorted(source.frame.select(POSITION, ad=source.text("ad")).rows())
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert rows == list(enumerate(f"a{row}" for row in [*range(20), *range(60)]))


def test_partition_folders_in_a_store(opened, texts, saved, tmp_path, as_object_store):
    for site in ["007", "7"]:
        saved("ad,clicks\nx,1\n", f"in/site={site}/part.csv")
    assert sorted(texts(opened(tmp_path / "in"))) == [("x", "1", "007"), ("x", "1", "7")]
