"""The options of `forecast`."""

from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import Field, model_validator

from binshrink_spark.base.options import Options, Period
from binshrink_spark.corrections.contexts import MAX_CONTEXT_COLUMNS
from binshrink_spark.decisions.options import DecisionOptions, PosteriorOptions
from binshrink_spark.io.options import UNDATED_TOTALS, RunningTotals
from binshrink_spark.runs.options import Columns, ConfidenceLevel, JobOptions, Seed
from binshrink_spark.values.options import ValueDecisionOptions, ValueOptions

MAX_COVARIATES = 30  # each adds a dozen columns to a fit on the driver
MAX_HORIZON = 366


class PanelOptions(Options):
    """Counts over time."""

    refusals: ClassVar[Mapping[str, str]] = {
        name: reason
        for names, reason in (
            (
                ("arm", "vs_successes"),
                "it forecasts single rates. Make each arm a unit, and compare the arms with "
                "`binshrink forecast --best-within`",
            ),
            (
                ("by", "roll_up"),
                "the rate of several units depends on their coming traffic, which is not forecast. "
                "Name that column as the --unit",
            ),
            (
                ("group", "fold_column"),
                "it holds out later periods, and has no folds of units. Leave the option out",
            ),
            (
                ("method",),
                "it has one method, since Chen and Lei's rule takes each rate as fixed. Leave the option out",
            ),
            (
                ("prediction",),
                "it must learn how each unit departs from its past. Give your prediction as a --covariate",
            ),
            (
                ("fixed_trials",),
                "it learns from earlier periods what traffic tells, and needs no such promise. Leave it out",
            ),
        )
        for name in names
    }

    time: Columns = Field(
        description="The column of times, or of whole numbers that count periods; or each part of a time."
    )
    successes: str = Field(
        default_factory=str,
        description="The column of clicks, passes or callbacks. "
        "Without it, a row that has a --success-time is one.",
    )
    unit: Columns = Field(description="A key column; rows that share the key and a period are summed.")
    trials: str | None = Field(None, description="The column of trials. Without it, each row is one trial.")
    running_totals: RunningTotals = None
    success_time: str | None = Field(
        None,
        description="The column of times at which successes arrived. The forecast is then for those that "
        "will come in the end.",
    )
    period: Period = Field(
        "day",
        description="The step to forecast, by the clock of --time-zone. "
        "Times that name a week, month or year set it themselves.",
    )
    horizon: int | None = Field(
        None,
        ge=1,
        le=MAX_HORIZON,
        title="H",
        description="Forecast from 1 to H periods ahead, with a row for each. Adds periods_ahead.",
    )
    covariates: Columns = Field(
        (), description="A column that may predict the rate. Its latest value counts."
    )
    categorical: Columns = Field((), description="A covariate whose numbers are labels, such as an id.")
    level: ConfidenceLevel = 0.95
    seed: Seed = 0

    @property
    def given_period(self) -> Period | None:
        return self.period if "period" in self.model_fields_set else None

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.covariates, *self.categorical]))

    @model_validator(mode="before")
    @classmethod
    def _a_time_marks_a_success(cls, given: dict[str, object]) -> dict[str, object]:
        return {**given, "successes": given.get("successes") or given.get("success_time") or ""}

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        if not self.successes or (self.trials and self.successes == self.success_time):
            raise ValueError("--successes is required: name the column of their counts")
        if self.running_totals and self.success_time:
            raise ValueError(UNDATED_TOTALS)
        if not self.time:
            raise ValueError("--time is required: name the column that places each row in time")
        if not self.unit:
            raise ValueError("--unit is required: name the key by which a unit is followed over time")
        if len(self.all_covariates) > MAX_COVARIATES:
            raise ValueError(f"The limit is {MAX_COVARIATES} covariates. Name fewer")
        return self


class CorrectionOptions(Options):
    """Visitors and contexts."""

    cluster: str | None = Field(
        None, description="The visitor's column. A unit's trials that share it are not independent."
    )
    adjust_for: Columns = Field(
        (),
        title="COL",
        description="A context that varies within units, such as position. Adds adjusted and its interval.",
    )

    @model_validator(mode="after")
    def _contexts_are_few(self) -> Self:
        if len(self.adjust_for) > MAX_CONTEXT_COLUMNS:
            raise ValueError(f"The limit is {MAX_CONTEXT_COLUMNS} --adjust-for columns. Name fewer")
        return self


class RivalOptions(Options):
    """Rivals."""

    best_within: str | None = Field(
        None,
        title="COL",
        description="Units that share its latest value are rivals. Adds chance_best and expected_loss.",
    )


class ForecastOptions(
    JobOptions,
    PosteriorOptions,
    ValueDecisionOptions,
    RivalOptions,
    DecisionOptions,
    ValueOptions,
    CorrectionOptions,
    PanelOptions,
):
    """What `forecast` takes."""

    @property
    def has_threshold(self) -> bool:
        return self.threshold is not None or self.value_threshold is not None

    @model_validator(mode="after")
    def _values_can_be_had(self) -> Self:
        if self.best_by_value and not self.best_within:
            raise ValueError("--best-by-value needs --best-within, the rivals")
        if self.value and self.running_totals:
            raise ValueError(
                "--value cannot be combined with --running-totals, since a total that falls by a refund "
                "cannot be told from one that starts again. Give each period's own counts and amounts"
            )
        return self
