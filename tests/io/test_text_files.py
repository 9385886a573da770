"""From a text file's bytes to its table, without Spark."""

import csv
import gzip
import io
import random
from datetime import date

import openpyxl
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.columns.rounded_keys import rounded_keys
from binshrink_spark.io.exports.decoding import unpacked
from binshrink_spark.io.exports.exports import read_exports
from binshrink_spark.io.exports.rows import split_rows
from binshrink_spark.io.exports.workbook import sheet_rows
from binshrink_spark.io.places.files import File
from binshrink_spark.io.writing.cells import csv_line
from binshrink_spark.rates.options import ScoreOptions

CLEAN = "ad,clicks,views\nZürich,1,10\n007,2,20\nNA,3,30\n"
TABLE = (["ad", "clicks", "views"], [["Zürich", "1", "10"], ["007", "2", "20"], ["NA", "3", "30"]])


def table(content, notes=None, **given):
    options, notes = (
        ScoreOptions.parse({"successes": "clicks", "trials": "views"} | given),
        [] if notes is None else notes,
    )
    data = unpacked(io.BytesIO(content.encode() if isinstance(content, str) else content), "f", 10**6)
    names, tables, _ = read_exports({File("f", 1, ""): data}, "csv", options, notes)
    return names, [list(row.values()) for row in tables["f"].to_pylist()]


FORMS = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in [";", "\t", "|", " , "]},
    "fenced": f"```csv\n{CLEAN}```\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Clicks, by ad\n\n" + CLEAN,
    "padded title": "Report,,\nExported,2024-01-31,\n,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("10\n", "10\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("10\n", "10\nad,clicks,views\n"),
    "footnote": CLEAN + "\nSource: the ad server\n",
    "key and value footer": CLEAN + "\nReport Time:,2025/04/01\nGroup By,Creative\n",
    "padded footer": CLEAN + ",,\nRows:,3,\nTime zone,UTC,\n",
    "footer with no gap": CLEAN + "Rows:,3\n© 2025 The ad server\n",
    "long title": "# Shop\n" * 9 + CLEAN,
    "title that lists the columns": "Account,Shop\n" * 9 + "Metrics,clicks,views\nAs of,May,\n" + CLEAN,
    "title with more commas": "Shop, spring, all\n" * 9 + CLEAN.replace(",", ";"),
    "total": CLEAN + "Total,6,60\n",
    "total and footnote": CLEAN + "\nGrand Total,6.0,60\n\nSource: the ad server,,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_ordinary_form_gives_the_clean_table(form):
    assert table(FORMS[form]) == TABLE


@pytest.mark.parametrize(
    ("form", "word"),
    [("cp1252", "Windows-1252"), ("title", "title"), ("footnote", "footnote"), ("total", "Total")],
)
def test_what_is_guessed_or_left_out_is_noted(form, word):
    notes = []
    table(FORMS[form], notes)
    assert len(notes) == 1 and word in notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "x,1,200,5\n", "Line 5 of f has 4 cells"),
        (CLEAN + "x,1", "Line 5 of f has 2 cells"),
        ("ad,clicks\nx,1,5\ny,2,6\n", "Line 2 of f has 3 cells"),
        (CLEAN + 'x,1,"5\ny,2,6\n', "Line 5 of f has a quote"),
        (CLEAN.replace("\n", "\r") + '"x,1,5\r', "Line 5 of f has a quote"),
        (CLEAN + 'x,1,"5"0\ny,2,6\n', "Line 5 of f has a quote"),
        (CLEAN + '"x\ny",1,5\nz,2\nw,3,4\n', "Line 7 of f has 2 cells"),
        (CLEAN.encode() + b"\x81,1,2\n", "is not utf-8.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("\n\n", "is empty"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        table(content)


@pytest.mark.parametrize("key", ["Köln", "l’été", "Łódź", "東京", "مرحبا", "[x]+{y}", "😀"])
@pytest.mark.parametrize("rows", [1, 20, 400])
def test_utf_8_is_not_taken_for_a_code_page(key, rows):
    notes = []
    text = "ad,clicks,views\n" + "".join(f"{key},{n},{999 + n * n}\n" for n in range(rows))
    assert table(text, notes, keep_total=True)[1][0][0] == key and not notes


def test_a_delimiter_may_be_any_character():
    assert table('a§b\n"x§y"§1\n', delimiter="§", encoding="utf-8") == (["a", "b"], [["x§y", "1"]])


def test_a_long_title_is_passed_over_when_the_columns_are_misspelt():
    assert table(FORMS["long title"], successes="clix", trials=None) == TABLE


def test_a_file_may_have_no_header():
    assert table("1\ta\t\n0\tb\t\n1\ta\t\n", header_row=0) == (
        ["column_1", "column_2", "column_3"],
        [["1", "a", ""], ["0", "b", ""], ["1", "a", ""]],
    )


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        (["1.20253E+17", "7"], True),
        (["1,20253E+17"], True),
        (["120253123456789000", "120253123456790000"], True),
        ([str(int(1.20253123456789e17))], True),
        ([1.2e17, None], True),
        (["120253123456789000", "120253123456789012"], False),
        (["4111111111111110", "1e+05", "1E5", 12.0], False),
    ],
)
def test_keys_that_a_spreadsheet_rounded_are_noticed(keys, warned):
    assert bool(rounded_keys(keys)) == warned


