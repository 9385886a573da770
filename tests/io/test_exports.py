"""Long CSV files, and inputs of several files that overlap."""

import numpy as np
import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.reading import file_reading
from binshrink_spark.io.reading.inputs import read
from binshrink_spark.rates.options import EstimateOptions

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


def overlap_notes(folder, frames, suffix="csv", spark=None, options=OPTIONS):
    for name, frame in zip("abc", frames, strict=False):
        path = folder / f"{name}.{suffix}"
        if suffix == "json":
            frame.to_json(path, orient="records")
        else:
            getattr(frame, f"to_{suffix}")(path, index=False)
    return read(folder, options, spark).notes


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
def test_overlapping_exports_get_a_warning(suffix, tmp_path):
    [note] = overlap_notes(tmp_path, [ADS[:100], ADS[100:200], ADS[170:300]], suffix)
    assert note.startswith("30 rows are identical in two files")
    assert f"b.{suffix} and {tmp_path}/c.{suffix}" in note


def test_files_that_the_executors_read_are_compared_too(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    [note] = overlap_notes(tmp_path, [ADS[:100], ADS[70:200]], "parquet", spark)
    assert note.startswith("30 rows are identical")


def test_counts_that_agree_by_chance_get_no_warning(tmp_path):
    rng = np.random.default_rng(1)
    days = [ADS.assign(views=rng.integers(1, 4, 1800), clicks=rng.binomial(1, 0.1, 1800)) for _ in range(3)]
    assert (days[0] == days[1]).all(axis=1).sum() > 300
    assert overlap_notes(tmp_path, days) == []


def test_a_copy_of_an_event_log_is_told_from_another_day(tmp_path):
    rng, options = np.random.default_rng(2), EstimateOptions.parse({"successes": "click", "unit": "ad"})
    logs = [pd.DataFrame({"ad": rng.integers(0, 20, 500), "click": rng.binomial(1, 0.1, 500)}) for _ in "ab"]
    assert overlap_notes(tmp_path, logs, options=options) == []
    assert overlap_notes(tmp_path, [logs[0]] * 2, options=options)[0].startswith("500 rows are identical")
