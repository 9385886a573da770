"""What a DataFrame does when it is read. Spark Connect shows that only as a printed plan."""

from __future__ import annotations

import re
from contextlib import redirect_stdout
from io import StringIO
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_STEP = re.compile(r"[ +-]*(SubqueryAlias .*|Relation .* parquet|(?P<expressions>(Project|Filter) .*))")
_HARMLESS_CALL = re.compile(r"\b(between|cast|isnull|isnotnull|in|and|or|not) *\(", re.IGNORECASE)
# A call of any other function, or a list so long that Spark shows only its start.
_UNKNOWN = re.compile(r"[^ (\[]\(|more fields?\]")


def printed_plan(frame: DataFrame, mode: str) -> str:
    with redirect_stdout(StringIO()) as printed:
        frame.explain(mode)
    return printed.getvalue()


def is_plain_scan(frame: DataFrame) -> bool:
    """Whether the frame only selects rows and columns of Parquet files. If in doubt, the answer is no."""
    analysed = (
        printed_plan(frame, "extended").partition("== Analyzed Logical Plan ==\n")[2].partition("\n\n")[0]
    )
    steps = [_STEP.fullmatch(line) for line in _HARMLESS_CALL.sub("(", analysed).splitlines()[1:]]
    return bool(steps) and all(step and not _UNKNOWN.search(step["expressions"] or "") for step in steps)


def is_remote(frame: DataFrame) -> bool:
    """Spark Connect resolves a frame anew for each query, and lists its files again."""
    return ".connect." in type(frame).__module__


def has_fixed_files(frame: DataFrame) -> bool:
    """Whether the frame's files were listed once and for all. A table's are listed again when it changes."""
    plan = "" if is_remote(frame) else printed_plan(frame, "extended")
    return bool(re.search(r"\bRelation \[", plan)) and "InMemoryFileIndex" in plan


def is_plain_filter(sql: str) -> bool:
    """Whether a filter is surely deterministic: it calls no function, and reads no clock or table."""
    return not re.search(
        r"\w\s*\(|\b(current_\w+|select|table)\b", _HARMLESS_CALL.sub(" ", sql), re.IGNORECASE
    )
