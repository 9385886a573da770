"""The values that a text column spells, on both engines. Text that cannot be read becomes null."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression
from binshrink_spark.io.arrow import arrow_pattern
from binshrink_spark.io.columns.spelling import BLANK, BOUND, ORNAMENT, PATTERNS, Notation, ShapeCounts
from binshrink_spark.io.times.formats import plain_numbers
from binshrink_spark.io.times.templates import as_texts, templates_of


def numbers_in(text: Expression, notation: Notation, shapes: ShapeCounts, zone: str) -> Expression:
    """Doubles. Python reads them, unless the shapes show that Spark's own cast gives the same."""
    if shapes.only({"integer"}):
        return integers_in(text).cast("double")
    read = (
        partial(notation.times.days, zone=zone) if notation.times else partial(numbers_of, notation=notation)
    )
    if notation.times and shapes.only({"iso date"}):
        return Expression("parse", (text,), ("date", read))
    if shapes.is_plain and shapes.rows.keys() == {"boolean"}:
        return Expression("parse", (text,), ("boolean", read))
    if shapes.is_plain and notation.mark == "point" and not notation.truths:
        return Expression("parse", (text,), ("double", read))
    return text.map_texts(read)


def integers_in(text: Expression) -> Expression:
    """For a column whose only shape is "integer"."""
    return Expression("parse", (text,), ("bigint", _integers_of))


def _integers_of(texts: pa.Array) -> pa.Array:
    texts = pc.ascii_trim_whitespace(texts)
    return pc.if_else(pc.match_substring_regex(texts, PATTERNS["integer"]), texts, None).cast(pa.int64())


def numbers_of(texts: pa.Array, notation: Notation) -> Array:
    texts = _removed(as_texts(texts), rf"^{BLANK}*{BOUND}") if notation.bounds else as_texts(texts)
    templates, codes = templates_of(texts, keep_zeros=True)

    def have_shape(*shapes: str) -> Array:
        found = [any(re.match(PATTERNS[shape], each, re.ASCII) for shape in shapes) for each in templates]
        return np.array(found, bool)[codes]

    grouping = "," if notation.mark == "point" else "."
    bare = pc.replace_substring(_removed(texts, f"{ORNAMENT}|[{grouping}]"), "−", "-")
    numbers = plain_numbers(bare) / np.array([100 if "%" in each else 1 for each in templates])[codes]
    numbers[~have_shape(notation.mark, "number")] = np.nan
    is_true = np.array([bool(re.search("(?i)true|yes|^\\W*[ty]\\W*$", each)) for each in templates], bool)
    return np.where(have_shape(*notation.truths), is_true[codes], numbers)


def _removed(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.replace_substring_regex(texts, arrow_pattern(pattern), "")
