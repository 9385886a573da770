"""Inputs of each kind, their column names, `where` and row numbers."""

import gzip
import zipfile
from datetime import date

import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.places.files import find_files
from binshrink_spark.io.reading import file_reading, parquet
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.spark_output import SparkOutput

ROWS = [("007", "1", "10"), ("é", "2", "20")]
FRAME = pd.DataFrame({"ad": ["007", "é"], "clicks": [1, 2], "views": [10.0, 20.0]})


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "json", "xlsx", "csv.gz"])
def test_each_format_gives_the_same_rows(on_each_engine, texts, tmp_path, suffix):
    path = tmp_path / f"input [1].{suffix}"
    {
        "parquet": FRAME.to_parquet,
        "jsonl": lambda to: FRAME.to_json(to, orient="records", lines=True),
        "json": lambda to: FRAME.to_json(to, orient="records", indent=2),
        "xlsx": lambda to: FRAME.to_excel(to, index=False, startrow=2, startcol=1),
        "csv.gz": lambda to: FRAME.astype({"views": int}).to_csv(to, index=False),
    }[suffix](path)
    source = on_each_engine(path)
    assert (source.names, texts(source)) == (list(FRAME), ROWS)


def test_a_sheet_is_guessed_or_chosen(in_memory, texts, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"day": [date(2024, 1, 2)]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Data", index=False)
    assert "'Data'" in in_memory(path).notes[0]
    assert texts(in_memory(path, sheet="notes")) == [("2024-01-02",)]
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        in_memory(path, sheet="Dat")


def test_a_folder_is_read_by_column_name(in_memory, texts, saved, tmp_path):
    saved("ad,clicks\n007,1\n", "in/views=10/a.csv")
    saved(gzip.compress("Clicks;ad\n2;é\n".encode()), "in/views=20/b.csv.gz")
    saved("", "in/_SUCCESS")
    assert texts(in_memory(tmp_path / "in")) == ROWS
    saved("ad,buys\nx,1\n", "in/views=30/c.csv")
    with pytest.raises(InputError, match=r"c\.csv has the columns"):
        in_memory(tmp_path / "in")


def test_what_every_file_has_is_noted_once(in_memory, saved, tmp_path):
    for day in range(5):
        saved("Daily report\nad,clicks,views\na,1,10\n", f"in/{day}.csv")
    [note] = in_memory(tmp_path / "in").notes
    assert "0.csv was left out as a title" in note and "4 more" in note


def test_parquet_folders_lose_no_rows_and_no_zeros(on_each_engine, texts, saved, tmp_path):
    saved(FRAME[:1].to_parquet(), "nested/a.parquet")
    saved(FRAME[1:][["views", "ad", "clicks"]].to_parquet(), "nested/more/b.parquet")
    assert sorted(texts(on_each_engine(tmp_path / "nested"))) == ROWS


def test_folders_names_stay_distinct_and_a_glob_keeps_their_columns(on_each_engine, texts, saved, tmp_path):
    for folder in ["day=1/v=1.1/w=12/x=007", "day=2/v=1.10/w=12d/x=7", "day=3/v=2.0/w=1/x=1"]:
        saved(FRAME[:1][["clicks"]].to_parquet(), f"in/{folder}/a.parquet")
        saved("clicks\n1\n", f"text/{folder}/a.csv")
        saved(FRAME[:1][["clicks"]].to_parquet(), f"trees/{folder[4]}/{folder}/a.parquet")
    for given in ["in/day=[12]", "text/day={1,2}/*/*/*/*.csv", "trees/[12]"]:
        source = on_each_engine(tmp_path / given)
        assert source.names == ["clicks", "day", "v", "w", "x"]
        assert sorted(texts(source)) == [("1", "1", "1.1", "12", "007"), ("1", "2", "1.10", "12d", "7")]


def test_parquet_comes_in_order_in_batches_that_share_their_columns(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 2)
    saved(pd.DataFrame({"n": [1, 2, 3]}).to_parquet(), "in/day=2024-01-31/a.parquet")
    saved(pd.DataFrame({"ad": ["a"], "n": [4.5]}).to_parquet(), "in/day=2024-02-01/a.parquet")
    batches = list(parquet.ParquetFiles(find_files(str(tmp_path / "in"), None)).batches())
    assert [batch[POSITION][0].as_py() for batch in batches] == [0, 2, 3]
    batches = [batch.drop_columns(POSITION) for batch in batches]
    assert {tuple(map(str, batch.schema.types)) for batch in batches} == {("double", "string", "date32[day]")}
    assert [batch["n"].to_pylist() for batch in batches] == [[1, 2], [3], [4.5]]
    assert batches[-1].to_pylist() == [{"n": 4.5, "ad": "a", "day": date(2024, 2, 1)}]


def test_nested_fields_are_columns(opened, saved):
    frame = pd.DataFrame({"ad": [{"id": "a", "site": {"rank": 1}}, {"id": "b", "site": {"rank": 2}}, None]})
    for path in (saved(frame.to_parquet(), "a.parquet"), saved(frame.to_json(orient="records"), "a.json")):
        source = opened(path, where="ad.site.rank > 1")
        assert source.names == ["ad"]
        assert source.frame.select(id=source.text("ad.id")).rows() == [("b",)]


def test_a_zip_is_read_up_to_its_limit(in_memory, texts, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "report.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("may/a.csv", "ad,clicks,views\n007,1,10\n" + "\n" * 5000)
        archive.writestr("may/b.csv", "ad,clicks,views\né,2,20\n")
        archive.writestr("__MACOSX/may/._a.csv", "\0")
        archive.writestr("README", "Two ads")
    assert texts(in_memory(tmp_path / "report.zip")) == ROWS
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 4000)
    monkeypatch.delattr(zipfile.ZipFile, "read")
    with pytest.raises(InputError, match="limit for a zip"):
        in_memory(tmp_path / "report.zip")


def test_parquet_that_spark_refuses_is_read_by_the_driver(on_each_engine, texts, saved):
    frame = pd.DataFrame({"N": [5], "n": [2], "at": pd.to_datetime(["2024-01-02"])})
    assert texts(on_each_engine(saved(frame.to_parquet(), "cased.parquet"))) == [("5", "2", "2024-01-02")]


def test_large_json_is_read_by_the_executors_or_refused(opened, texts, saved, monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    lines = FRAME.to_json(orient="records", lines=True)
    source = opened(saved(lines, "a.jsonl"))
    assert source.frame.data.inputFiles() and texts(source) == ROWS
    with pytest.raises(InputError, match=r"Line 3 .* not JSON"):
        opened(saved(lines + '{"ad": \n', "b.jsonl"))


def test_a_store_is_read_through_spark(opened, texts, saved, tmp_path, as_object_store):
    saved("Title\nad;clicks;views\n007;1;10\né;2;20\n".encode("cp1252"), "te xt/part")
    saved(FRAME.to_parquet(), "typed/a.parquet")
    assert texts(opened(tmp_path / "te xt")) == texts(opened(tmp_path / "typed")) == ROWS


def test_what_cannot_be_opened_is_refused(opened, saved, tmp_path):
    saved("a,b\n1,2\n", "mixed/a.csv")
    saved(FRAME.to_parquet(), "delta/a.parquet")
    saved("{}", "delta/_delta_log/0.json")
    for given, message in [
        (tmp_path / "mixd", "Did you mean 'mixed'"),
        (saved("{}", "mixed/b.json").parent, "mixes kinds"),
        (tmp_path / "delta", "Delta table"),
        (saved(FRAME.to_parquet()[:-9], "cut.parquet"), "cannot read"),
        (saved("text", "fake.xlsx"), "workbook"),
        (saved("", "empty.csv"), "is empty"),
        ("table:absent", "cannot be found"),
        ([1, 2], "A list cannot be read"),
    ]:
        with pytest.raises(InputError, match=message):
            opened(given)


def test_awkward_names_work_in_a_filter_and_in_the_result(spark, opened):
    names = ["a.b", "tick`", "clicks, paid (%)", "N", "n"]
    frame = spark.createDataFrame(
        [(1, 2, 3, 4, 5), (1, 2, 3, 5, 4)], "a int, b int, c int, d int, e int"
    ).toDF(*names)
    source = opened(frame, where="`a.b` + `tick``` = `CLICKS, paid (%)` AND N = 4")
    result = SparkOutput(source.frame.data, source.names)
    assert list(result.to_pandas()) == names
    assert result.to_spark().columns == [*names[:-1], "n_2"]
    assert result.to_pandas().to_numpy().tolist() == [[1, 2, 3, 4, 5]]


def test_a_filter_compares_text_as_what_it_spells(opened, texts, saved, either_ansi_mode):
    path = saved('ad,views,price,day,paid\n007,"1,200",0.5,13/01/2024,yes\n7,9,NA,01/02/2024,no\nx,NA,0,,\n')
    for where in [
        "views > 10 AND price > 0 AND paid",
        "day < '2024-02-01' AND day = DATE'2024-01-13'",
        "AD = '007'",
    ]:
        assert [row[:2] for row in texts(opened(path, where=where))] == [("007", "1,200")]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("view > 1", "Did you mean 'views'"),
        ("views >", "Check its syntax"),
        ("views", "BOOLEAN"),
        ("raise_error(ad) IS NULL", "007"),
    ],
)
def test_a_bad_filter_is_refused(opened, where, message):
    with pytest.raises(InputError, match=message):
        opened(FRAME, where=where)


