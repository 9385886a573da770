"""The options of the value per trial."""

import math
from typing import Self

from pydantic import Field, field_validator, model_validator

from binshrink_spark.base.options import Options, flag


class ValueOptions(Options):
    """Values."""

    value: str | None = Field(
        None,
        title="COL",
        description="The summed amount of a row's successes, such as revenue. Adds value, the expected "
        "amount per trial, and its interval.",
    )
    impute_amounts: bool = Field(
        False, description="Take a success whose amount is blank or 0 to be worth as much as others like it."
    )

    @model_validator(mode="after")
    def _value_is_named(self) -> Self:
        for name in ("impute_amounts", "value_threshold", "best_by_value"):
            given = getattr(self, name, None)
            if given is not None and given is not False and not self.value:
                raise ValueError(f"{flag(name)} needs --value, the column of amounts")
        return self


class ValueDecisionOptions(Options):
    """Decisions by value."""

    value_threshold: float | str | None = Field(
        None,
        title="X|COL",
        description="An amount per trial, such as the cost per click, or a column of them. Adds "
        "value_chance_above and value_chance_below, and under --false-discovery value_call.",
    )
    best_by_value: bool = Field(
        False, description="With --best-within, adds value_chance_best and value_expected_loss."
    )

    @property
    def value_threshold_column(self) -> str | None:
        return self.value_threshold if isinstance(self.value_threshold, str) else None

    @field_validator("value_threshold", mode="before")
    @classmethod
    def _amount_or_column(cls, given: object) -> object:
        try:
            amount = float(str(given).strip("$€£¥ "))
        except ValueError:
            return given
        if not 0 <= amount < math.inf:
            raise ValueError("give an amount per trial from 0 up, such as 0.45, or a column's name")
        return amount
