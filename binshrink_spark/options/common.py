"""The options that every command takes, and how keywords become an options object."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from binshrink_spark.core.errors import InputError, did_you_mean

MAX_REPLICATES = 100_000

Columns = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v or ())]
Location = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
Seed = Annotated[int, Field(ge=0, lt=2**31, description="Seeds every random choice.")]
Level = Annotated[float, Field(gt=0, lt=1, description="The confidence level.")]
Replicates = Annotated[int, Field(ge=10, le=MAX_REPLICATES, description="Bootstrap replicates.")]


def flag(name: str) -> str:
    """An option's name on the command line, where a repeatable option is singular."""
    return "--" + {"covariates": "covariate"}.get(name, name).replace("_", "-")


class Options(BaseModel):
    """A field's description is its help text. Validators raise ValueError with cause and remedy."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, protected_namespaces=()
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Validate options named as keywords (`fold_column`) or as flags (`fold-column`, `no-tracking`)."""
        values: dict[str, Any] = {}
        for key, value in given.items():
            name, value = cls._field_for(str(key), value)
            if name in values:
                raise InputError(f"{flag(name)} is given twice, under two spellings. Keep one.")
            values[name] = value
        try:
            return cls(**values)
        except ValidationError as error:
            raise InputError(" ".join(_explain(item) for item in error.errors())) from None

    @classmethod
    def _field_for(cls, key: str, value: Any) -> tuple[str, Any]:
        by_flag = {flag(name): name for name in cls.model_fields}
        spelt = flag(key)
        if spelt in by_flag:
            return by_flag[spelt], value
        negated = by_flag.get(spelt.replace("--no-", "--", 1))
        if negated and isinstance(value, bool):
            return negated, not value
        raise InputError(f"There is no option {key!r}.{did_you_mean(key, cls.model_fields)}")


def _explain(error: Mapping[str, Any]) -> str:
    reason = error["msg"].removeprefix("Value error, ").rstrip(".")
    if not error["loc"]:
        return f"{reason}."
    option = flag(str(error["loc"][0]))
    if error["type"] == "missing":
        return f"{option} is required."
    return f"{option} cannot be {error['input']!r}: {reason[0].lower()}{reason[1:]}."


class ReadOptions(Options):
    """Reading."""

    where: str | None = Field(None, description="A SQL row filter, applied first.")
    invalid: Literal["fail", "skip"] = Field("fail", description="What a row with impossible values gets.")


class PublishOptions(Options):
    """Results."""

    output: Location | None = Field(
        None, description="*.csv: one file. table:NAME: a table. Anything else: a Parquet folder."
    )
    overwrite: bool = Field(False, description="Replace results that exist.")
    summary: Location | None = Field(None, description="Write the summary (JSON) to this file.")
    report: Location | None = Field(None, description="Write the report (HTML) to this file.")


class TrackingOptions(Options):
    """MLflow."""

    tracking: bool | None = Field(None, description="Log the run to MLflow.")
    experiment: str | None = Field(None, description="The MLflow experiment.")
    tracking_uri: str | None = Field(None, description="The MLflow store or server.")


class JobOptions(TrackingOptions, PublishOptions, ReadOptions):
    """What every command takes."""
