"""Large CSV files on both engines. Each fault lies beyond the first rows, which give the layout."""

import gzip

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark import InputError
from binshrink_spark.engine.arrow import streamed
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.io.exports import findings, streamed_csv
from binshrink_spark.io.places import files
from binshrink_spark.io.reading import file_reading, sizes
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.rates.options import EstimateOptions
from tests.io.test_totals import AGES, DAYS, HEAD, segmented
from tests.sources import columns, read

START = HEAD + "".join(f"a{row},1,10\n" for row in range(20))
ADS = "".join(f"ad{i},{i % 2},{10 + i % 3}\n" for i in range(300))
OTHERS = ADS.replace("ad", "other")
COUNTS = {"successes": "clicks", "trials": "views", "unit": "ad"}


@pytest.fixture
def every_file_is_large(monkeypatch):
    """From the call on, no file can be read whole."""

    def start():
        for limit in ("SMALL_BYTES", "MAX_DRIVER_BYTES", "STREAMED_ROWS"):
            monkeypatch.setattr(file_reading, limit, 0)
        monkeypatch.setattr(sizes.InputSize, "fits", False)
        monkeypatch.setattr(files, "HEAD_BYTES", 100)
        monkeypatch.setattr(streamed_csv, "BLOCK_BYTES", 170)

    return start


@pytest.fixture
def large(on_each_engine, every_file_is_large):
    every_file_is_large()
    return on_each_engine


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("\ufeff" + START + '007,3.50,"1,200"\n', ("007", "3.50", "1,200")),
        ("\ufeff" + START + 'x,1,"two\r\nli,n,es ""x"", \\"\n', ("x", "1", 'two\r\nli,n,es "x", \\')),
        ((START + "€é,1,\n").encode("cp1252"), ("€é", "1", None)),
        (
            "Report\n\n" + START.replace(",", "\t") + '\t\t\n \'=x \t\t" 5"\nSource: the ad server\n',
            ("=x", None, " 5"),
        ),
    ],
    ids=["spellings", "quoted newline", "code page", "title and footnote"],
)
def test_what_the_parsers_defaults_get_wrong_is_read(large, texts, saved, content, last):
    source = large(saved(content))
    assert source.names == ["ad", "clicks", "views"]
    assert texts(source) == [*((f"a{row}", "1", "10") for row in range(20)), last]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (START + "x,1,200,5\n", "x,1,200,5"),
        (START + "x,1\n", "other than 3 cells"),
        (START + 'x,1,"5\ny,2,6\n', "never closes|Line 22 .* does not close"),
        (START.encode() + b"\x81,1,2\n", "not utf-8"),
    ],
    ids=["long row", "short row", "open quote", "unknown encoding"],
)
def test_faults_deep_in_a_file_are_refused(large, saved, content, message):
    with pytest.raises(InputError, match=message):
        large(saved(content))


def test_a_late_spelling_is_noticed(large, saved):
    source = large(saved(START + 'x,1,"1,200"\n'))
    assert columns(source, source.count("views").value)[0][-1] == 1200


def test_files_in_another_column_order_are_never_read_by_position(large, texts, saved, tmp_path, monkeypatch):
    saved(START, "in/a.csv")
    saved("ad,views,clicks\nx,30,3\n", "in/b.csv")
    with pytest.raises(InputError, match="do not all have the header"):
        large(tmp_path / "in")
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 10**6)
    monkeypatch.setattr(sizes.InputSize, "fits", True)
    assert texts(large(tmp_path / "in"))[-1] == ("x", "3", "30")


def test_rows_are_numbered_through_the_files_as_in_memory(
    spark, opened, saved, tmp_path, every_file_is_large
):
    every_file_is_large()
    saved(START, "in/a.csv")
    saved(START + "".join(f"a{row},1,10\n" for row in range(20, 60)) + "Total,60,600\n", "in/b.csv")
    spark.conf.set("spark.sql.files.maxPartitionBytes", 200)
    try:
        source = numbered(read(tmp_path / "in", EstimateOptions.parse(COUNTS), spark))
        rows = sorted(source.frame.select(POSITION, ad=source.text("ad")).rows())
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert rows == list(enumerate(f"a{row}" for row in [*range(20), *range(60)]))


