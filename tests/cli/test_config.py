from datetime import UTC, date, datetime

import pytest

from binshrink_spark import InputError
from binshrink_spark.cli.config import read_config

BASE = "command: estimate\ninput: ads.csv\nsuccesses: clicks\n"


@pytest.fixture
def config(tmp_path):
    def read(text, *overrides):
        (tmp_path / "nightly.yaml").write_text(text, encoding="utf-8")
        return read_config(str(tmp_path / "nightly.yaml"), overrides)

    return read


def test_keys_are_keywords_or_flags(config):
    call = config(BASE + "fold-column: part\ncovariate: site\nno-size-feature: true\nstatus_quo: [0.5, 0]")
    assert call.arguments == ["ads.csv"]
    options = call.options
    assert (options.fold_column, options.covariates, options.status_quo) == ("part", ("site",), (0.5, 0))
    assert not options.size_feature
    assert options.tracks and options.run_name == "nightly"


@pytest.mark.parametrize("value", ["no", "on", "007", "1.10", "12:30", "2025-03-01", "true"])
def test_yaml_does_not_guess_an_arm_into_another(config, value):
    assert config(f"{BASE}unit: ad\narm: variant\nfirst: {value}\nsecond: b").options.first == value


def test_set_overrides_any_spelling_and_null_removes(config):
    where = "site = 'a: b' AND n >= 2 # all"
    overrides = ["covariate=[device, age]", "tracking=true", "output=null", f"where={where}", "input=new.csv"]
    call = config(BASE + "covariates: [site]\nno_tracking: true\noutput: rates.csv", *overrides)
    assert call.arguments == ["new.csv"]
    assert (call.options.covariates, call.options.where) == (("device", "age"), where)
    assert call.options.tracks and call.options.output is None


def test_the_run_date_enters_any_value(config):
    text = BASE + "where: day >= '{run_date - 28}' AND id RLIKE 'a{2}'\noutput: out/{run_date+1:%Y%m%d}.csv"
    call = config(text, "run-date=2024-03-01", "input=logs/{run_date}/{a,b}.csv")
    assert call.options.run_date == date(2024, 3, 1)
    assert call.options.where == "day >= '2024-02-02' AND id RLIKE 'a{2}'"
    assert (call.arguments, call.options.output) == (["logs/2024-03-01/{a,b}.csv"], "out/20240302.csv")


def test_the_run_date_is_today_unless_set(config):
    before = datetime.now(UTC).date()
    options = config(BASE + "output: '{run_date}'").options
    assert before <= options.run_date <= datetime.now(UTC).date()
    assert options.output == str(options.run_date)


def test_a_run_date_counts_as_given_if_it_is_set_or_used(config):
    assert not config(BASE).options.has_run_date and not config(BASE, "run_date=null").options.has_run_date
    assert config(BASE, "run_date=2024-03-01").options.has_run_date
    assert config(BASE + "output: '{run_date}'").options.has_run_date


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (BASE + "trails: n", [], "Did you mean 'trials'"),
        (BASE + "trails:", [], "Did you mean 'trials'"),
        (BASE, ["sede=1"], "Did you mean 'seed'"),
        (BASE, ["seed"], "KEY=VALUE"),
        (BASE, ["unit=[a"], "not a list"),
        (BASE, ["run_date=yesterday"], "such as 2025-03-01"),
        (BASE + "where: day = '{run_date - 4w}'", [], "is no date"),
        (BASE + "where: day = '{{ run_date }}'", [], "is no date"),
        (BASE + "successes: views", [], "given twice"),
        (BASE + "folds: 1", [], "--folds cannot be '1'"),
        (BASE + "unit: [a", [], "not valid YAML"),
        (BASE.replace("estimate", "estimates"), [], "Did you mean 'estimate'"),
        (BASE.replace("command", "comand"), [], "names no `command`"),
        ("command: estimate\nsuccesses: clicks", [], "needs one `input`"),
        ("", [], "key: value"),
    ],
)
def test_a_mistake_is_named(config, text, overrides, message):
    with pytest.raises(InputError, match=message):
        config(text, *overrides)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml cannot be read"):
        read_config(str(tmp_path / "absent.yaml"))
