"""The options that every command takes."""

import os
from typing import Annotated

from pydantic import BeforeValidator, Field

from binshrink_spark.options.base import Options
from binshrink_spark.options.reading import ReadOptions

MAX_REPLICATES = 100_000

Columns = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v or ())]
Location = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
Seed = Annotated[int, Field(ge=0, lt=2**31, description="Seeds every random choice.")]
Level = Annotated[float, Field(gt=0, lt=1, description="The confidence level.")]
Replicates = Annotated[int, Field(ge=10, le=MAX_REPLICATES, description="Bootstrap replicates.")]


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
