"""The options that turn a posterior into decisions."""

from decimal import Decimal
from typing import ClassVar, Self

from pydantic import Field, field_validator, model_validator

from binshrink_spark.base.options import Options


class DecisionOptions(Options):
    """Decisions."""

    may_inherit_threshold: ClassVar[bool] = False  # from a saved model

    threshold: float | str | None = Field(
        None,
        title="X|COL",
        description="A rate, or a column of rates. Adds chance_above and chance_below.",
    )
    false_discovery: float | None = Field(
        None,
        gt=0,
        lt=0.5,
        title="Q",
        description="Adds call: above or below the threshold. On each side, at most this share is "
        "expected to be wrong.",
    )

    @property
    def threshold_column(self) -> str | None:
        return self.threshold if isinstance(self.threshold, str) else None

    @property
    def has_threshold(self) -> bool:
        return self.threshold is not None

    @property
    def may_be_a_difference(self) -> bool:
        return self.may_inherit_threshold

    @field_validator("threshold", mode="before")
    @classmethod
    def _number_or_column(cls, given: object) -> object:
        try:
            number = float(Decimal(str(given).removesuffix("%")) / (100 if str(given).endswith("%") else 1))
        except ArithmeticError:
            return given
        if not -1 <= number <= 1:
            raise ValueError("give a rate such as 0.03 or 3%, a difference of rates, or a column's name")
        return number

    @model_validator(mode="after")
    def _threshold_is_usable(self) -> Self:
        if self.false_discovery and not self.has_threshold and not self.may_inherit_threshold:
            raise ValueError("--false-discovery needs --threshold, the rate to be above or below")
        if isinstance(self.threshold, float) and self.threshold < 0 and not self.may_be_a_difference:
            raise ValueError(
                "--threshold is below 0, which only a difference of two arms can be. "
                "A rate must lie between 0 and 1"
            )
        return self


class PosteriorOptions(Options):
    """The posterior."""

    posterior: bool = Field(
        False, description="Adds alpha and beta: a beta distribution of the rate, to sample from."
    )


def threshold_check(arms: int = 1) -> tuple[int, str, str]:
    """The least value that a threshold column may hold, the name of that fault, and its remedy."""
    least = 0 if arms == 1 else -1
    return least, f"threshold outside {least} to 1", "A threshold is a rate. Divide percentages by 100."
