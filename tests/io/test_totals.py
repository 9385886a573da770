"""Summary rows: which are left out, which refused, and which are data after all."""

import random
from pathlib import Path

import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark import InputError
from binshrink_spark.api.pyfunc import ServedModel
from binshrink_spark.io.places.files import File
from binshrink_spark.io.reading import file_reading
from binshrink_spark.io.reading.driver_files import read_contents
from binshrink_spark.rates.options import EstimateOptions
from tests.sources import read

HEAD = "ad,clicks,views\n"
ADS = "a,12,340\nb,3,90\nc,0,25\n"
TWO = "campaign,ad,clicks,views\n"
AGES = "ad,age,clicks,views\n"
SUMS = (3, 15, 455)  # rows, clicks and views


def options(**given):
    return EstimateOptions.parse({"successes": "clicks", "trials": "views", "unit": "ad"} | given)


def sums(names, rows):
    counts = (
        [row[names.index(name)] for row in rows] if name in names else [] for name in ("clicks", "views")
    )
    return len(rows), *(
        round(sum(float((cell or "0").replace(",", "")) for cell in cells), 6) for cells in counts
    )


def on_driver(*texts, **given):
    contents = {File(Path(f"f{i}"), 1, ""): text.encode() for i, text in enumerate(texts)}
    source = read_contents(contents, "csv", options(**given))
    rows = list(zip(*(source.column(name).to_pylist() for name in source.names), strict=True))
    return sums(source.names, rows), " ".join(source.notes)


LEFT_OUT = {
    "unnamed first": (HEAD + ",15,455\n" + ADS, ",15,455"),
    "dashes last": (HEAD + ADS + " --,15,455\n", "--,15,455"),
    "any word": (HEAD + ADS + "Yhteensä,15,455\n", "Yhteensä"),
    "any script": (HEAD + "合計,15,455\n" + ADS, "合計"),
    "both ends": (HEAD + "Totals,15,455\n" + ADS + "Totals,15,455\n", "Totals"),
    "several alike": (HEAD + ADS + "Итого по словам,15,455\nИтого по счёту,15,455\n", "по счёту"),
    "parts and more": (
        HEAD
        + ADS
        + "Razem: sieć,0,0\nRazem: wyszukiwarka,12,340\nRazem: słowa,15,455\nRazem: konto,90,4000\n",
        "sieć",
    ),
    "a cell too many": (HEAD + ",15,455,Grand total\n" + ADS, "Grand total"),
    "a cell too few": ("ad,clicks,views,ctr\na,12,340,.1\nb,3,90,.1\nc,0,25,0\nTotal,15,455\n", "Total"),
    "above a footer": (HEAD + ADS + "Total,15,455\n\nReport Time:,2025/04/01\n", "Total"),
    "of a whole account": (HEAD + ADS + 'Total: Account,90,"4,000"\n', "Account"),
    "of the trials alone": (HEAD + ",,455\n" + ADS, "others' 'views'"),
    "in the middle": (HEAD + "a,12,340\nb,3,90\nTotal,15,455\nc,0,25\n", "Total"),
    "roll-up": (TWO + "X,a,12,340\nX,b,3,90\nX,,15,430\nY,c,0,25\nY,,0,25\n,,15,455\n", "3 rows"),
    "All rows apart": (
        AGES + "a,All,15,430\nb,All,0,25\na,18,12,340\na,25,3,90\nb,18,0,25\n",
        "'age' is All",
    ),
    "joined exports": (HEAD + "a,12,340\nb,3,90\nTotal,15,430\n" + HEAD + "c,0,25\nTotal,0,25\n", "2 rows"),
}


@pytest.mark.parametrize("shape", LEFT_OUT)
def test_summary_rows_are_left_out_and_named(shape):
    text, name = LEFT_OUT[shape]
    found, notes = on_driver(text)
    assert found == SUMS and name in notes