def test_a_workbooks_error_cells_are_no_blanks():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    sheet = book.create_sheet("Data")
    for row in [["ad", "clicks", "views"], ["a", None, 5], ["b", "#REF!", 5], ["c", "=1+1", 5]]:
        sheet.append(row)
    book.save(saved)
    rows = sheet_rows(saved.getvalue(), "f", ScoreOptions.parse({"blank": "zero"}), [])["Data"]
    assert rows.column(1).to_pylist() == ["clicks", "", "#REF!", "#CALC!"]


def test_a_total_may_have_grouped_digits_and_an_average():
    assert (
        len(table("ad;clicks;views;rate\na;1.200;5.000;0,24\nb;300;1.000;0,3\nTotal;1.500;6.000;0,25\n")[1])
        == 2
    )


def test_options_override_the_guesses():
    assert table("Łódź,a\n".encode("cp1250"), encoding="windows-1250")[0] == ["Łódź", "a"]
    assert table("a b\n1 2\n", delimiter="space") == (["a", "b"], [["1", "2"]])
    assert table("Paid,Paid,Paid\n" + CLEAN, header_row=2) == TABLE
    assert len(table(FORMS["total"], keep_total=True)[1]) == 4


def test_an_unnamed_first_column_stays():
    assert table(",clicks\nx,1\ny,2\n") == (["", "clicks"], [["x", "1"], ["y", "2"]])


def test_written_cells_read_back_and_none_starts_a_formula():
    rng = random.Random(0)
    rows = [
        ["".join(rng.choices("=+-@'\" ,;\t\r\n1aé", k=rng.randint(1, 5))) for _ in "abc"] for _ in range(2000)
    ]
    text = "".join(csv_line(row) + "\n" for row in rows)
    assert split_rows(text, ",").first(2001) == rows
    for row in csv.reader(io.StringIO(text, newline="")):
        assert all(cell[0] not in "=+-@\t\r" or cell[1:].isdigit() for cell in row)


@pytest.mark.parametrize("other", ["site,spend\nx,1.5\n", "Top sites\nsite,views,spend\nx,5,1.5\n"])
@pytest.mark.parametrize("remark", ["", "Ads of the last 30 days\n"])
def test_the_table_that_has_the_counts_is_read_from_among_several(other, remark):
    notes = []
    assert table(f"{other}\n{CLEAN}{remark}\n{other}", notes) == TABLE
    assert "holds several tables" in " ".join(notes)


def test_two_tables_that_both_have_the_counts_are_refused_until_one_is_picked():
    text = f"Search\n{CLEAN}\nDisplay\nad,clicks,views\nd,4,40\n"
    with pytest.raises(InputError, match=r"several tables.*row 8.*--header-row"):
        table(text)
    assert table(text, header_row=2) == TABLE
    assert table(text, header_row=8)[1] == [["d", "4", "40"]]


def test_an_empty_row_does_not_end_a_table():
    assert len(table(f"{CLEAN}\nd,many,few\ne,1,2\n\n{CLEAN}")[1]) == 8


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ([date(2025, 11, 3), date(2025, 12, 3), "13/03/2025"], "2025-03-11"),
        ([date(2025, 11, 3), date(2025, 12, 3), "3/13/2025"], "2025-03-11"),
        ([date(2025, 3, 11), date(2025, 3, 12), "13/03/2025"], "2025-03-11"),
        ([date(2025, 11, 3), date(2025, 11, 14), "13/03/2025"], "2025-11-03"),
        ([date(2025, 11, 3), date(2025, 12, 3), "04/03/2025"], "2025-11-03"),
    ],
)
def test_dates_that_a_spreadsheet_has_swapped_are_swapped_back(cells, first):
    book, data, notes = openpyxl.Workbook(), io.BytesIO(), []
    for cell in ["day", *cells]:
        book.active.append([cell, 1])
    book.save(data)
    assert sheet_rows(data.getvalue(), "f", ScoreOptions.parse({}), notes)["Sheet"][1][0] == first
    assert bool(notes) == (first != str(cells[0]))


def test_long_cells_and_control_characters_are_split_exactly():
    rng = random.Random(0)
    lengths = [rng.choices(range(1, 60), k=5) for _ in range(20_000)]
    rows = [["x" * length + "\1" * (length == 7) for length in row] for row in lengths]
    assert split_rows("\n".join(map(",".join, rows)), ",").first(len(rows)) == rows
