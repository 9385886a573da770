import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge

import binshrink_spark as bs
from binshrink_spark.rates.model import level_tables
from tests.clicks import COUNTS, FORMAT_1, ads, events, in_long_form

SAMPLE = FORMAT_1 / "models/adaptive.json"
COVARIATES = {"covariates": ["price", "site", "start", "video"], "categorical": "campaign"}


def new_ads():
    frame = ads(60, seed=1)
    frame.loc[:9, ["site", "campaign"]] = "unseen", 999
    frame.loc[5:12, ["views", "clicks"]] = 0
    return frame


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (pd.DataFrame, {**COUNTS, **COVARIATES, "by": "site"}),
        (
            in_long_form,
            {
                **COUNTS,
                **COVARIATES,
                "unit": "ad",
                "arm": "arm",
                "first": "a",
                "second": "b",
                "method": "linear",
                "by": "site",
            },
        ),
        (
            lambda f: events(f).assign(video=lambda e: np.arange(len(e)) % 2 > 0),
            {"successes": "clicks", "unit": "ad", **COVARIATES, "learner": "boosted", "folds": 4},
        ),
    ],
)
def test_a_saved_model_scores_as_the_fitted_one_does(tmp_path, monkeypatch, shape, options):
    monkeypatch.setattr(level_tables, "MAX_INLINE_LEVELS", 10 if "by" in options else 1000)
    result = bs.estimate(shape(ads()), **options, model=tmp_path / "model.json")
    result.model.save(tmp_path / "model.json")
    assert len(list(tmp_path.iterdir())) == 1 + ("by" in options)
    model, frame = bs.load_model(tmp_path / "model.json"), shape(new_ads()).reset_index(drop=True)
    on_pandas = model.score(frame)
    assert_frame_equal(on_pandas, result.model.score(frame))
    assert list(on_pandas) == list(result.estimates) and on_pandas["estimate"].notna().all()
    assert np.corrcoef(model.score(shape(ads()))["estimate"], result.estimates["estimate"])[0, 1] > 0.9
    assert len(model.score(model.input_example())) == 1


@pytest.mark.parametrize("inline", [10, 1000])
def test_level_sums_pass_from_either_engine_through_a_file_to_the_other(spark, tmp_path, monkeypatch, inline):
    monkeypatch.setattr(level_tables, "MAX_INLINE_LEVELS", inline)
    bs.estimate(ads(), **COUNTS, categorical="campaign", model=tmp_path / "model.json", engine="spark")
    assert len(list(tmp_path.iterdir())) == 1 + (inline < 80)
    expected = bs.estimate(ads(), **COUNTS, categorical="campaign").model.score(new_ads())
    assert_frame_equal(bs.load_model(tmp_path / "model.json").score(new_ads(), engine="spark"), expected)


def test_a_pandas_frame_is_scored_in_memory_with_its_index():
    frame = ads(9).set_axis(list("abcabcabc"))
    assert list(bs.load_model(SAMPLE).score(frame, invalid="skip").index) == list("abcabcabc")


def test_a_pickled_learner_needs_consent_both_ways(tmp_path):
    model, path = (
        bs.estimate(ads(), **COUNTS, covariates="price", learner=Ridge()).model,
        tmp_path / "model.json",
    )
    with pytest.raises(bs.InputError, match="allow_code"):
        model.save(path)
    model.save(path, allow_code=True)
    with pytest.raises(bs.InputError, match="allow_code"):
        bs.load_model(path)
    assert_frame_equal(bs.load_model(path, allow_code=True).score(ads()), model.score(ads()))


def test_pandas_is_scored_without_spark():
    script = (
        "import sys; sys.modules['pyspark'] = None; import binshrink_spark as bs;"
        "model = bs.load_model(sys.argv[1]); print(len(model.score(model.input_example())))"
    )
    command = [sys.executable, "-W", "ignore", "-c", script, SAMPLE]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "1\n"


def test_a_change_of_exposure_is_warned_of():
    with pytest.warns(UserWarning, match="--no-size-feature"):
        bs.load_model(SAMPLE).score(ads().assign(views=lambda f: f["views"] * 28))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clicks": 0.5}, "fractional count in 5"),
        ({"clicks": 999}, "more successes"),
        ({"price": "dear"}, "'price'"),
    ],
)
def test_bad_pandas_rows_are_refused(change, message):
    with pytest.raises(bs.InputError, match=message):
        bs.load_model(SAMPLE).score(ads(5).assign(**change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a binshrink model"),
        ("[]", "not a binshrink model"),
        ('{"kind": "binshrink model", "format": 99}', "Upgrade"),
        (None, "cannot be read"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "model.json").write_text(text)
    with pytest.raises(bs.InputError, match=message):
        bs.load_model(tmp_path / "model.json")


def test_a_model_that_knows_durations_as_text_still_finds_their_levels():
    frame = ads(300).assign(age=pd.to_timedelta(np.arange(300) % 3 * 7, "D"))
    frame["clicks"] = np.where(frame.age > pd.Timedelta(days=7), frame[COUNTS["trials"]] // 2, 0)
    spelt = frame.assign(age=frame.age.map(str))
    model = bs.estimate(spelt, **COUNTS, covariates="age").model
    assert_frame_equal(*(model.score(rows).drop(columns="age") for rows in (frame, spelt)))