@pytest.mark.parametrize(
    ("rows", "given"),
    [
        (ADS + "Total Gym,4,100\n", {}),
        ("Total Gym,90,4000\n" + ADS, {}),
        (ADS + "All - Desktop,90,4000\n", {}),
        ("a,12,340\nb,12,340\n", {}),
        ("a,12,340\nTotal Gym,12,340\n", {}),
        ("a,12,340\nb,12,340\nc,3,90\nd,3,90\n", {}),
        ("a,1,10\nb,2,20\nNA,3,30\n", {}),
        ("all,0,36\nx,0,10\nall,0,4\nall,0,20\ny,0,10\n", {}),
        ("a,0,0\nb,0,0\n,0,0\n", {}),
        (ADS + ",2,50\n", {}),
        ("x: a,12,340\nx: b,3,90\nx: c,90,4000\n", {}),
        ("a,1,1\nb,0,1\nc,0,1\nNew York,1,3\n", {}),
        ("a,1\nb,0\nb,0\n,1\n", {"trials": None}),
        ("Total,1\nb,0\nb,1\n", {"trials": None, "unit": None}),
        (ADS + "Total,15,455\n", {"keep_total": True}),
    ],
)
def test_ordinary_rows_stay_without_a_word(rows, given):
    head = HEAD if given.get("trials", True) else "ad,clicks\n"
    (kept, _, _), notes = on_driver(head + rows, **given)
    assert kept == rows.count("\n") and "sum" not in notes and ("total" not in notes or "Total," in rows)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (HEAD + "a,12,340\nb,3,90\nc,15,430\n", "'c'"),
        (HEAD + ADS + "d,15,455\n", "'d'"),
        (HEAD + "".join(f"ad_{i},{i},{i * i}\n" for i in range(1, 9)) + "ad_9,36,204\n", "ad_9"),
        (HEAD + ADS + "Total,4,100\n", "Total"),
        (HEAD + "Sale: spring,90,4000\n" + ADS, "Sale"),
        (AGES + "a,Alle,15,430\nb,Alle,0,25\na,18,12,340\na,25,3,90\nb,18,0,25\n", "'Alle'"),
    ],
)
def test_a_row_that_may_be_either_stays_with_a_warning(text, name):
    (kept, _, _), notes = on_driver(text)
    assert kept == text.count("\n") - 1 and name in notes and "kept as data" in notes


SUBTOTALS = HEAD + "a,12,340\nb,3,90\nX-Ergebnis,15,430\nc,1,25\nY-Ergebnis,1,25\n"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (SUBTOTALS, "X-Ergebnis.*Y-Ergebnis"),
        (SUBTOTALS + "Gesamtergebnis,16,455\n", "X-Ergebnis"),
        (HEAD + "X,15,430\na,12,340\nb,3,90\nY,1,25\nc,1,25\n", "'X,15,430', 'Y,1,25'"),
        (HEAD + ADS + "合計: アカウント,90,4000\n", "アカウント"),
        (HEAD + ",90,4000\n" + ADS, ",90,4000"),
    ],
)
def test_what_looks_like_a_total_is_refused_until_the_user_has_chosen(text, name):
    with pytest.raises(InputError, match=f"{name}.*--where.*--keep-total"):
        on_driver(text)
    assert (
        on_driver(text, keep_total=True)[0][0] == on_driver(text, where="true")[0][0] == text.count("\n") - 1
    )


def test_a_filter_on_the_column_of_all_rows_chooses_for_itself():
    assert on_driver(LEFT_OUT["All rows apart"][0], where="age = 'All'")[0] == (5, 30, 910)


@pytest.mark.parametrize("where", ["language = 'en'", "ad <> 'age'", "`page` = 1 -- not age"])
def test_a_filter_that_only_resembles_that_column_does_not_keep_its_all_rows(where):
    assert on_driver(LEFT_OUT["All rows apart"][0], where=where)[0] == SUMS


