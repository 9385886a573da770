"""The options of `population`."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from binshrink_spark.runs.arms import ArmOptions
from binshrink_spark.runs.options import Columns, ConfidenceLevel, JobOptions


def _number_or_column(given: Any) -> Any:
    with suppress(TypeError, ValueError):
        number = float(given)
        return int(number) if number.is_integer() and 1 <= number <= 2**53 else number
    return given


class StrataOptions(ArmOptions):
    """Strata and their responses."""

    successes: str | None = Field(None, description="The column of successes.")
    trials: str | None = Field(None, description="The column of responses. Without it, each row is one.")
    value: str | None = Field(None, description="In place of --successes: each respondent's numeric outcome.")
    unit: Columns = Field((), description="A column that defines the strata; rows that share it are summed.")
    unique_units: bool = Field(False, description="Promise that no key repeats, and save a shuffle.")
    strata: Any = Field(None, title="INPUT", description="The full list of strata, empty ones included.")
    share: str | None = Field(None, description="The column of each stratum's share or head count.")


class PopulationOptions(JobOptions, StrataOptions):
    """The model."""

    fractional: bool = Field(False, description="Not for this command, which needs whole successes.")
    sizes: Literal["poisson", "binomial"] | None = Field(
        None, description="The model for a stratum's responses. Default: poisson; binomial with --planned."
    )
    planned: Annotated[Any, BeforeValidator(_number_or_column)] = Field(
        None, title="N|COL", description="How many were asked in each stratum: a number, or a column."
    )
    level: ConfidenceLevel = 0.95

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        is_row_a_stratum = self.trials and self.unit and not self.arm and self.strata is None
        faults = [
            (bool(self.successes) == bool(self.value), "Give either --successes or --value"),
            (
                self.value and self.trials,
                "--value takes one row per respondent, so it cannot go with --trials",
            ),
            (
                self.fractional,
                "population cannot take --fractional: its model counts whole successes. "
                "Give one row per respondent, and name the fractions with --value",
            ),
            (not (self.trials or self.unit), "Each row is one respondent, so --unit must name their strata"),
            (self.strata is not None and not self.unit, "--strata needs --unit, to match the list's rows"),
            (self.arm and not self.unit, "--arm needs --unit, to pair the arms' rows"),
            (
                self.unique_units and not is_row_a_stratum,
                "--unique-units is for one row a stratum: it needs --unit and --trials, "
                "and neither --arm nor --strata",
            ),
            (
                not isinstance(self.planned, int | str | None),
                f"--planned cannot be {self.planned!r}. Give a whole number from 1 up, or a column",
            ),
            (self.sizes == "binomial" and self.planned is None, "--sizes binomial needs --planned"),
            (self.sizes == "poisson" and self.planned, "--sizes poisson would ignore --planned. Keep one"),
        ]
        for found, message in faults:
            if found:
                raise ValueError(message)
        return self
