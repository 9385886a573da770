"""A job described in a YAML file."""

import re
from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import yaml

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.base.options import flag
from binshrink_spark.cli.commands import COMMANDS, Call, command_named
from binshrink_spark.io.options import local_path
from binshrink_spark.runs.options import ScheduleOptions

CONFIG_VERSION = "1"
# Also matches near misses, so that they are refused and not passed on as text.
PLACEHOLDER = re.compile(r"\$?\{+\s*run.?date([^{}]*)\}+", re.IGNORECASE)
WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}


class _Loader(yaml.BaseLoader):
    """Leaves values as text for the options to parse. YAML would guess an arm `no` or `007` into another."""

    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else WORDS.get(node.value, node.value)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [_option(str(key.value)) for key, _ in node.value]
        for (key, _), spelling in zip(node.value, keys, strict=True):
            if keys.count(spelling) > 1:
                raise yaml.YAMLError(f"the key {key.value!r} is given twice")
        return super().construct_mapping(node, deep)


def read_config(path: str, overrides: Sequence[str] = ()) -> Call:
    values = _read(path)
    for override in overrides:
        key, value = _override(override)
        values = {name: item for name, item in values.items() if _option(name) != _option(key)} | {key: value}

    if (version := values.pop("version", None) or CONFIG_VERSION) != CONFIG_VERSION:
        raise InputError(
            f"{path} has config version {version!r}, and this release reads version {CONFIG_VERSION}. "
            "Correct it, or upgrade binshrink_spark."
        )
    if not values.get("command"):
        raise InputError(
            f"{path} names no `command`. Add one of {', '.join(COMMANDS)}, as in `command: estimate`."
        )
    name = str(values.pop("command"))
    values = _by_keyword(values, name, path)
    schedule = ScheduleOptions.parse({"run_date": values.pop("run_date", None)})
    dated = {key: _dated(value, schedule.run_date) for key, value in values.items()}
    if schedule.has_run_date or dated != values:
        dated["run_date"] = schedule.run_date
    dated.setdefault("run_name", Path(path).stem)
    call = Call.of(name, dated)
    for option, place in call.options.destinations().items():
        if (target := local_path(place)) and target.exists() and target.samefile(path):
            raise InputError(f"{flag(option)} names {path}, which is this job's config. Write elsewhere.")
    return call


def _read(path: str) -> dict[str, object]:
    try:
        values = yaml.load(Path(path).read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"The config file {path} cannot be read: {error.strerror}.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold lines of `key: value`, such as `command: estimate`.")
    return {str(key): value for key, value in values.items()}


def _override(text: str) -> tuple[str, object]:
    """Only lists are read as YAML, so that a SQL filter needs no second layer of quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as run_date=2025-03-01, not {text!r}.")
    if not value.startswith("["):
        return key.strip(), WORDS.get(value, value)
    try:
        return key.strip(), yaml.load(value, _Loader)
    except yaml.YAMLError:
        raise InputError(f"--set {key} is not a list such as [site, device].") from None


def _by_keyword(values: dict[str, object], name: str, path: str) -> dict[str, object]:
    """The values that are not null. A key may be spelt as a flag, such as `fold-column` or `no-tracking`."""
    command = command_named(name)
    keywords = {flag(keyword): keyword for keyword in (*command.arguments, *command.options.model_fields)}
    found: dict[str, object] = {}
    for key, value in values.items():
        keyword, is_negated = keywords.get(_option(key)), flag(key) != _option(key)
        if keyword is None:
            command.options.refuse(_option(key))
            suggestion = did_you_mean(key, keywords.values())
            raise InputError(f"`{name}` has no option {key!r}, which {path} or --set gives.{suggestion}")
        if is_negated and not isinstance(value, bool | None):
            raise InputError(f"{key} cannot be {value!r}. Give true or false, or use the key {keyword}.")
        if value is not None:
            found[keyword] = not value if is_negated else value
    return found


def _option(key: str) -> str:
    """What all spellings of one option have in common."""
    return flag(key).replace("--no-", "--", 1)


def _dated(value: object, run_date: date) -> object:
    def day(placeholder: re.Match[str]) -> str:
        offset = placeholder[1].replace(" ", "")
        if not re.fullmatch(r"\$?\{run_date([+-]\d{1,5})?(:[^{}]+)?\}", placeholder[0].replace(" ", "")):
            raise InputError(
                f"{placeholder[0]} is no date. Use {{run_date}}, {{run_date - 28}} or {{run_date:%Y%m%d}}."
            )
        days, _, layout = offset.partition(":")
        return format(run_date + timedelta(int(days or 0)), layout)

    return PLACEHOLDER.sub(day, value) if isinstance(value, str) else value
