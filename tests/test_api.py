"""The public functions, as editors, type checkers and the manual see them."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli.commands import COMMANDS
from docs.build_api import PAGE, entries, page, public_functions, sections

FUNCTIONS = public_functions()
JOBS = {name: command.function for name, command in COMMANDS.items()} | {"score": bs.Model.score}


@pytest.mark.parametrize("command", JOBS)
def test_the_keywords_and_their_defaults_are_the_options(command):
    parameters = inspect.signature(JOBS[command]).parameters.values()
    assert all(item.kind in (item.POSITIONAL_ONLY, item.KEYWORD_ONLY) for item in parameters)
    assert {item.name: item.default for item in parameters if item.kind == item.KEYWORD_ONLY} == {
        name: inspect.Parameter.empty
        if field.is_required()
        else None
        if field.default_factory
        else field.default
        for name, field in COMMANDS[command].options.model_fields.items()
    }


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_has_a_type_and_an_explanation(name):
    parameters = dict(inspect.signature(FUNCTIONS[name]).parameters)
    parameters.pop("self", None)
    assert all(item.annotation is not item.empty for item in parameters.values())
    meanings = entries(sections(FUNCTIONS[name]).get("Args", ""))
    assert meanings.keys() == parameters.keys()
    assert all(meaning and "--" not in meaning for meaning in meanings.values())


def test_every_example_runs(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"bs": bs, "pd": pd}
    for function in FUNCTIONS.values():
        exec(sections(function)["Example"], names)
    assert isinstance(names["result"], bs.Result) and Path("rates.png").is_file()


def test_the_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run `make docs`"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"successes": "y", "trails": "n"}, "Did you mean 'trials'"),
        ({}, "--successes is required"),
        ({"successes": "y", "covariate": "x"}, "Did you mean 'covariates'"),
        ({"successes": "y", "no_size_feature": True}, "Did you mean 'size_feature'"),
        ({"successes": "y", "tracking": False, "guard": 2}, "needs tracking"),
    ],
)
def test_a_call_is_checked_as_flags_are(keywords, message):
    with pytest.raises(bs.InputError, match=message):
        bs.estimate("ads.csv", **keywords)


SCRIPT = """import binshrink_spark as bs
result = bs.estimate(bs.datasets.ads(), successes="clicks", unit=["ad_id"], learner="ols")
reveal_type(result.summary.units)
reveal_type(result.model)
bs.estimate("ads.csv", successes="clicks", trails="views")
bs.estimate("ads.csv", successes="clicks", method="best")
bs.estimat
bs.forecast("ads.csv", successes="clicks", unit="ad_id")
result.model.score("ads.csv", overwrite="yes")
"""


def test_mypy_checks_a_users_script(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(PAGE.parents[1])  # where the cache of `make lint` saves most of the time
    (script := tmp_path / "script.py").write_text(SCRIPT)
    report, _, _ = mypy.run([str(script)])
    found = dict(reversed(re.findall(r"script.py:(\d): (.*)", report)))
    assert sorted(found) == ["3", "4", "5", "6", "7", "8", "9"], report
    assert found["3"].endswith('int"') and found["4"].endswith('.Model"')
    assert 'Unexpected keyword argument "trails"' in found["5"]