def test_partition_folders_in_a_store(opened, texts, saved, tmp_path, as_object_store, every_file_is_large):
    every_file_is_large()
    for site in ["007", "7"]:
        saved("ad,clicks\nx,1\n", f"in/site={site}/part.csv")
    assert sorted(texts(opened(tmp_path / "in"))) == [("x", "1", "007"), ("x", "1", "7")]


PARTS = "".join(f"ad{i},young,1,10\nad{i},old,0,5\n" for i in range(150))
AS_IF_SMALL = {
    "total": [HEAD + ADS + 'Итого,150,"3,300"\n'],
    "totals at either end": [
        HEAD + ",150,3300,Grand total\n" + ADS,
        HEAD + OTHERS + "Total: Account,900,40000\n",
    ],
    "segments of a total": [segmented(DAYS, "Razem: ", keywords=5, overall=False)[0]],
    "rows named All": [AGES + PARTS + "".join(f"ad{i},All,1,15\n" for i in range(150))],
    "a doubtful total": [HEAD + ADS + "Total,1,12\n"],
    "a title for each file": ["Report of May,,\n\n" + HEAD + ADS, "Report of June,,\n" + HEAD + OTHERS],
    "joined exports": [f"\ufeff{HEAD}{ADS}\n\ufeff{HEAD}{ADS}"],
    "an encoding for each file": [HEAD + ADS + "é,1,2\n", (HEAD + OTHERS + "è,1,2\n").encode("cp1252")],
    "quoted newlines": [HEAD + "".join(f'"ad\n""{i}"",\r\n\n",1,{i + 1}\r\n' for i in range(200))],
    "stray quotes": [HEAD + ADS + '5" disk,1,2\n' + ADS],
    "padding and guards": [HEAD + ADS + "'=x,1,2\n" + ADS + '"\'+y",1,2\n' + ADS + ' "a, b" ,\u00a01,2 \n'],
    "carriage returns": [(HEAD + ADS).replace("\n", "\r") + "\x1a"],
    "empty rows": [(HEAD + ADS).replace("\n", "\n,,\n\n")],
    "a delimiter ends each row": [(HEAD + ADS).replace("\n", ",\n") + "x,1,2\n"],
    "partition folders": [HEAD + ADS, HEAD, HEAD + "x,1,2"],
    "gzip": [gzip.compress((HEAD + ADS).encode()) + gzip.compress(b"x,,2")],
}


@pytest.mark.parametrize("contents", AS_IF_SMALL.values(), ids=AS_IF_SMALL)
def test_streaming_gives_the_rows_and_notes_of_the_whole_file(contents, saved, tmp_path, every_file_is_large):
    def seen():
        source = read(tmp_path / "in", EstimateOptions.parse(COUNTS))
        shapes = source.shapes("views").rows.keys()
        one_column = [row for batch in source.frame.select("_in1").to_batches() for row in batch.to_pylist()]
        rows = [row for batch in source.frame.to_batches() for row in batch.to_pylist()]
        return source.names, rows, one_column, sorted(source.notes), shapes

    for place, content in enumerate(contents):
        saved(content, f"in/site={place}/part.csv" if len(contents) > 2 else f"in/{place}.csv")
    whole = seen()
    every_file_is_large()
    assert seen() == whole


