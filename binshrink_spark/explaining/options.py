"""The options of `explain`."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from binshrink_spark.base.options import Options, Period
from binshrink_spark.io.options import RunningTotals
from binshrink_spark.runs.next_step import MAX_DIMENSIONS
from binshrink_spark.runs.options import Columns, ConfidenceLevel, JobOptions

Time = Annotated[str, BeforeValidator(str)]


class ChangeOptions(Options):
    """The change to explain."""

    time: Columns = Field(
        description="The column of times, or of whole numbers that count periods; or each part of a time."
    )
    successes: str = Field(description="The column of clicks, passes or callbacks.")
    dimensions: Columns = Field(
        description=f"A column whose values form segments, such as the country. At most {MAX_DIMENSIONS}."
    )
    trials: str | None = Field(None, description="The column of trials. Without it, each row is one trial.")
    running_totals: RunningTotals = None
    period: Period = Field(
        "day",
        description="The step of time, by the clock of --time-zone. "
        "Times that name a week, month or year set it themselves.",
    )
    since: Time | None = Field(
        None, title="PERIOD", description="The first period of the change. Default: the last period."
    )
    until: Time | None = Field(
        None, title="PERIOD", description="The last period to look at. Default: the input's last."
    )
    top: int = Field(10, ge=1, le=100, title="K", description="The most segments to list.")
    level: ConfidenceLevel = 0.95

    @property
    def given_period(self) -> Period | None:
        return self.period if "period" in self.model_fields_set else None

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        if not self.time:
            raise ValueError("--time is required: name the column that places each row in time")
        if not self.dimensions:
            raise ValueError("--dimension is required: name a column to slice by, such as the country")
        if len(set(self.dimensions)) > MAX_DIMENSIONS:
            raise ValueError(f"The limit is {MAX_DIMENSIONS} dimensions. Name fewer")
        return self


class ExplainOptions(JobOptions, ChangeOptions):
    """What `explain` takes."""
