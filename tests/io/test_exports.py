"""Long CSV files, inputs of several tables, and inputs that are known to be damaged."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.rates.options import EstimateOptions
from tests.sources import columns, read

OPTIONS = EstimateOptions.parse({"successes": "clicks", "trials": "views", "unit": "ad"})
RNG = np.random.default_rng(0)
ADS = pd.DataFrame({"ad": [f"a{row}" for row in range(1800)], "age": RNG.choice(["young", "old"], 1800)})
ADS["views"] = RNG.integers(5, 3000, len(ADS))
ADS["clicks"] = RNG.binomial(ADS["views"], 0.03)
HEADER, *LINES = ADS.to_csv(index=False).splitlines(keepends=True)
BODY, TOTALS = "".join(LINES), f"{ADS['views'].sum()},{ADS['clicks'].sum()}\n"


def amid(line):
    return HEADER + "".join([*LINES[:900], line, *LINES[900:]])


def with_sums_named(label):
    sums = ADS.groupby(ADS.index // 4)[["views", "clicks"]].sum().assign(ad=ADS["ad"], age=label)
    return pd.concat([ADS, sums]).sample(frac=1, random_state=0).to_csv(index=False)


ROWS = list(map(tuple, ADS.astype(str).to_numpy()))
# A file, and the row that it has amid those of the clean table.
LONG_FILES = {
    "plain": (HEADER + BODY, None),
    "windows": (("\ufeff" + HEADER + BODY).replace("\n", "\r\n").replace(",", ";").rstrip(), None),
    "title, total and footnote": (f"Report\n\n{HEADER}{BODY}Total,,{TOTALS}\nSource: us\n", None),
    "total first": (f"{HEADER}Yhteensä,,{TOTALS}{BODY}", None),
    "wider total first": (f"{HEADER}Total,,9999999,99999\n{BODY}", None),
    "quotes": (amid('"x, ""y""\nz","","1,200",3\n'), ('x, "y"\nz', None, "1,200", "3")),
    "padding": (amid(" x\u00a0, --,\t12 ,\n"), ("x", "--", "12", None)),
    "quoted padding": (amid('" x", "a , b" ,12,1\n'), (" x", "a , b", "12", "1")),
    "inch mark": (amid('5" screen,old,12,1\n'), ('5" screen', "old", "12", "1")),
    "guarded formula": (amid("'=x,old,12,1\n"), ("=x", "old", "12", "1")),
    "empty row": (amid(",,,\n"), None),
    "empty line": (amid("\n"), None),
    "repeated header": (amid(HEADER), None),
    "empty last column": ((HEADER + BODY).replace("\n", ",\n"), None),
}


@pytest.mark.parametrize(("text", "row"), LONG_FILES.values(), ids=LONG_FILES)
def test_a_long_file_gives_its_rows(text, row, saved, texts):
    assert texts(read(saved(text), OPTIONS)) == ([*ROWS[:900], row, *ROWS[900:]] if row else ROWS)


def test_sums_are_found_throughout_a_long_file(saved, texts):
    assert sorted(texts(read(saved(with_sums_named("All")), OPTIONS))) == sorted(ROWS)
    assert "'Kaikki'" in read(saved(with_sums_named("Kaikki")), OPTIONS).notes[0]


@pytest.mark.parametrize("line", ["x,old,1\n", '"x,old,12,1\n'])
def test_a_fault_deep_in_a_long_file_is_named_by_its_line(line, saved):
    with pytest.raises(InputError, match="Line 902 "):
        read(saved(amid(line)), OPTIONS)


def test_long_and_short_files_line_up_by_name(saved, texts, tmp_path):
    saved(HEADER + LINES[0], "in/day=1/a.csv")
    saved(ADS[["clicks", "views", "age", "ad"]].to_csv(index=False), "in/day=2/b.csv")
    expected = pd.concat([ADS[:1].assign(day=1), ADS.assign(day=2)]).astype(str)
    assert texts(read(tmp_path / "in", OPTIONS)) == list(map(tuple, expected.to_numpy()))


def read_folder(folder, frames, suffix="csv", spark=None, options=OPTIONS):
    for name, frame in zip("abcdefgh", frames, strict=False):
        path = folder / f"{name}.{suffix}"
        if suffix == "json":
            frame.to_json(path, orient="records")
        elif suffix == "feather":
            frame.reset_index(drop=True).to_feather(path)
        else:
            getattr(frame, f"to_{suffix}")(path, index=False)
    return read(folder, options, spark)


def days(*numbers):
    """A daily report of five ads, whose rows are the same in each export of a day."""
    frames = [ADS[5 * day : 5 * day + 5].assign(ad=[*"vwxyz"], day=20250100 + day) for day in numbers]
    return pd.concat(frames).assign(ctr=lambda rows: rows["clicks"] / rows["views"])


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet", "feather"])
def test_rows_that_exports_share_count_once(suffix, tmp_path, texts):
    source = read_folder(tmp_path, [ADS[:100], ADS[100:200], ADS[170:300]], suffix)
    [note] = source.notes
    assert texts(source) == ROWS[:300] and note.startswith("30 rows are identical in two files")
    assert f"b.{suffix} and {tmp_path}/c.{suffix}" in note
    assert len(read(tmp_path, OPTIONS.model_copy(update={"keep_total": True})).frame.collect()) == 330


@pytest.mark.parametrize(
    "exports",
    [
        [(1, 2, 3), (2, 3, 4), (3, 4, 5)],
        [(1, 2), (3, 4, 5), (1, 2, 3, 4, 5)],
        [(1,), (2,), (3,), (4,), (5,), (2,)],
    ],
)
def test_each_day_counts_once_however_the_exports_overlap(exports, tmp_path):
    source = read_folder(tmp_path, [days(*numbers) for numbers in exports], "parquet")
    assert sorted(columns(source, source.column("views"))[0]) == sorted(ADS["views"][5:30])


def test_a_copy_is_found_among_daily_exports_without_a_date(tmp_path):
    assert (
        len(read_folder(tmp_path, [days(day).drop(columns="day") for day in (1, 2, 3, 4, 2)]).frame.collect())
        == 20
    )


def test_an_overlap_with_revised_figures_is_refused(tmp_path):
    later = days(2, 3, 4)
    later.iloc[7, [3, 5]] += 1  # its clicks, and the rate that follows from them
    with pytest.raises(InputError, match=r"a\.csv and .*b\.csv overlap.*differ in 1 other.*--keep-total"):
        read_folder(tmp_path, [days(1, 2, 3), later])


def test_files_that_the_executors_would_read_are_compared_too(spark, tmp_path, texts):
    assert texts(read_folder(tmp_path, [ADS[:100], ADS[70:200]], "parquet", spark)) == ROWS[:200]


@pytest.mark.parametrize(("most_views", "rate"), [(3, 0.1), (1, 0.02), (1, 0.9), (2, 0.5)])
def test_counts_that_agree_by_chance_are_no_overlap(tmp_path, most_views, rate):
    rng = np.random.default_rng(1)
    frames = [
        ADS.assign(views=rng.integers(most_views, size=1800) + 1, clicks=rng.binomial(1, rate, 1800))
        for _ in range(5)
    ]
    assert (frames[0] == frames[1]).all(axis=1).sum() > 300
    source = read_folder(tmp_path, frames)
    assert len(source.frame.collect()) == 9000 and source.notes == []


def test_a_copy_of_an_event_log_is_told_from_another_day(tmp_path):
    rng, options = np.random.default_rng(2), EstimateOptions.parse({"successes": "click", "unit": "ad"})
    logs = [pd.DataFrame({"ad": rng.integers(0, 20, 500), "click": rng.binomial(1, 0.1, 500)}) for _ in "ab"]
    assert len(read_folder(tmp_path, logs, options=options).frame.collect()) == 1000
    assert len(read_folder(tmp_path, [logs[0]] * 2, options=options).frame.collect()) == 500


def test_a_log_whose_rows_repeat_anyway_keeps_them_all(tmp_path):
    rng, options = np.random.default_rng(3), EstimateOptions.parse({"successes": "click", "unit": "ad"})
    visitors = rng.integers(0, 5000, 3000)
    log = pd.DataFrame({"ad": visitors % 20, "visitor": visitors, "click": (visitors % 7 == 0).astype(int)})
    assert len(read_folder(tmp_path, [log[:1500], log[1500:]], options=options).frame.collect()) == 3000


def test_of_a_zip_only_the_table_with_the_named_columns_is_read(tmp_path, texts):
    with zipfile.ZipFile(path := tmp_path / "report.zip", "w") as archive:
        archive.writestr("Ads.csv", ADS[:9].to_csv(index=False))
        archive.writestr("Ages.csv", ADS.groupby("age")[["views", "clicks"]].sum().to_csv())
        archive.writestr("Filters.csv", "Filter,Value\nDate,Last 7 days\n")
    source = read(path, OPTIONS)
    assert texts(source) == ROWS[:9] and "['Ages.csv', 'Filters.csv']" in source.notes[0]
    with pytest.raises(InputError, match=r"Ages\.csv has the columns.*zip"):
        read(path, OPTIONS.model_copy(update={"unit": ()}))


def workbook(folder, **sheets):
    with pd.ExcelWriter(path := folder / "book.xlsx") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)
    return path


def test_the_sheet_with_the_named_columns_is_read_though_another_is_longer(tmp_path, texts):
    assert texts(read(workbook(tmp_path, Names=ADS[["ad"]][:50], Data=ADS[:9]), OPTIONS)) == ROWS[:9]


def test_a_second_sheet_with_the_same_columns_is_refused_until_the_user_has_chosen(tmp_path, texts):
    path = workbook(tmp_path, May=ADS[:20], Notes=ADS[["age"]][:3], June=ADS[20:30])
    with pytest.raises(InputError, match=r"\['May', 'June'\].*--sheet '\*'"):
        read(path, OPTIONS)
    for sheet, rows in {"June": ROWS[20:30], "*": ROWS[:30]}.items():
        assert texts(read(path, OPTIONS.model_copy(update={"sheet": sheet}))) == rows


def test_a_sheet_that_sums_the_longest_is_passed_over(tmp_path):
    by_ad = days(1, 2).groupby("ad", as_index=False)[["clicks", "views"]].sum()
    source = read(workbook(tmp_path, Summary=by_ad, Days=days(1, 2)), OPTIONS)
    assert len(source.frame.collect()) == 10 and "same sums" in source.notes[0]


@pytest.mark.parametrize("key", ["1.20253E+17", "120253123456789000"])
def test_rounded_keys_are_refused_where_they_would_join_rows(key, saved):
    path = saved(f"ad,clicks,views\n{key},1,10\n7,5,20\n{key},2,90\n")
    for given in (path, pd.read_csv(path)):
        with pytest.raises(InputError, match=r"look rounded.*ids as text"):
            read(given, OPTIONS)
    assert "No two rows share" in read(pd.read_csv(path)[:2], OPTIONS).notes[0]


def test_long_keys_that_are_whole_pass(saved):
    path = saved("ad,clicks,views\n" + "120253123456789000,1,10\n120253123456789012,2,30\n" * 2)
    assert read(path, OPTIONS).notes == read(pd.read_csv(path), OPTIONS).notes == []