def test_a_filter_that_may_let_all_rows_through_gets_a_warning():
    text = LEFT_OUT["All rows apart"][0]
    assert "were kept" in on_driver(text, where="AGE <> '18'")[1]
    assert "were kept" not in on_driver(text, where="age <> 'All'")[1]


def test_each_file_has_its_own_total():
    other = "views,ad,clicks\n30,,3\n10,d,1\n20,e,2\n"
    assert on_driver(HEAD + ADS + "Total,15,455\n", other, HEAD + "f,1,5\n")[0] == (6, 19, 490)


def test_fractions_may_have_been_rounded_and_an_event_log_may_have_a_total():
    assert on_driver(HEAD + "a,0.33,10\nb,0.33,20\nc,1.33,30\n,2.00,60\n")[0] == (3, 1.99, 60)
    assert on_driver("ad,clicks\na,1\na,0\nb,1\nTotal,2\n", trials=None)[0] == (3, 2, 0)


def test_random_tables_lose_their_total_and_nothing_else():
    rng = random.Random(0)
    for _ in range(100):
        views = [int(rng.lognormvariate(4, 2)) + 1 for _ in range(rng.randint(2, 40))]
        clicks = [rng.randint(0, n // 5) for n in views]
        rows = [f"ad {i},{y},{n}\n" for i, (y, n) in enumerate(zip(clicks, views, strict=True))]
        right = (len(rows), sum(clicks), sum(views))
        assert on_driver(HEAD + "".join(rows))[0] == right
        rows.insert(rng.choice([0, len(rows)]), f"{rng.choice(['', 'Summa: allt'])},{right[1]},{right[2]}\n")
        assert on_driver(HEAD + "".join(rows))[0] == right


DAYS = [f"day {n}" for n in range(60)]


def segmented(segments, prefix, keywords=8, overall=True, totals=("keywords", "account", "video")):
    """A report that repeats each total for every segment, and the sums of its data."""
    rng = random.Random(1)
    cells = {(s, k): (rng.randint(0, 40), rng.randint(50, 900)) for k in range(keywords) for s in segments}
    lines = [f"{s},Enabled,word {k},{y},{n}" for (s, k), (y, n) in cells.items()]
    for name in totals:
        times = {"keywords": 1, "account": 7, "video": 0}[name]
        for segment in [" --"] * overall + segments:
            own = [counts for (s, _), counts in cells.items() if segment in (s, " --")]
            clicks, views = (times * sum(column) + (times > 1) for column in zip(*own, strict=True))
            lines.append(f"{segment},{prefix}{name}, --,{clicks},{views}")
    text = "segment,status,ad,clicks,views\n" + "\n".join(lines)
    return text, (len(cells), *map(sum, zip(*cells.values(), strict=True)))


@pytest.mark.parametrize("segments", [["phone", "tablet", "desktop"], DAYS[:7], DAYS], ids=len)
@pytest.mark.parametrize("prefix", ["Total: ", "合計: ", "Итого по "])
@pytest.mark.parametrize("overall", [True, False])
@pytest.mark.parametrize("keywords", [2, 8])
def test_totals_that_are_repeated_for_each_segment_are_left_out(segments, prefix, overall, keywords):
    text, right = segmented(segments, prefix, keywords, overall)
    assert on_driver(text)[0] == right


@pytest.mark.parametrize("overall", [True, False])
def test_so_are_those_of_a_whole_account_alone(overall):
    text, right = segmented(DAYS, "Total: ", overall=overall, totals=["account"])
    assert on_driver(text)[0] == right


def test_segments_may_come_in_any_order():
    text, right = segmented(DAYS[:7], "Total: ")
    header, *lines = text.splitlines()
    for ordered in (sorted(lines), lines[::-1]):
        assert on_driver("\n".join([header, *ordered]))[0] == right


@pytest.mark.parametrize("name", ["Brand: shoes", "", "All"])
def test_a_long_run_of_marked_rows_that_sums_nothing_is_data(name):
    rng = random.Random(2)
    rows = [
        f"{ad},{day},{rng.randint(0, 9)},{rng.randint(50, 99)}\n" for ad in ("a", "b", name) for day in DAYS
    ]
    found, notes = on_driver(AGES + "".join(rows))
    assert found[0] == 180 and not notes


def test_executors_find_the_same_rows_beyond_what_the_driver_sees(spark, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(file_reading, "SMALL_BYTES", 0)
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 0)

    def on_executors(path):
        source = read(path, options(), spark)
        return sums(source.names, source.frame.rows()), " ".join(source.notes)

    ads = "".join(f"ad{i},{i % 2},{10 + i % 3}\n" for i in range(300))
    saved(HEAD + ",150,3300,Grand total\n" + ads, "in/a.csv")
    saved(HEAD + ads + 'x,1,1\nИтого,151,"3,301"\n\nReport Time,2025/04/01\nZone,UTC\n', "in/b.csv")
    saved(HEAD + ads + "Total: Account,900,40000\n", "in/c.csv")
    found, notes = on_executors(tmp_path / "in")
    assert found == (901, 451, 9901)
    assert all(name in notes for name in ("Grand total", "Итого", "Report Time", "Account"))

    found, notes = on_executors(saved(segmented(DAYS, "Razem: ", keywords=5, overall=False)[0]))
    assert found == segmented(DAYS, "Razem: ", keywords=5)[1] and "180 summary rows" in notes
    with pytest.raises(InputError, match="look rounded"):
        on_executors(saved(HEAD + ads + "1.2E+17,1,1\n" * 2))

    parts = "".join(f"ad{i},young,1,10\nad{i},old,0,5\n" for i in range(150))
    found, notes = on_executors(saved(AGES + parts + "".join(f"ad{i},All,1,15\n" for i in range(150))))
    assert found == (300, 150, 2250) and "150 rows" in notes


def test_a_frame_loses_its_totals_as_a_file_does():
    ads = pd.DataFrame(
        {"ad": [*"abcd"], "age": [*"xxyy"], "clicks": [12, 3, 0, 7], "views": [340, 90, 25, 61]}
    )
    summed = ads.copy()
    summed.loc["Total"] = ads.sum()
    for frame in (
        summed,
        pd.concat([ads, pd.DataFrame([{"ad": "Total", "clicks": 22, "views": 516}])]),
        pd.concat([ads[["clicks", "views"]].sum().to_frame().T, ads]),
        ads.pivot_table(["clicks", "views"], "ad", aggfunc="sum", margins=True),
    ):
        result = bs.estimate(frame, unit="ad", successes="clicks", trials="views", method="linear", folds=2)
        assert list(result.estimates["ad"]) == [*"abcd"] and result.estimates["views"].sum() == 516
        assert "was left out as the sum" in " ".join(result.summary.warnings)
        assert len(read(frame, options(keep_total=True)).frame.collect()) == 5
    assert read(ads, options()).notes == []


def test_a_served_model_answers_a_row_that_looks_like_a_total():
    frame = pd.DataFrame({"ad": ["Total", *"abc"], "clicks": [15, 12, 3, 0], "views": [455, 340, 90, 25]})
    for unit in ((), "ad"):
        fit = bs.estimate(frame[1:], unit=unit, successes="clicks", trials="views", method="linear", folds=2)
        assert ServedModel(fit.model, by_row=True).predict(frame)["estimate"].count() == 4


def test_a_frames_other_rows_keep_their_index():
    frame = pd.DataFrame({"ad": ["Total", *"abc"], "clicks": [15, 12, 3, 0], "views": [455, 340, 90, 25]})
    result = bs.estimate(frame, successes="clicks", trials="views", method="linear", folds=2)
    assert result.estimates["clicks"].to_dict() == {1: 12, 2: 3, 3: 0}