def test_pandas_columns_of_every_kind_keep_their_values_and_rows(opened, texts):
    columns = {
        0: pd.array([2**53 + 1, None, 3], "Int64"),
        ("a", "b"): [1, "x", 2.0],
        "band": pd.cut([1, 5, float("nan")], [0.5, 2.5, 9.5]),
        "site": pd.Categorical(["é", None, "b"]),
        "flag": pd.array([True, None, False], "boolean"),
        "huge": pd.array([2**64 - 1, 0, 1], "uint64"),
        "at": pd.to_datetime(["2024-01-02 03:04:05", None, "2024-01-03 00:00:00"]),
        "none": None,
    }
    frame = pd.DataFrame(columns).set_axis(pd.Index([9, 2, 9], name="ad"))
    source = opened(frame)
    assert texts(source) == [
        (
            "9007199254740993",
            "1",
            "(0.5, 2.5]",
            "é",
            "true",
            "18446744073709551615",
            "2024-01-02 03:04:05",
            None,
        ),
        (None, "x", "(2.5, 9.5]", None, None, "0", None, None),
        ("3", "2", None, "b", "false", "1", "2024-01-03", None),
    ]
    shuffled = source.frame.select(*map(source.header.plain, ["0", "ad"]), POSITION).data.repartition(3)
    result = SparkOutput(shuffled, ["key", "ad"]).to_pandas(source.pandas_frame)
    pd.testing.assert_series_equal(result["key"], frame[0], check_names=False)
    assert list(result["ad"]) == [9, 2, 9]


def test_a_timestamp_with_a_zone_comes_back_as_the_same_moment(opened):
    moment = pd.Timestamp("2024-01-02 03:04", tz="Asia/Tokyo")
    source = opened(pd.DataFrame({"at": [moment, pd.NaT]}))
    assert SparkOutput(source.frame.data, source.names).to_pandas()["at"][0] == moment


def test_the_zone_in_which_instants_were_stored_is_known(on_each_engine, saved):
    frame = pd.DataFrame({"at": [pd.Timestamp("2024-01-02", tz="Asia/Tokyo")], "plain": pd.Timestamp(0)})
    for given in (frame, saved(frame.to_parquet(coerce_timestamps="us"), "a.parquet")):
        assert on_each_engine(given).stored_zones == {"at": "Asia/Tokyo"}


def test_inputs_without_rows_open(on_each_engine, texts, saved):
    assert texts(on_each_engine(FRAME[:0])) == texts(on_each_engine(saved("ad,clicks\n"))) == []
