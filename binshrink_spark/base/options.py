"""How keywords become a validated options object."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from binshrink_spark.base.errors import InputError, did_you_mean

Period = Literal["hour", "day", "week", "month", "year"]


def flag(name: str) -> str:
    """An option's name on the command line, where a repeatable option is singular."""
    return "--" + {"covariates": "covariate"}.get(name, name).replace("_", "-")


class Options(BaseModel):
    """A field's description is its help text. Validators raise ValueError with cause and remedy."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, protected_namespaces=()
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls(**{name: cls._plain(name, value) for name, value in cls.by_field(given).items()})
        except ValidationError as error:
            raise InputError(" ".join(_explain(item) for item in error.errors())) from None

    @classmethod
    def _plain(cls, name: str, value: Any) -> object:
        """Columns may be listed by an array or an Index. One of several levels is named by a tuple."""
        value = value.tolist() if hasattr(type(value), "tolist") else value
        takes_text = cls.model_fields[name].annotation in (str, str | None)
        if isinstance(value, tuple) and (takes_text or "" in value):
            return str(value)
        if isinstance(value, list | tuple) and any(isinstance(item, tuple) for item in value):
            return [str(item) if isinstance(item, tuple) else item for item in value]
        return value

    @classmethod
    def by_field(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """From options named as keywords (`fold_column`) or as flags (`fold-column`, `no-tracking`)."""
        values: dict[str, Any] = {}
        for key, value in given.items():
            name, value = cls._field_for(str(key), value)
            if name in values:
                raise InputError(f"{flag(name)} is given twice, under two spellings. Keep one.")
            values[name] = value
        return values

    @classmethod
    def _field_for(cls, key: str, value: Any) -> tuple[str, Any]:
        by_flag = {flag(name): name for name in cls.model_fields}
        spelt = flag(key)
        if spelt in by_flag:
            return by_flag[spelt], value
        negated = by_flag.get(spelt.replace("--no-", "--", 1))
        if negated and isinstance(value, bool):
            return negated, not value
        raise InputError(f"There is no option {key!r}.{did_you_mean(key, cls.model_fields)}")


def _explain(error: Mapping[str, Any]) -> str:
    reason = error["msg"].removeprefix("Value error, ").rstrip(".")
    if not error["loc"]:
        return f"{reason}."
    option = flag(str(error["loc"][0]))
    if error["type"] == "missing":
        return f"{option} is required."
    return f"{option} cannot be {error['input']!r}: {reason[0].lower()}{reason[1:]}."
