"""Which rows belong to an arm."""

from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Value


def is_in_arm(source: Source, arm: str, value: str) -> Value:
    return source.has_text(arm, value.lower() if source.value_type(arm) == "boolean" else value)
