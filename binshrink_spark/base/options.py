"""How keywords become a validated options object."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from binshrink_spark.base.errors import InputError, did_you_mean

Period = Literal["hour", "day", "week", "month", "year"]


def flag(name: str) -> str:
    """An option's name on the command line, where a repeatable option is singular."""
    return "--" + {"covariates": "covariate", "dimensions": "dimension"}.get(name, name).replace("_", "-")


class Options(BaseModel):
    """A field's description is its help text. Validators raise ValueError with cause and remedy."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, protected_namespaces=()
    )

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        for key in given:
            if key not in cls.model_fields:
                raise InputError(f"There is no option {key!r}.{did_you_mean(key, cls.model_fields)}")
        try:
            return cls(**given)
        except ValidationError as error:
            raise InputError(" ".join(_explain(item) for item in error.errors())) from None


def _explain(error: ErrorDetails) -> str:
    reason = error["msg"].removeprefix("Value error, ").rstrip(".")
    if not error["loc"]:
        return f"{reason}."
    option = flag(str(error["loc"][0]))
    if error["type"] == "missing":
        return f"{option} is required."
    return f"{option} cannot be {error['input']!r}: {reason[0].lower()}{reason[1:]}."
