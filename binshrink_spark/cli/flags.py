"""The command line, generated from the options."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NoReturn, get_args, get_origin

from pydantic.fields import FieldInfo

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.base.options import flag
from binshrink_spark.cli.commands import ARGUMENTS, COMMANDS, Call, command_named
from binshrink_spark.cli.config import read_config
from binshrink_spark.runs.build import commit, version

EXAMPLE = "binshrink estimate ads.csv --successes clicks --trials impressions --unit ad_id"
RUN_PURPOSE = "Run any command from a YAML file."


class _Parser(ArgumentParser):
    def __init__(self, name: str, description: str, **settings: Any) -> None:
        super().__init__(
            name, description=description, allow_abbrev=False, argument_default=SUPPRESS, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def parse(self, words: Sequence[str]) -> dict[str, Any]:
        return vars(self.parse_args(list(self._checked(words))))

    def _checked(self, words: Sequence[str]) -> Iterator[str]:
        """Join each flag to its value, which argparse would take for a flag if it began with a dash."""
        known = self._option_string_actions
        seen = set()
        rest = list(words)
        while rest:
            word = rest.pop(0)
            name = word.partition("=")[0]
            if name.startswith("--") and name != "--":
                if name not in known:
                    raise InputError(
                        f"There is no option {name}.{did_you_mean(name, known)} See `{self.prog} --help`."
                    )
                if name in seen and known[name].nargs is None:
                    raise InputError(f"{name} is given twice, and takes one value. Keep one.")
                seen.add(name)
                if word == name and known[name].nargs != 0 and rest and not rest[0].startswith("--"):
                    word = f"{name}={rest.pop(0)}"
            yield word


def parse_command_line(words: Sequence[str]) -> Call:
    name, *rest = words or ["--help"]
    if name.startswith("-"):
        _overview().parse([name])
    if name == "run":
        given = _run_parser().parse(rest)
        return read_config(given["config"], given.get("set", []))
    for word in rest:
        command_named(name).options.refuse(word.partition("=")[0])
    return Call.of(name, _command_parser(name).parse(rest))


def _overview() -> _Parser:
    purposes = {name: command.purpose for name, command in COMMANDS.items()} | {"run": RUN_PURPOSE}
    commands = "\n".join(f"  {name:<12}{purpose}" for name, purpose in purposes.items())
    parser = _Parser(
        "binshrink",
        f"Better estimates of many rates at once.\n\ncommands:\n{commands}",
        usage="binshrink COMMAND [options]",
        epilog=f"example:\n  {EXAMPLE}\n\n`binshrink COMMAND --help` lists a command's options.",
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"binshrink {version()}, commit {commit()}")
    return parser


def _run_parser() -> _Parser:
    parser = _Parser("binshrink run", RUN_PURPOSE)
    parser.add_argument(
        "config", metavar="CONFIG.yaml", help="Names a `command`, its `input` and its options."
    )
    parser.add_argument(
        "--set",
        action="extend",
        nargs=1,
        metavar="KEY=VALUE",
        help="Override a value of the file, such as run_date=2025-03-01. Repeatable.",
    )
    return parser


def _command_parser(name: str) -> _Parser:
    command = command_named(name)
    usage = " ".join(["binshrink", name, *map(str.upper, command.arguments), "[options]"])
    parser = _Parser(f"binshrink {name}", command.purpose, usage=usage)
    for argument in command.arguments:
        parser.add_argument(argument, metavar=argument.upper(), help=ARGUMENTS[argument])
    for title, fields in command.options.sections():
        group = parser.add_argument_group(title)
        for option, field in fields.items():
            if option not in command.arguments:
                group.add_argument(flag(option), dest=option, **_settings(option, field))
    return parser


def _settings(name: str, field: FieldInfo) -> dict[str, Any]:
    kinds = list(_kinds(field.annotation))
    text = (field.description or "").replace("%", "%%")
    if bool in kinds:
        return {"action": "store_true" if field.default is False else BooleanOptionalAction, "help": text}
    choices = [str(choice) for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    metavar = "|".join(choices) or field.title or flag(name)[2:].upper().replace("-", "_")
    if tuple[str, ...] in kinds:
        return {"action": "extend", "nargs": 1, "metavar": metavar, "help": f"{text} Repeatable."}
    if field.is_required():
        text += " Required."
    elif isinstance(field.default, str | int | float):
        text += f" Default: {field.default}."
    return {"metavar": metavar, "help": text}


def _kinds(annotation: object) -> Iterator[object]:
    """A type, and the types that a union or an annotation wraps."""
    yield annotation
    if get_origin(annotation) not in (tuple, Literal):
        for argument in get_args(annotation):
            yield from _kinds(argument)