@pytest.mark.parametrize("gap", ["\n", ",,\n"])
def test_what_follows_an_empty_row_is_noticed_wherever_a_block_ends(gap, saved, texts, every_file_is_large):
    every_file_is_large()
    for shift in range(135, 165, 5):
        table = f"{START}{'x' * shift},1,10\n{gap}"
        source = read(saved(table + "Made by the ad server,,\n"), EstimateOptions.parse(COUNTS))
        assert len(texts(source)) == 21 and "footnotes" in source.notes[0]
        with pytest.raises(sizes.OutgrownMemoryError, match="another table: 'site,cost,views'"):
            read(saved(table + "site,cost,views\na,5,7\n"), EstimateOptions.parse(COUNTS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + ADS + "1.2E+17,1,1\n" * 2, "look rounded"),
        (HEAD + ADS + "".join(f"12345678901234{i}000,1,1\n" for i in (1, 1, 2)) + ADS, "look rounded"),
        ((HEAD + ADS).encode("utf-16"), "is in utf-16"),
        ((HEAD + "é,1,2\n" + ADS).encode() + b"\xe9,1,2\n", "Line 303 .* not utf-8"),
        (HEAD + ADS + "x\0,1,2\n", "Line 302 .* NUL"),
        (HEAD + ADS + "x" * 400 + ",1,2\n", "a row of more than"),
        (gzip.compress((HEAD + ADS * 9).encode())[:-9], "cut short"),
    ],
    ids=["exponents", "zeros", "utf-16", "two encodings", "nul", "long row", "damaged"],
)
def test_a_file_that_cannot_be_streamed_names_the_cause(content, message, saved, every_file_is_large):
    every_file_is_large()
    with pytest.raises(InputError, match=message):
        read(saved(content), EstimateOptions.parse(COUNTS))


def test_such_a_file_is_read_whole_if_it_fits(saved, texts, every_file_is_large, monkeypatch):
    every_file_is_large()
    path = saved(START.encode("utf-16"))
    with pytest.raises(sizes.OutgrownMemoryError):
        read(path, EstimateOptions.parse(COUNTS))
    monkeypatch.setattr(sizes.InputSize, "fits", True)
    assert len(texts(read(path, EstimateOptions.parse(COUNTS)))) == 20


def test_the_driver_gets_no_rows_of_a_tidy_file(saved, every_file_is_large, monkeypatch):
    every_file_is_large()
    monkeypatch.setattr(findings, "MAX_MARKED_ROWS", 50)
    held, inspection = [], streamed_csv.Inspection

    def counting(files, layout, search, sums, *others):
        found = (getattr(total, "data", total) for total in sums.values())
        held.extend(len(each.table) for each in found if isinstance(each, findings.Found))
        return inspection(files, layout, search, sums, *others)

    monkeypatch.setattr(streamed_csv, "Inspection", counting)
    read(saved(AGES + PARTS.replace("old", "")), EstimateOptions.parse(COUNTS))
    assert held and not any(held)


def test_a_job_holds_only_sums_and_reads_the_text_twice(tmp_path, every_file_is_large, monkeypatch):
    random = np.random.default_rng(0)
    ad = random.integers(60, size=1500)
    events = pd.DataFrame({"ad": ad, "site": np.array(["a", "b", None])[ad % 3], "bid": ad % 7 / 2})
    events.assign(clicked=random.binomial(1, 0.05 + ad / 200)).to_csv(tmp_path / "in.csv", index=False)
    options = {"successes": "clicked", "unit": "ad", "covariates": ["site", "bid"], "engine": "memory"}
    whole = bs.estimate(tmp_path / "in.csv", **options)
    every_file_is_large()
    scans, blocks = [], streamed_csv._blocks

    def counted(file):
        yield from blocks(file)
        scans.append(file)

    monkeypatch.setattr(streamed_csv, "_blocks", counted)
    monkeypatch.setattr(streamed_csv, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(
        streamed.StreamedFrame, "table", property(lambda _: pytest.fail("All rows were held."))
    )
    found = bs.estimate(tmp_path / "in.csv", **options)
    pd.testing.assert_frame_equal(found.estimates, whole.estimates, rtol=1e-6)
    assert found.summary.warnings == whole.summary.warnings and len(scans) == 2


def test_a_folder_of_totals_is_not_streamed_as_data(saved, tmp_path, every_file_is_large):
    every_file_is_large()
    for age in ("All", "old"):
        saved(START, f"in/age={age}/part.csv")
    with pytest.raises(sizes.OutgrownMemoryError, match="may hold the totals"):
        read(tmp_path / "in", EstimateOptions.parse(COUNTS))
