"""The command line on files: both engines write the same rows and summary, or give the same error."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import parquet

import binshrink_spark as bs
from binshrink_spark.cli import main

COUNTS = "--successes clicks --trials impressions"
S = f"--unit ad {COUNTS}"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, ads = tmp_path_factory.mktemp("files"), bs.datasets.ads(400)
    rng = np.random.default_rng(0)
    # Ids that a double cannot tell apart, and keys that differ only in which part is null.
    ads["ad"] = pd.array(2**62 + rng.integers(0, 150, 400), "Int64")
    ads.loc[::17, "ad"] = None
    ads["site"] = rng.choice(np.array(["007", "7", "é", "NA", None]), 400)
    ads["launch"] = pd.Timestamp("2025-01-13") + pd.to_timedelta(rng.integers(0, 15, 400), "D")
    ads.loc[::11, "price"] = None
    for part, rows in ads.groupby(ads.index % 3):
        (path := folder / "typed" / f"part={part}").mkdir(parents=True)
        rows.astype({"impressions": "int32"}).to_parquet(
            path / "ads.parquet", coerce_timestamps="us", index=False
        )
    german = ads.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    (folder / "export.csv").write_bytes(f"Bericht\n\n{german}".encode("cp1252"))
    bad = ads.astype({"clicks": object})
    bad.loc[[3, 50, 51, 300], "clicks"] = [-1, "many", 0.5, None]
    bad.to_csv(folder / "bad.csv", index=False)
    ads.assign(clicks=ads["clicks"].mask(ads.index % 9 == 0, 10**5)).to_json(
        folder / "excess.json", orient="records"
    )
    return folder


# A command on one of the files above, and a phrase of what it prints.
OWN_FILES = {
    "composite key": (f"estimate typed {S} --unit site --covariate price --covariate part", "Estimated"),
    "no key": (f"estimate typed {COUNTS} --covariate launch --categorical site", "Estimated 400"),
    "untidy text": (f"estimate export.csv {S} --covariate price --covariate launch", "as a title"),
    "bad rows": (f"estimate bad.csv {S}", "not a number in 1 row"),
    "bad units": (f"estimate excess.json {S} --unit site", "more successes than trials"),
    "skipped rows": (f"estimate bad.csv {S} --invalid skip --method linear", "4 rows were skipped"),
}
EXPORTS = {
    "overlap": (f"forecast overlap --time date {S}", "20 rows are identical"),
    "partitions": (f"forecast partitions --time year --time month --time day {S}", "2025-02-07"),
    "local midnight": (f"forecast midnight_london_dst.csv --time start_time {S}", "2025-04-01"),
    "part of a time": (f"forecast partitions --time day {S}", "month"),
    "visitors": (f"estimate visitor_null.csv {S} --cluster device_id", "Estimated"),
}


def flattened(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in items for name, leaf in flattened(item, f"{path}/{key}").items()}


def assert_same_on_both(command, phrase, source, target, capsys):
    name, file, *flags = shlex.split(command)
    statuses, printed = [], []
    for engine in ("memory", "spark"):
        results = ["--output", f"{target}/{engine}", "--summary", f"{target}/{engine}.json"]
        statuses.append(
            main([name, str(source / file), *flags, *results, "--engine", engine, "--no-tracking"])
        )
        printed.append("".join(capsys.readouterr()))
        assert phrase in printed[-1]
    assert statuses in ([0, 0], [2, 2]), printed
    if statuses[0]:
        assert printed[0].partition("Error: ")[2] == printed[1].partition("Error: ")[2]
        return
    summaries = [json.loads((target / f"{engine}.json").read_text()) for engine in ("memory", "spark")]
    assert [summary.pop("engine") for summary in summaries] == ["memory", "spark"]
    assert flattened(summaries[0]) == {
        name: pytest.approx(value, rel=1e-4, abs=1e-9) if isinstance(value, float) else value
        for name, value in flattened(summaries[1]).items()
    }
    tables = [parquet.read_table(target / engine) for engine in ("memory", "spark")]
    assert tables[0].schema.types == tables[1].schema.types
    # Parquet keeps no order. The leading columns identify a row.
    order = [(name, "ascending") for name in tables[0].column_names]
    rows = (
        table.sort_by(order).to_pandas(integer_object_nulls=True, ignore_metadata=True) for table in tables
    )
    assert_frame_equal(*rows, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("command", "phrase"), OWN_FILES.values(), ids=OWN_FILES)
def test_awkward_keys_and_bad_rows(spark, folder, tmp_path, capsys, command, phrase):
    assert_same_on_both(command, phrase, folder, tmp_path, capsys)


@pytest.mark.parametrize(("command", "phrase"), EXPORTS.values(), ids=EXPORTS)
def test_files_shaped_like_real_exports(spark, inputs, tmp_path, capsys, command, phrase):
    assert_same_on_both(command, phrase, inputs, tmp_path, capsys)


def test_a_job_in_memory_loads_only_what_it_uses(folder, tmp_path):
    bs.datasets.daily(30, 14).to_csv(tmp_path / "daily.csv", index=False)
    slow = {"pyspark", "py4j", "mlflow", "matplotlib", "sklearn"}
    commands = [
        f"estimate {folder}/export.csv {S} --covariate price --model model.json",
        f"score model.json {folder}/typed",
        f"forecast daily.csv --time date --unit ad_id {COUNTS}",
    ]
    code = (
        "import sys; from binshrink_spark.cli import main\n"
        f"for words in {commands}:\n"
        "    assert main([*words.split(), '--no-tracking']) == 0\n"
        f"    print('loaded:', *{slow} & sys.modules.keys())"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).splitlines()
    estimate, score, forecast = (line.split()[1:] for line in lines if line.startswith("loaded:"))
    assert estimate == score == []
    assert forecast in ([], ["sklearn"])  # for its boosted trees
