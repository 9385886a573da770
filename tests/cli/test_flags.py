import re
import subprocess
import sys

import pytest

from binshrink_spark import InputError
from binshrink_spark.base.errors import SetupError
from binshrink_spark.cli import job, main
from binshrink_spark.cli.commands import COMMANDS
from binshrink_spark.cli.flags import parse_command_line

ESTIMATE = ["estimate", "ads.csv", "--successes", "clicks"]


def options(*words):
    return parse_command_line([*ESTIMATE, *words]).options


def test_repeated_flags_collect_and_commas_stay_in_a_name():
    parsed = options("--unit", "ad", "--covariate", "clicks, paid (%)", "--unit=site", "--covariate", "-x")
    assert parsed.unit == ("ad", "site")
    assert parsed.covariates == ("clicks, paid (%)", "-x")


@pytest.mark.parametrize(("text", "pair"), [("0.5,0", (0.5, 0)), ("0.5,-1", (0.5, -1))])
def test_a_pair_is_one_value(text, pair):
    assert options("--status-quo", text).status_quo == pair


def test_a_value_with_a_leading_dash_reaches_the_options():
    with pytest.raises(InputError, match=r"--status-quo cannot be '-0\.5,0': λ₁ must lie"):
        options("--status-quo", "-0.5,0")


def test_switches():
    assert options().size_feature and options().tracks and not options().overwrite
    switched = options("--no-size-feature", "--no-tracking", "--overwrite", "--experiment", "unused")
    assert not switched.size_feature and not switched.tracks and switched.overwrite


def test_score_takes_the_model_first():
    assert parse_command_line(["score", "model.json", "new.csv"]).arguments == ["model.json", "new.csv"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["estimat"], "Did you mean 'estimate'?"),
        (["--verison"], "Did you mean '--version'?"),
        (["estimate", "--successes", "clicks"], "required: INPUT"),
        (["estimate", "ads.csv"], "--successes is required."),
        ([*ESTIMATE, "more.csv"], "more.csv"),
        ([*ESTIMATE, "--trails", "n"], "Did you mean '--trials'?"),
        ([*ESTIMATE, "--successes", "views"], "--successes is given twice"),
        ([*ESTIMATE, "--trials", "--overwrite"], "--trials: expected one argument"),
        ([*ESTIMATE, "--folds", "many"], "--folds cannot be 'many'"),
        ([*ESTIMATE, "--history", "rates.csv"], "table:NAME"),
        ([*ESTIMATE, "--summary", "table:rates"], "--summary is a file"),
        ([*ESTIMATE, "--run-date", "2025-02-30"], "such as 2025-03-01"),
        ([*ESTIMATE, "--guard", "1"], "greater than 1"),
        ([*ESTIMATE, "--guard", "2", "--no-tracking"], "needs tracking"),
        ([*ESTIMATE, "--register", "rates", "--no-tracking"], "needs tracking"),
    ],
)
def test_a_mistake_gets_status_2_and_one_line(words, message, capsys):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert (out, err.count("\n")) == ("", 1)


SHARED_FLAGS = (
    "--where --invalid --output --overwrite --summary --report --experiment --tracking-uri --no-tracking "
    "--blank --fractional --header-row --scratch --engine --no-log-rows"
)
FIT_FLAGS = (
    "--successes --trials --unit --vs-successes --vs-trials --arm --first --second --covariate --learner "
    "--prediction --vs-prediction --folds --fold-column --group --method --by --no-size-feature "
    "--replicates --level --seed --status-quo --cluster --threshold --false-discovery"
)
PROMISED_FLAGS = {
    "estimate": f"{FIT_FLAGS} --model --register",
    "forecast": "--time --period --successes --trials --unit --covariate --categorical --level --seed "
    "--threshold --false-discovery --success-time --posterior",
    "backfill": "--time --success-time --period --successes --trials --unit --covariate --categorical "
    "--level --seed --start --posterior",
    "explain": "--successes --trials --time --period --since --until --dimension --top --level",
    "score": "--allow-code",
    "validate": f"{FIT_FLAGS} --holdout --repeats",
    "population": "--successes --trials --unit --sizes --planned --share --value --strata",
    "fuse": "--experiment-data --observed-data --stratum --treated --outcome --covariate --propensity "
    "--estimator --gamma --effects",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_the_flags_that_scheduled_jobs_rely_on(name, capsys):
    assert main([name, "--help"]) == 0
    entries = re.findall(r"^  (--[\w-]+(?:, --[\w-]+)?)", capsys.readouterr().out, re.MULTILINE)
    listed = set(", ".join(entries).split(", "))
    assert set(f"{PROMISED_FLAGS[name]} {SHARED_FLAGS}".split()) - listed == set()


def test_help_and_version_load_neither_spark_nor_mlflow():
    code = f"""
import sys
from binshrink_spark.cli import main
for words in [["--help"], ["--version"], ["run", "-h"], *([name, "--help"] for name in {list(COMMANDS)})]:
    assert main(words) == 0
print("loaded:", *{{"pyspark", "mlflow", "pandas", "matplotlib"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("loaded:\n")


@pytest.mark.parametrize(
    ("error", "status", "has_traceback"),
    [(InputError, 2, False), (SetupError, 1, False), (OSError, 1, True)],
)
def test_failures_end_the_command_and_raise_in_a_wheel_task(
    error, status, has_traceback, monkeypatch, capsys
):
    address = "s3://me:" + "hunter2" + "@bucket/ads"

    def fail(*arguments, **keywords):
        raise error(f"Cannot open {address}")

    monkeypatch.setattr("binshrink_spark.runs.job._start", fail)
    assert main(ESTIMATE) == status
    message = capsys.readouterr().err
    assert "bucket/ads" in message and "hunter2" not in message
    assert ("Traceback" in message) == has_traceback
    with pytest.raises(error):
        job(ESTIMATE)
