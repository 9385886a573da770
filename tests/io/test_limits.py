"""Input that is small on disk and huge in memory, and sums that no integer holds."""

import gzip
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import binshrink_spark as bs
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import find_files
from binshrink_spark.io.reading import file_reading, sizes
from binshrink_spark.io.reading.decoded import frame_bytes

COUNTS = {"unit": "ad", "successes": "clicks", "trials": "views"}


def repeated(rows, length):
    return pa.DictionaryArray.from_arrays(np.arange(rows, dtype=np.int32) % 2, ["a" * length, "b" * length])


def lines(rows, more):
    return "".join(json.dumps({"ad": i, "clicks": 1, **more(i)}) + "\n" for i in range(rows))


def workbook(path, **strays):
    book = openpyxl.Workbook()
    for row in [("ad", "clicks", "views"), ("a", 1, 10), ("b", 2, 20)]:
        book.active.append(row)
    for sheet, cell in strays.items():
        (book[sheet] if sheet in book else book.create_sheet(sheet))[cell] = "x"
    book.save(path)
    return path


@pytest.mark.parametrize("form", ["dictionary", "typed", "nested", "prefixes", "categorical", "objects"])
def test_repeated_text_counts_once_for_each_row(tmp_path, form):
    texts, given = repeated(5000, 1000), tmp_path / "in.parquet"
    if form == "nested":
        texts = pa.StructArray.from_arrays([pa.ListArray.from_arrays(list(range(5001)), texts)], ["words"])
    if form == "prefixes":
        table = pa.table({"text": texts.dictionary_decode()})
        parquet.write_table(table, given, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    elif form in ("categorical", "objects"):
        given = pd.DataFrame({"text": texts.to_pandas()}).astype("category" if form[0] == "c" else object)
    else:
        parquet.write_table(pa.table({"text": texts}), given, 2000, store_schema=form == "typed")
    is_frame = isinstance(given, pd.DataFrame)
    found = (
        frame_bytes(given)
        if is_frame
        else sizes.size_of_files(find_files(str(given), None), ReadOptions()).bytes
    )
    assert found == pytest.approx(5_000_000, rel=0.02)


def test_every_member_of_a_gzip_file_counts(saved, in_memory, monkeypatch):
    members = [b"ad,clicks\n", *[b"a,1\n" * 1000] * 50, b"b,1\n"]
    path = saved(b"".join(map(gzip.compress, members)), "in.csv.gz")
    assert sizes.size_of_files(find_files(str(path), None), ReadOptions())[:2] == (50_002, 200_014)
    assert len(in_memory(path).frame.collect()) == 50_001
    monkeypatch.setattr(sizes, "available_memory", lambda: 10**7)  # enough for its bytes, but not its rows
    with pytest.raises(bs.InputError, match="about 50,000 rows"):
        in_memory(path).frame.collect()


def test_a_stray_cell_costs_no_data(in_memory, texts, tmp_path):
    source = in_memory(workbook(tmp_path / "in.xlsx", Sheet="ZZ2", Notes="XFD1048576"))
    assert texts(source) == [("a", "1", "10", "x"), ("b", "2", "20", None)]
    source = in_memory(workbook(tmp_path / "in.xlsx", Sheet="A50000"))
    assert len(texts(source)) == 2 and "from row 50000 on" in source.notes[0]


@pytest.fixture
def keyed(saved):
    return saved(lines(3000, lambda i: {"by": {"site": "ab"[i % 2], f"user {i}": {"n": 1}}}), "in.jsonl")


def test_nested_keys_that_are_data_stay_text_beside_the_fields(on_each_engine, keyed, monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    source = on_each_engine(keyed)
    assert source.header.known == ["ad", "clicks", "by", "by.site"]
    assert source.distinct_texts("by.site", 5) == ["a", "b"]
    assert source.distinct_texts("by", 1) == ['{"site":"a","user 0":{"n":1}}']


def test_spark_is_not_left_to_infer_a_field_for_each_of_them(opened, keyed, monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 0)
    with pytest.raises(bs.InputError, match="seem to be data"):
        opened(keyed)


CAPPED = """
import os, resource, sys
# Arrow's own allocator reserves exactly one gibibyte, which would now and then fill the cap.
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
import binshrink_spark.rates.api, psutil, pyarrow
from binshrink_spark.cli import main
pyarrow.set_cpu_count(1)
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 2**30, -1))
for file in sys.argv[1:]:
    print(main(["estimate", file, "--successes=clicks", "--engine=memory", "--no-tracking"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_within_a_gibibyte_each_is_refused_in_words(saved, tmp_path):
    parquet.write_table(pa.table({"text": repeated(200_000, 20_000)}), tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.parquet", "a.parquet")
    shared = tmp_path / "shared.xlsx"
    with zipfile.ZipFile(workbook(tmp_path / "a.xlsx")) as old, zipfile.ZipFile(shared, "w", 8) as new:
        cells = "".join(f'<row r="{n}"><c r="A{n}" t="s"><v>0</v></c></row>' for n in range(1, 50_000))
        parts = {name: old.read(name) for name in old.namelist()} | {
            "xl/sharedStrings.xml": f"<sst><si><t>{'a' * 32_000}</t></si></sst>",
            "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{cells}</sheetData></worksheet>",
        }
        for name, data in parts.items():
            new.writestr(name, data)
    member = gzip.compress(b'{"a":1}\n' * 10**6)
    causes = {
        tmp_path / "a.parquet": "too large to work on in memory",
        tmp_path / "a.zip": "too large to work on in memory",
        saved(member * 1000 + gzip.compress(b"{}\n"), "a.json.gz"): "too large to work on in memory",
        workbook(tmp_path / "far.xlsx", Sheet="CA1000000"): "row 1,000,000 and column CA",
        shared: "the limit for a workbook",
        saved(lines(20_000, lambda i: {f"user {i}": 1}), "keys.jsonl"): "20,002 different keys",
        saved(json.dumps(dict.fromkeys(range(20_000), 1)), "one.json"): "20,000 different keys",
        saved('{"a":' * 50_000 + "1" + "}" * 50_000, "deep.json"): "levels deep",
        saved('{"clicks": ' + "9" * 5000 + "}", "long.json"): "thousands of digits",
    }
    ended = subprocess.run([sys.executable, "-c", CAPPED, *causes], capture_output=True, text=True)
    assert ended.stdout.split() == ["2"] * len(causes), ended.stderr
    errors = [line for line in ended.stderr.splitlines() if line.startswith("Error")]
    assert [cause for cause, error in zip(causes.values(), errors, strict=True) if cause not in error] == []


def huge_counts(rows, units):
    return pd.DataFrame({"ad": np.arange(rows) % units, "clicks": 1, "views": 2**53 - 1})


@pytest.mark.parametrize("units", [2, 3000])
def test_counts_whose_total_no_integer_holds_are_refused(engine, units):
    with pytest.raises(bs.InputError, match=r"add up to more than 9 × 10\^18"):
        bs.estimate(huge_counts(3000, units), **COUNTS, method="linear", replicates=10, engine=engine)


def test_a_units_sum_is_never_rounded_in_memory():
    summed = bs.estimate(huge_counts(30, 10), **COUNTS, method="linear", replicates=10)
    assert set(summed.estimates["views"]) == {3 * (2**53 - 1)}
    result = bs.estimate(huge_counts(30, 30), **COUNTS, method="linear", replicates=10)
    assert set(result.estimates["views"]) == {2**53 - 1}


@pytest.mark.slow
@pytest.mark.parametrize("command", ["estimate", "forecast", "population_mean"])
def test_no_sum_wraps_round_on_spark(either_ansi_mode, command):
    rows = huge_counts(2 * 2049, 2).assign(day=lambda rows: rows.index % 7)
    more = {"time": "day"} if command == "forecast" else {}
    with pytest.raises(bs.InputError, match=r"add up to more than 9 × 10\^18"):
        getattr(bs, command)(rows, **COUNTS, **more, engine="spark")
