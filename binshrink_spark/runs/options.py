"""The options that every command takes."""

import inspect
import os
from datetime import UTC, date, datetime
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator
from pydantic.fields import FieldInfo

from binshrink_spark.base.options import Options, flag
from binshrink_spark.io.options import ReadOptions, is_table
from binshrink_spark.io.writing.file_targets import check_file_target

MAX_COVARIATES = 100
MAX_REPLICATES = 100_000

Columns = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v or ())]
Location = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
Seed = Annotated[int, Field(ge=0, lt=2**31, description="Seeds every random choice.")]
ConfidenceLevel = Annotated[float, Field(gt=0, lt=1, description="The confidence level.")]
Replicates = Annotated[int, Field(ge=10, le=MAX_REPLICATES, description="Bootstrap replicates.")]


def _today() -> date:
    return datetime.now(UTC).date()


class PublishOptions(Options):
    """Results."""

    output: Location | None = Field(
        None,
        title="PATH",
        description="*.csv: one file. table:NAME: a table. Anything else: a Parquet folder.",
    )
    overwrite: bool = Field(False, description="Replace results that exist.")
    summary: Location | None = Field(None, title="FILE", description="Write the summary (JSON) to this file.")
    report: Location | None = Field(None, title="FILE", description="Write the report (HTML) to this file.")
    scratch: Location | None = Field(
        None,
        title="PATH|table:SCHEMA",
        description="Where rows are held if Spark cannot cache. Default: beside the output.",
    )


class ScheduleOptions(Options):
    """Scheduled runs."""

    run_date: date = Field(
        default_factory=_today,
        title="YYYY-MM-DD",
        description="The date that the results are for. Default: today, in UTC.",
    )
    history: Location | None = Field(
        None, title="table:NAME", description="Also keep the results in this table, as the run date's rows."
    )
    guard: float | None = Field(
        None,
        gt=1,
        allow_inf_nan=False,
        title="FACTOR",
        description="Publish nothing if the units or the pooled rate moved by more than this factor "
        "since the last good run.",
    )

    @property
    def has_run_date(self) -> bool:
        """Whether the caller has said which date the results are for."""
        return "run_date" in self.model_fields_set

    @model_validator(mode="before")
    @classmethod
    def _no_date_is_not_given(cls, given: dict[str, object]) -> dict[str, object]:
        return {name: value for name, value in given.items() if name != "run_date" or value}

    @field_validator("run_date", mode="before")
    @classmethod
    def _a_day(cls, given: object) -> object:
        # Pydantic would take 20250301 for a number of seconds.
        try:
            return given if isinstance(given, date) else date.fromisoformat(str(given))
        except ValueError:
            raise ValueError("give a date such as 2025-03-01") from None

    @field_validator("history")
    @classmethod
    def _a_table(cls, place: str | None) -> str | None:
        if place is not None and not is_table(place):
            raise ValueError("give a table, as table:NAME")
        return place


class TrackingOptions(Options):
    """MLflow."""

    tracking: bool | None = Field(
        None,
        description="Log the run to MLflow. The command line does so by default, and Python only if "
        "--guard or another MLflow option is given.",
    )
    experiment: str | None = Field(None, title="NAME", description="The MLflow experiment.")
    tracking_uri: Location | None = Field(
        None, title="URI", description="The store or server. Default: MLflow's own setting, else ./mlflow.db."
    )
    run_name: str | None = Field(
        None,
        title="NAME",
        max_length=250,
        description="The guard compares runs of one name. Default: the command.",
    )
    log_rows: bool = Field(True, description="Log the output's rows, and examples of them, to MLflow.")


class EngineOptions(Options):
    """The engine."""

    engine: Literal["auto", "spark", "memory"] = Field(
        "auto", description="Where the job runs. auto runs small local inputs in memory, without Java."
    )


class JobOptions(EngineOptions, TrackingOptions, ScheduleOptions, PublishOptions, ReadOptions):
    """What every command takes."""

    @property
    def tracks(self) -> bool:
        asked = self.experiment or self.tracking_uri or self.run_name or self.guard or self.registered_name
        return bool(asked) if self.tracking is None else self.tracking

    @property
    def registered_name(self) -> str | None:
        """`--register`, for a command that has it."""
        return vars(self).get("register")

    def destinations(self) -> dict[str, str]:
        """Where results are to be written, by option."""
        names = ("output", "history", "segments", "roll_ups", "model", "summary", "report")
        return {name: place for name in names if (place := getattr(self, name, None)) is not None}

    def named_inputs(self) -> list[object]:
        """The inputs that are given as options."""
        names = (name for name, field in type(self).model_fields.items() if field.title == "INPUT")
        return [given for name in names if (given := getattr(self, name)) is not None]

    def as_text(self, only_given: bool = False) -> dict[str, str]:
        """The options that have a value, for people and for MLflow. Credentials are not yet removed."""
        names = (name for _, fields in self.sections() for name in fields)
        values = {
            name: getattr(self, name) for name in names if name in self.model_fields_set or not only_given
        }
        return {name: text for name, value in values.items() if (text := option_text(value))}

    @classmethod
    def sections(cls) -> list[tuple[str, dict[str, FieldInfo]]]:
        """The options under the titles of their classes: the required first, the shared last."""
        sections = []
        unlisted = dict(cls.model_fields)
        own = [owner for owner in reversed(cls.__mro__) if owner not in JobOptions.__mro__]
        for owner in [*own, *reversed(JobOptions.__mro__)]:
            declared = [name for name in inspect.get_annotations(owner) if name in unlisted]
            if declared:
                title = (owner.__doc__ or "").partition("\n")[0].rstrip(".")
                sections.append((title, {name: unlisted.pop(name) for name in declared}))
        return sorted(
            sections, key=lambda section: not any(field.is_required() for field in section[1].values())
        )

    @model_validator(mode="after")
    def _results_can_be_kept(self) -> Self:
        if self.guard and not self.tracks:
            raise ValueError("--guard finds the last good run in MLflow, so it needs tracking. Keep one")
        if self.registered_name and not self.tracks:
            raise ValueError("--register takes the model from MLflow, so it needs tracking. Keep one")
        for name, place in self.destinations().items():
            if name in ("model", "summary", "report") and is_table(place):
                raise ValueError(f"{flag(name)} is a file, not a table. Give a path")
            check_file_target(name, place)
        return self


def option_text(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if hasattr(value, "columns"):
        return "a DataFrame"
    return "" if value is None else str(value)
