"""The commands: which options each takes, and which public function it calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.runs.options import JobOptions

if TYPE_CHECKING:
    from binshrink_spark.runs.result import Result

ARGUMENTS = {
    "model": "A model that `binshrink estimate --model` saved.",
    "input": "A file, folder or glob of CSV, TSV, Parquet or JSON Lines, an .xlsx file, or table:NAME.",
}


@dataclass(frozen=True)
class Command:
    """Its modules are named, not imported, so that asking for help loads neither Spark nor MLflow."""

    purpose: str
    package: str
    options_name: str
    function_name: str
    arguments: tuple[str, ...] = ("input",)

    @property
    def options(self) -> type[JobOptions]:
        return resolve_name(f"binshrink_spark.{self.package}.options:{self.options_name}")

    @property
    def function(self) -> Callable[..., "Result"]:
        return resolve_name(f"binshrink_spark.{self.package}.{self.function_name}")


COMMANDS = {
    "estimate": Command(
        "Shrink many rates, or their differences.", "rates", "EstimateOptions", "api:estimate"
    ),
    "forecast": Command(
        "Forecast each rate in the next period.", "forecasting", "ForecastOptions", "api:forecast"
    ),
    "backfill": Command(
        "Give each past period the forecast known before it.",
        "forecasting.backfill",
        "BackfillOptions",
        "api:backfill",
    ),
    "explain": Command("Find the segments that moved a rate.", "explaining", "ExplainOptions", "api:explain"),
    "score": Command(
        "Apply a saved model to new units.", "rates", "ScoreOptions", "model.model:score", ("model", "input")
    ),
    "validate": Command(
        "Compare methods on held-out trials.", "validation", "ValidateOptions", "api:validate"
    ),
    "population": Command(
        "Estimate a mean over strata, empty ones too.",
        "population",
        "PopulationOptions",
        "api:population_mean",
    ),
    "fuse": Command(
        "Combine an experiment with observational data.", "fusion", "FuseOptions", "api:fuse", ()
    ),
}


@dataclass(frozen=True)
class Call:
    """A command with checked options, ready to run."""

    command: Command
    arguments: list[str]
    options: JobOptions

    @classmethod
    def of(cls, name: str, given: Mapping[str, object]) -> "Call":
        command = command_named(name)
        for argument in command.arguments:
            if not isinstance(given.get(argument), str):
                raise InputError(f"`{name}` needs one `{argument}`. {ARGUMENTS[argument]}")
        options = command.options.parse(
            {key: value for key, value in given.items() if key not in command.arguments}
        )
        if options.tracking is None:
            options = options.model_copy(update={"tracking": True})
        return cls(command, [str(given[argument]) for argument in command.arguments], options)

    def run(self) -> "Result":
        given = {name: getattr(self.options, name) for name in self.options.model_fields_set}
        return self.command.function(*self.arguments, **given)


def command_named(name: str) -> Command:
    if name not in COMMANDS:
        suggestion = did_you_mean(name, [*COMMANDS, "run"]) or f" The commands are {', '.join(COMMANDS)}."
        raise InputError(f"There is no command {name!r}.{suggestion}")
    return COMMANDS[name]
