"""How keywords become a validated options object."""

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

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

    # Other commands' options that a user may expect here, each with the reason why it cannot work.
    refusals: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def refuse(cls, spelt: str) -> None:
        """If this flag is one of the `refusals`."""
        for name, reason in cls.refusals.items():
            if flag(name) == spelt:
                raise InputError(f"This command cannot take {spelt}: {reason}.")

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        for key in given:
            cls.refuse(flag(key))
            if key not in cls.model_fields:
                raise InputError(f"There is no option {key!r}.{did_you_mean(key, cls.model_fields)}")
        try:
            return cls(**{name: cls._plain(name, value) for name, value in given.items()})
        except ValidationError as error:
            raise InputError(" ".join(_explain(item) for item in error.errors())) from None

    @classmethod
    def _plain(cls, name: str, value: object) -> object:
        """Columns may be listed by an array or an Index. One of several levels is named by a tuple."""
        value = value.tolist() if hasattr(type(value), "tolist") else value  # type: ignore[attr-defined]
        takes_text = cls.model_fields[name].annotation in (str, str | None)
        if isinstance(value, tuple) and (takes_text or "" in value):
            return str(value)
        if isinstance(value, list | tuple) and any(isinstance(item, tuple) for item in value):
            return [str(item) if isinstance(item, tuple) else item for item in value]
        return value


def _explain(error: ErrorDetails) -> str:
    reason = error["msg"].removeprefix("Value error, ").rstrip(".")
    if not error["loc"]:
        return f"{reason}."
    option = flag(str(error["loc"][0]))
    if error["type"] == "missing":
        return f"{option} is required."
    return f"{option} cannot be {error['input']!r}: {reason[0].lower()}{reason[1:]}."
