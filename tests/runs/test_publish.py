"""What a job may replace, and what a replaced result keeps."""

import os
import pickle
from pathlib import Path

import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.rates.model import level_tables
from binshrink_spark.runs import publish
from tests.clicks import COUNTS, ads

DOCUMENTS = {"summary": "summary.json", "report": "report.html", "model": "model.json"}


@pytest.fixture(autouse=True)
def small_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(level_tables, "MAX_INLINE_LEVELS", 10)
    monkeypatch.setattr(publish.Page, "_draw", lambda page: {plot.name: b"" for plot in page.review.plots})


def fit(seed=0, **given):
    frame = ads(seed=seed)
    return bs.estimate(frame, **COUNTS, categorical="campaign", method="linear", replicates=10, **given)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("option", "name"),
    [
        *(("output", name) for name in ["thesis.docx", "rates.XLSX", "rates.json", "rates.csv.gz", "a.txt"]),
        ("output", "s3://bucket/rates.tsv"),
        ("report", "report.pdf"),
        ("summary", "summary.csv"),
        ("model", "mlflow.db"),
    ],
)
def test_a_name_that_promises_another_format_is_refused(option, name):
    with pytest.raises(bs.InputError, match=f"--{option} cannot be written as"):
        fit(**{option: name}, overwrite=True)
    assert not list(Path().iterdir())


def test_overwrite_replaces_earlier_results_and_no_other_file():
    results = {"output": "rates.2025-03-01", "segments": "sites.csv", "by": "site", **DOCUMENTS}
    fit(**results)
    fit(**results, overwrite=True)
    for name, text in {
        "notes": "Mine.",
        "package.json": '{\n  "name": "mine"\n}',
        "index.html": "<!doctype html><p>Mine.",
        "book.csv": "PK\3\4\0",
        "mine.parquet": "PAR1",
    }.items():
        Path(name).write_text(text)
    before = contents()
    for option, name in [
        *((option, "notes") for option in ("output", *DOCUMENTS)),
        ("output", "book.csv"),
        ("output", "mine.parquet"),
        ("summary", "package.json"),
        ("summary", "model.json"),
        ("model", "summary.json"),
        ("report", "index.html"),
    ]:
        with pytest.raises(bs.InputError, match=f"{name} exists and is not an earlier {option}"):
            fit(**{option: name}, overwrite=True)
    assert contents() == before


def test_a_job_never_replaces_its_config(capsys):
    text = "command: estimate\ninput: ads.csv\nsuccesses: clicks\noverwrite: true\nsummary: ./job.json\n"
    Path("job.json").write_text(text)
    assert main(["run", "job.json"]) == 2
    assert "this job's config" in capsys.readouterr().err and Path("job.json").read_text() == text


@pytest.mark.parametrize("moment", ["_results", "move_into_place"])
@pytest.mark.parametrize(("option", "name"), [("output", "out.csv"), ("output", "out"), ("model", "m.json")])
def test_of_two_jobs_at_once_only_the_first_publishes(monkeypatch, moment, option, name):
    """The other job ends before this one stages its results, or in the instant before their commit."""
    owner = "runs.publish" if moment == "_results" or option == "model" else "io.writing.staged"
    real, won = getattr(publish, moment), {}

    def after_another_job(*arguments, **keywords):
        monkeypatch.setattr(f"binshrink_spark.{owner}.{moment}", real)
        fit(1, **{option: name})
        won.update({path: data for path, data in contents().items() if path.parts[0][0] != "."})
        return real(*arguments, **keywords)

    monkeypatch.setattr(f"binshrink_spark.{owner}.{moment}", after_another_job)
    with pytest.raises(bs.InputError, match=f"{name} exists: another job wrote it"):
        fit(**{option: name}, summary="summary.json")
    assert won and contents() == won


def test_a_job_that_has_lost_its_last_target_publishes_none(monkeypatch):
    def after_another_job(*arguments, real=publish._results):
        Path("summary.json").write_text("theirs")
        return real(*arguments)

    monkeypatch.setattr(publish, "_results", after_another_job)
    with pytest.raises(bs.InputError, match="Nothing was published"):
        fit(output="out.csv", summary="summary.json")
    assert contents() == {Path("summary.json"): b"theirs"}


def test_a_loaded_model_outlives_refits(engine):
    expected = fit(model="model.json").model.score(ads(50))
    loaded = bs.load_model("model.json")
    fit(1, model="model.json", overwrite=True).model.save("model.json")
    assert len(contents()) == 2
    loaded.save("copy.json")
    pd.testing.assert_frame_equal(loaded.score(ads(50), engine=engine), expected)
    for model in (pickle.loads(pickle.dumps(loaded)), bs.load_model("copy.json")):
        pd.testing.assert_frame_equal(model.score(ads(50)), expected)


def test_replaced_results_keep_their_owner_and_permissions():
    def access():
        stats = ((path.is_dir(), path.stat()) for path in Path().rglob("*"))
        return {(is_dir, stat.st_mode & 0o777, stat.st_uid, stat.st_gid) for is_dir, stat in stats}

    owner = (1234, 5678) if os.getuid() == 0 else (os.getuid(), os.getgid())
    fit(output="out", **DOCUMENTS)
    for path in Path().rglob("*"):
        os.chown(path, *owner)
        path.chmod(0o750 if path.is_dir() else 0o640)
    model = fit(1, output="out", **DOCUMENTS, overwrite=True).model
    assert access() == {(True, 0o750, *owner), (False, 0o640, *owner)}
    Path("model.json").chmod(0o600)
    model.save("model.json")
    assert [path.stat().st_mode & 0o777 for path in Path().glob("model.json*")] == [0o600] * 2


def test_scores_that_spark_has_yet_to_compute_outlive_a_refit(spark):
    fit(model="model.json")
    scores = bs.load_model("model.json").score(spark.createDataFrame(ads(50)))
    fit(1, model="model.json", overwrite=True)
    assert len(scores.collect()) == 50
