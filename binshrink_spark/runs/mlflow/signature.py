"""The types in which a logged model takes its columns.

MLflow casts a request to these types, and refuses a frame that has others. So they are those of the fit's
input, or for a text file those that pandas would give it, unless that would change what a value means.
"""

import re
from collections.abc import Sequence
from functools import reduce
from operator import or_

import pandas as pd

from binshrink_spark.io.columns.source import PEEK_ROWS, Source
from binshrink_spark.io.columns.spelling import PATTERNS

# Dates travel as text or as objects, which MLflow passes on unchanged.
_TYPES = {"integer": "int64", "number": "float64", "boolean": "bool", "timestamp": "datetime64[ns]"}
_TEXT_FILES = ("csv", "xlsx")
_PLAIN_NUMBER = r"(?i)[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"


def typed_example(example: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A model's `input_example`, in the types of the input that it was fitted on."""
    types = {name: _TYPES.get(source.value_type(name), "str") for name in example}
    if source.identity.get("kind") in _TEXT_FILES:
        texts = [name for name in example if source.value_type(name) == "text"]
        source.survey(texts)
        types |= {name: _spelt_type(source, name, example[name].dtype.kind in "if") for name in texts}
        whole = [name for name in texts if types[name] == "int64" and example[name].dtype.kind == "f"]
        types |= dict.fromkeys(_with_blanks(source, whole), "float64")
    return pd.DataFrame({name: _cast(example[name], kind) for name, kind in types.items()})


def _spelt_type(source: Source, name: str, is_number: bool) -> str:
    """A label such as 007, 1.50 or TRUE must stay as it is written."""
    shapes = source.shapes(name)
    examples = [example.strip() for example in shapes.examples.values()]
    if not examples:
        return "str"
    if shapes.only({"integer"}):
        return "int64"
    if is_number and shapes.only({"boolean"}) and examples[0].lower() in ("true", "false"):
        return "bool"
    is_plain = is_number and all(re.fullmatch(_PLAIN_NUMBER, example) for example in examples)
    # A count such as 1.200 may have its thousands set off by the point.
    return "float64" if is_plain and _reads_point(source, name) else "str"


def _reads_point(source: Source, name: str) -> bool:
    is_count = name in {source.resolve(given, "") for given in source.spelling.options.summed_columns}
    return source.spelling.decimal_mark(name, whole=is_count) == "point"


def _with_blanks(source: Source, names: Sequence[str]) -> list[str]:
    """pandas holds whole numbers as doubles if any is missing."""
    if not names:
        return []
    blanks = [source.matches(name, PATTERNS["missing"]) for name in names]
    rows = source.examples(blanks, reduce(or_, blanks), PEEK_ROWS, sort=False)
    return [name for place, name in enumerate(names) if any(row[place] for row in rows)]


def _cast(cells: pd.Series, kind: str) -> pd.Series:
    if kind == "int64":  # a label's made-up example is a letter
        cells = pd.to_numeric(cells, errors="coerce").fillna(1)
    return cells.astype(kind)
