"""Follows the tutorial in the working folder. As a script, it uses the installed command."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"


def follow(command):
    """Run every block, and check what the page says of them. `command` gives an exit status."""
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "yaml":
            Path("nightly.yaml").write_text(block)
        else:
            for program, *words in map(shlex.split, block.replace("\\\n", "").splitlines()):
                assert program == "mlflow" or command(words) == 0, words

    raw, shrunken = (names["ads"].nlargest(50, column).mean() for column in ("raw_rate", "estimate"))
    assert raw.raw_rate > 1.5 * raw.true_rate and shrunken.true_rate > raw.true_rate
    assert abs(shrunken.estimate / shrunken.true_rate - 1) < 0.15
    assert len(names["called"]) > 500 and names["wrong"] < 0.14
    assert "the segment placement = feed had" in names["why"].review.verdict[0]
    assert len(pd.read_csv("rates.csv")) == 2000 and Path("report.html").is_file()
    assert len(pd.read_csv("tomorrow.csv")) == names["tomorrow"].summary.units


if __name__ == "__main__":
    follow(lambda words: subprocess.run([Path(sys.executable).with_name("binshrink"), *words]).returncode)
