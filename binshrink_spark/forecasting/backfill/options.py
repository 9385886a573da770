"""The options of `backfill`."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, Field

from binshrink_spark.base.options import Options
from binshrink_spark.decisions.options import PosteriorOptions
from binshrink_spark.forecasting.options import CorrectionOptions, ForecastOptions, PanelOptions
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.values.options import ValueOptions


class StartOptions(Options):
    """The periods to fill."""

    start: Annotated[str | None, BeforeValidator(lambda v: v.isoformat() if isinstance(v, date) else v)] = (
        Field(
            None,
            title="PERIOD",
            description="The first period to write, such as 2025-03-01. Earlier ones still serve as history.",
        )
    )


class BackfillOptions(
    JobOptions, PosteriorOptions, StartOptions, ValueOptions, CorrectionOptions, PanelOptions
):
    """What `backfill` takes."""

    refusals: ClassVar[Mapping[str, str]] = {
        **PanelOptions.refusals,
        **dict.fromkeys(
            ("threshold", "false_discovery", "best_within", "value_threshold", "best_by_value"),
            "its rows are features for a model, and a past period has no decision left to make. "
            "Use `binshrink forecast`, or add --posterior to work out past chances",
        ),
    }

    def for_forecast(self) -> ForecastOptions:
        return ForecastOptions.parse(
            {name: getattr(self, name) for name in self.model_fields_set - {"start"}}
        )
