"""The options of `forecast`."""

from typing import Self

from pydantic import Field, model_validator

from binshrink_spark.base.options import Options
from binshrink_spark.decisions.options import DecisionOptions
from binshrink_spark.forecasting.periods import Period
from binshrink_spark.runs.options import Columns, ConfidenceLevel, JobOptions, Seed

MAX_COVARIATES = 30  # each adds a dozen columns to a fit on the driver


class PanelOptions(Options):
    """Counts over time."""

    time: str = Field(description="The column of dates, timestamps, or whole numbers that count periods.")
    successes: str = Field(description="The column of clicks, passes or callbacks.")
    unit: Columns = Field(description="A key column; rows that share the key and a period are summed.")
    trials: str | None = Field(None, description="The column of trials. Without it, each row is one trial.")
    period: Period = Field(
        "day", description="The step to forecast, in UTC. Whole numbers are periods as they are."
    )
    covariates: Columns = Field(
        (), description="A column that may predict the rate. Its latest value counts."
    )
    categorical: Columns = Field((), description="A covariate whose numbers are labels, such as an id.")
    level: ConfidenceLevel = 0.95
    seed: Seed = 0

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.covariates, *self.categorical]))

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        if not self.unit:
            raise ValueError("--unit is required: name the key by which a unit is followed over time")
        if len(self.all_covariates) > MAX_COVARIATES:
            raise ValueError(f"The limit is {MAX_COVARIATES} covariates. Name fewer")
        return self


class ForecastOptions(JobOptions, DecisionOptions, PanelOptions):
    """What `forecast` takes."""

    @model_validator(mode="after")
    def _threshold_is_a_rate(self) -> Self:
        if isinstance(self.threshold, float) and self.threshold < 0:
            raise ValueError("--threshold is a rate, so it must lie between 0 and 1")
        return self
