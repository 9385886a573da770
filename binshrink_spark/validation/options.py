"""The options of `validate`."""

from typing import Self

from pydantic import Field, model_validator

from binshrink_spark.rates.options import FitOptions
from binshrink_spark.runs.options import JobOptions

MAX_REPEATS = 1000


class ValidateOptions(JobOptions, FitOptions):
    """The holdout."""

    holdout: float = Field(
        0.3, gt=0, lt=1, title="SHARE", description="The share of each unit's trials to hold out."
    )
    repeats: int = Field(1, ge=1, le=MAX_REPEATS, title="N", description="How many splits to average over.")
    fractional: bool = Field(False, description="Not for this command, which needs whole successes.")

    @model_validator(mode="after")
    def _can_be_validated(self) -> Self:
        if self.fractional:
            raise ValueError(
                "validate cannot take --fractional: it deals out whole successes, and fractions do not say "
                "which trials earned them. Validate on whole counts, such as last-click conversions"
            )
        if self.adjust_for:
            raise ValueError(
                "validate cannot take --adjust-for: held-out trials show a unit's rate in its own contexts, "
                "so they cannot judge an adjusted one. Leave the option out to validate `estimate`"
            )
        return self
