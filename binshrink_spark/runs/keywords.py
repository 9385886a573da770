"""A public function's keywords, as a view of its options.

Type checkers and editors read the keywords' types from a TypedDict. Defaults and meanings come from the
options, which also check a call.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, Literal, Protocol, TypedDict, TypeVar, get_args, get_type_hints

from pydantic.fields import FieldInfo

from binshrink_spark.base.options import flag
from binshrink_spark.io.options import Format
from binshrink_spark.runs.options import JobOptions

Function = TypeVar("Function", bound=Callable[..., object])


class DataFrame(Protocol):
    """A pandas or Spark DataFrame, without importing either."""

    @property
    def columns(self) -> object: ...


class Regressor(Protocol):
    def predict(self, features: Any, /) -> Any: ...


Place = str | os.PathLike[str]
Data = Place | DataFrame
Names = str | Sequence[str]
Label = str | float
Learner = Literal["ols", "logistic", "boosted"] | Regressor


class JobKeywords(TypedDict, total=False):
    where: str | None
    invalid: Literal["fail", "skip"]
    blank: Literal["refuse", "zero"]
    fractional: bool
    format: Format | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal["point", "comma", ".", ","] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_format: str | None
    time_zone: str | None
    header_row: int | None
    sheet: int | str | None
    keep_total: bool
    output: Place | None
    overwrite: bool
    summary: Place | None
    report: Place | None
    scratch: Place | None
    run_date: date | str | None
    history: Place | None
    guard: float | None
    tracking: bool | None
    experiment: str | None
    tracking_uri: Place | None
    run_name: str | None
    log_rows: bool
    engine: Literal["auto", "spark", "memory"]


class ArmKeywords(TypedDict, total=False):
    arm: str | None
    first: Label | None
    second: Label | None


class DecisionKeywords(TypedDict, total=False):
    threshold: float | str | None
    false_discovery: float | None


def keywords_of(options: type[JobOptions]) -> Callable[[Function], Function]:
    """Spell out a function's `**keywords: Unpack[...]` for `inspect.signature` and `help`.

    The docstring's `Args` gain each option that they do not already explain.
    """

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        *arguments, unpacked = signature.parameters.values()
        types = get_type_hints(*get_args(unpacked.annotation))
        fields = {name: field for _, section in options.sections() for name, field in section.items()}
        if unmatched := types.keys() ^ fields.keys():
            raise TypeError(f"The keywords and options of {function.__name__} differ in {sorted(unmatched)}.")
        keywords = [_keyword(name, field, types[name]) for name, field in fields.items()]
        function.__signature__ = signature.replace(parameters=[*arguments, *keywords])  # type: ignore[attr-defined]

        text = inspect.getdoc(function) or ""
        entries = [_entry(name, fields, types[name]) for name in fields if f"\n    {name}: " not in text]
        function.__doc__ = text.replace("\n\nReturns:", "\n".join(["", *entries, "", "Returns:"]))
        return function

    return spell_out


def _keyword(name: str, field: FieldInfo, annotation: object) -> inspect.Parameter:
    default = (
        inspect.Parameter.empty if field.is_required() else None if field.default_factory else field.default
    )
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _entry(name: str, fields: dict[str, FieldInfo], annotation: object) -> str:
    """An option's help text, with keywords in place of flags."""
    keywords = {flag(keyword): f"`{keyword}`" for keyword in fields}
    meaning = re.sub(
        r"--[a-z-]+", lambda found: keywords.get(found[0], found[0]), fields[name].description or ""
    )
    if annotation in (Names, Names | None):
        meaning += " One name or several."
    return textwrap.fill(f"{name}: {meaning}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8)
