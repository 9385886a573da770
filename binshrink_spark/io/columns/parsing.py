"""Numbers from text, in SQL and in Arrow. Text that cannot be read becomes null or NaN."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.io.arrow import arrow_pattern
from binshrink_spark.io.columns.spelling import (
    BLANK,
    BOUND,
    NUMBERS,
    ORNAMENT,
    PATTERNS,
    Notation,
    ShapeCounts,
)
from binshrink_spark.io.times.formats import plain_numbers
from binshrink_spark.io.times.templates import as_texts, templates_of

_BOUND = rf"^{BLANK}*{BOUND}"
# For each decimal mark: what to replace, and with what. The last character, which groups digits, is dropped.
_MARKS = {"point": ("−,", "-"), "comma": ("−,.", "-.")}


def has_shape(text: str, *shapes: str) -> str:
    return "(" + " OR ".join(f"{text} RLIKE r'{PATTERNS[shape]}'" for shape in shapes) + ")"


def numbers_of(texts: pa.Array, notation: Notation) -> Array:
    """What `value_sql` gives, with NaN for null."""
    texts = _removed(as_texts(texts), _BOUND) if notation.bounds else as_texts(texts)
    templates, codes = templates_of(texts, keep_zeros=True)

    def have_shape(*shapes: str) -> Array:
        found = [any(re.match(PATTERNS[shape], each, re.ASCII) for shape in shapes) for each in templates]
        return np.array(found, bool)[codes]

    grouping = _MARKS[notation.mark][0][-1]
    bare = pc.replace_substring(_removed(texts, f"{ORNAMENT}|[{grouping}]"), "−", "-")
    numbers = plain_numbers(bare) / np.array([100 if "%" in each else 1 for each in templates])[codes]
    numbers[~have_shape(notation.mark, "number")] = np.nan
    is_true = np.array([bool(re.search("(?i)true|yes|^\\W*[ty]\\W*$", each)) for each in templates], bool)
    return np.where(have_shape(*notation.truths), is_true[codes], numbers)


def _removed(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.replace_substring_regex(texts, arrow_pattern(pattern), "")


def value_sql(text: str, notation: Notation, shapes: ShapeCounts) -> str:
    """A double or null, from as little SQL as the column's shapes need. Of times, it reads only ISO dates."""
    if shapes.only({"integer"}):
        return f"CAST(try_cast({text} AS BIGINT) AS DOUBLE)"
    if notation.times:
        return f"CAST(unix_date(try_cast({text} AS DATE)) AS DOUBLE)"
    return _number_sql(
        f"regexp_replace({text}, r'{_BOUND}', '')" if notation.bounds else text, notation, shapes
    )


def _number_sql(text: str, notation: Notation, shapes: ShapeCounts) -> str:
    mark, (old, new) = notation.mark, _MARKS[notation.mark]
    bare = f"regexp_replace({text}, r'{ORNAMENT}', '')"
    number = f"try_cast(translate({bare}, '{old}', '{new}') AS DOUBLE) / IF(contains({text}, '%'), 100, 1)"
    if mark == "point" and shapes.only(NUMBERS - {"comma"}):
        number = f"coalesce(try_cast({text} AS DOUBLE), {number})"
    number = f"nanvl({number}, NULL)"
    if not shapes.only((NUMBERS | {"code"}) - {"point" if mark == "comma" else "comma"}):
        number = f"IF({has_shape(text, mark, 'number')}, {number}, NULL)"
    if notation.truths:
        return (
            f"IF({has_shape(text, *notation.truths)}, CAST(try_cast({bare} AS BOOLEAN) AS DOUBLE), {number})"
        )
    return number
