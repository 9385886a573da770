"""Large local files are summed a part at a time, to the answers that the whole file gives."""

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.engine.arrow import streamed
from binshrink_spark.io import progress
from binshrink_spark.io.reading import file_reading, parquet, sizes

ROWS = 6000
EVENTS = {"successes": "clicked", "unit": "ad"}


@pytest.fixture(scope="module")
def events():
    random = np.random.default_rng(0)
    ad = random.integers(150, size=ROWS)
    day = np.sort(random.integers(12, size=ROWS))
    return pd.DataFrame(
        {
            "ad": ad,
            "name": [f"ad {number}" for number in ad],
            "site": np.array(["a", "b", None])[ad % 3],
            "bid": (ad % 7 / 2).astype(str),
            "slot": random.integers(3, size=ROWS),
            "visitor": random.integers(900, size=ROWS),
            "arm": random.choice(["x", "y"], ROWS),
            "time": pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D"),
            "spelt": [f"{number + 10}.01.2025" for number in day],
            "page": [{"depth": int(depth)} for depth in ad % 2],
            "guess": random.uniform(0.05, 0.3, ROWS),
            "clicked": random.binomial(1, 0.05 + ad / 600),
        }
    )


@pytest.fixture(scope="module")
def folder(events, tmp_path_factory):
    path = tmp_path_factory.mktemp("events")
    for half, rows in enumerate([events[: ROWS // 2], events[ROWS // 2 :]]):
        (path / f"half={half}").mkdir()
        rows.to_parquet(path / f"half={half}" / "part.parquet", coerce_timestamps="us", index=False)
    return path


@pytest.fixture
def in_parts(monkeypatch):
    def start():
        monkeypatch.setattr(file_reading, "STREAMED_ROWS", 100)
        monkeypatch.setattr(parquet, "BATCH_ROWS", 700)
        monkeypatch.setattr(streamed, "ROWS_AT_ONCE", 200)
        monkeypatch.setattr(streamed, "LEAST_PART_ROWS", 1000)

    return start


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (bs.estimate, EVENTS | {"covariates": ["site", "bid", "page.depth", "half"], "by": "site"}),
        (bs.estimate, EVENTS | {"unit": "name", "cluster": "visitor", "covariates": "slot"}),
        (bs.estimate, EVENTS | {"adjust_for": "slot", "time": "spelt"}),
        (bs.estimate, EVENTS | {"arm": "arm", "first": "x", "second": "y", "prediction": "guess"}),
        (bs.forecast, EVENTS | {"time": "time", "covariates": "site"}),
        (bs.forecast, EVENTS | {"time": "time", "success_time": "time"}),
        (bs.validate, EVENTS | {"covariates": "site"}),
        (bs.population_mean, EVENTS | {"unit": ["ad", "time"]}),
        (bs.population_mean, EVENTS | {"strata": pd.DataFrame({"ad": range(200)})}),
    ],
)
def test_only_sums_are_held(folder, in_parts, monkeypatch, command, options):
    whole = command(folder, **options, engine="memory")
    in_parts()
    monkeypatch.setattr(
        streamed.StreamedFrame, "table", property(lambda _: pytest.fail("All rows were held."))
    )
    found = command(folder, **options, engine="memory")
    pd.testing.assert_frame_equal(found.estimates, whole.estimates, rtol=1e-6)
    assert found.summary.warnings == whole.summary.warnings


def test_rows_without_a_key_are_held_and_keep_their_folds(folder, in_parts):
    options = {"successes": "clicked", "covariates": "site", "method": "linear", "engine": "memory"}
    events = {**options, "trials": "ad", "invalid": "skip"}
    whole = bs.estimate(folder, **events)
    in_parts()
    pd.testing.assert_frame_equal(bs.estimate(folder, **events).estimates, whole.estimates)


def test_an_error_names_its_rows(events, in_parts, tmp_path):
    in_parts()
    events.assign(clicked=events.clicked.mask(events.index == 5000, -1)).to_parquet(tmp_path / "in.parquet")
    with pytest.raises(bs.InputError, match=rf"negative count in 1 row \(ad={events.ad[5000]}, clicked=-1\)"):
        bs.estimate(tmp_path / "in.parquet", **EVENTS, engine="memory")


def test_memory_follows_the_units_and_spark_takes_over_beyond_it(
    folder, in_parts, monkeypatch, spark, capsys
):
    in_parts()
    monkeypatch.setattr(sizes, "available_memory", lambda: 10**6)
    assert bs.estimate(folder, **EVENTS, engine="memory").summary.units == 150
    with pytest.raises(bs.InputError, match=r"too large.*summed.*--engine spark"):
        bs.estimate(folder, **EVENTS | {"unit": ["ad", "time", "slot"]}, engine="memory")
    words = f"estimate {folder} --successes clicked --unit ad --unit time --unit slot --method linear"
    assert main([*words.split(), "--no-tracking"]) == 0
    assert "goes over to Spark" in capsys.readouterr().err


def test_each_pass_over_a_large_file_shows_its_progress(events, in_parts, tmp_path, monkeypatch, capsys):
    in_parts()
    monkeypatch.setattr(file_reading, "MAX_DRIVER_BYTES", 0)
    monkeypatch.setattr(progress, "PROGRESS_SECONDS", -1)
    events[["ad", "clicked"]].to_csv(path := tmp_path / "events.csv", index=False)
    assert main(["estimate", str(path), "--successes", "clicked", "--unit", "ad", "--no-tracking"]) == 0
    said = capsys.readouterr().err
    assert "Checking the text: 0 MiB" in said and f"Reading the input: {ROWS:,} rows" in said
