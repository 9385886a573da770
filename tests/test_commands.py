import json
from pathlib import Path

import pandas as pd

from tests.every_command import RUNS, run_all


def test_every_command_writes_its_output_and_says_where(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_all()
    out, err = capsys.readouterr()
    rows = {name: len(pd.read_parquet(f"{name}.out")) for name in RUNS}
    assert rows == {**dict.fromkeys(RUNS, 400), "arms": 54, "validate": 12, "fuse": 6}
    for name in RUNS:
        summary = json.loads(Path(f"{name}.json").read_text())
        assert summary["format"] == 1 and bool(summary["run_id"]) == (name == "estimate")
        assert f"Output: {name}.out\nSummary" in out or name == "estimate"
    assert err.count("] Starting") == len(RUNS)
