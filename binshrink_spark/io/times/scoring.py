"""A saved model must be given times where it was fitted on times."""

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import DATES


def require_times(source: Source, name: str) -> None:
    """A number, such as the milliseconds that `DataFrame.to_json` writes, would be taken for days."""
    if _holds_times(source, name):
        return
    if source.value_type(name) == "text":
        examples = list(source.shapes(name).examples.values())
    else:
        cells = source.text(name)
        examples = [text for (text,) in source.examples([cells], ~cells.is_null(), 1, sort=False)]
    if examples:
        raise InputError(
            f"Column {name!r} held dates or times in the fit, but here holds values such as {examples[0]!r}. "
            "Give them as dates, timestamps or text such as 2025-01-31. "
            "In pandas, write JSON with date_format='iso'."
        )


def refuse_times(source: Source, name: str) -> None:
    if _holds_times(source, name):
        raise InputError(
            f"Column {name!r} held whole numbers in the fit, but here holds dates or times. "
            "Give the numbers that the fit was given, or fit again with the times."
        )


def _holds_times(source: Source, name: str) -> bool:
    kind = source.value_type(name)
    return source.shapes(name).mostly(DATES) if kind == "text" else kind in ("date", "timestamp")
