"""The options of `validate`."""

from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import Field, model_validator

from binshrink_spark.rates.options import FitOptions
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.validation.periods import SPLITS

MAX_REPEATS = 1000
ONLY_ESTIMATES = "Not for this command, which scores only the estimates."


class ValidateOptions(JobOptions, FitOptions):
    """The holdout."""

    refusals: ClassVar[Mapping[str, str]] = {
        **FitOptions.refusals,
        "roll_up": "it scores only the units' estimates. Give the column as --categorical",
    }

    holdout: float = Field(
        0.3,
        gt=0,
        lt=1,
        title="SHARE",
        description="The share of the trials to hold out: of each unit's, or under --time the last.",
    )
    repeats: int = Field(
        1,
        ge=1,
        le=MAX_REPEATS,
        title="N",
        description=f"How many splits to average over. Under --time: one a period, up to {SPLITS}.",
    )
    fractional: bool = Field(False, description="Not for this command, which needs whole successes.")
    threshold: float | str | None = Field(None, title="X|COL", description=ONLY_ESTIMATES)
    false_discovery: float | None = Field(None, title="Q", description=ONLY_ESTIMATES)
    posterior: bool = Field(False, description=ONLY_ESTIMATES)
    value: str | None = Field(None, title="COL", description=ONLY_ESTIMATES)
    impute_amounts: bool = Field(False, description=ONLY_ESTIMATES)
    value_threshold: float | str | None = Field(None, title="X|COL", description=ONLY_ESTIMATES)
    best_by_value: bool = Field(False, description=ONLY_ESTIMATES)

    @property
    def time_splits(self) -> int:
        return self.repeats if "repeats" in self.model_fields_set else SPLITS

    @model_validator(mode="after")
    def _can_be_validated(self) -> Self:
        if self.fractional:
            raise ValueError(
                "validate cannot take --fractional: it deals out whole successes, and fractions do not say "
                "which trials earned them. Validate on whole counts, such as last-click conversions"
            )
        if self.success_time:
            raise ValueError(
                "validate cannot take --success-time: it holds out the last periods, whose successes have "
                "not all arrived. Leave the option out, and keep only the complete periods with --where"
            )
        if self.adjust_for:
            raise ValueError(
                "validate cannot take --adjust-for: held-out trials show a unit's rate in its own contexts, "
                "so they cannot judge an adjusted one. Leave the option out to validate `estimate`"
            )
        if self.value:
            raise ValueError(
                "validate cannot take --value: it deals out single successes, and a row's amount does not "
                "say what each was worth. Leave the option out to validate the rates"
            )
        if self.threshold is not None or self.posterior:
            raise ValueError(
                "validate cannot take --threshold, --false-discovery or --posterior: it scores estimates, "
                "and held-out trials cannot say which chance or call was right. Leave them out"
            )
        return self
