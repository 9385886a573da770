"""Numbers and dates from text: in SQL, and its twin in Python. Neither raises at what it cannot read."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.io.arrow import arrow_pattern
from binshrink_spark.io.text.spelling import (
    BLANK,
    BOUND,
    MAYBE_DATE,
    NUMBERS,
    ORNAMENT,
    PATTERNS,
    Notation,
    ShapeCounts,
)
from binshrink_spark.io.times.formats import plain_numbers
from binshrink_spark.io.times.guessing import SAMPLE_SIZE
from binshrink_spark.io.times.layouts import LONGEST
from binshrink_spark.io.times.templates import as_texts, templates_of

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
TIME = r"(?:,?[ T](\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
MICROSECONDS_A_DAY = "86400e6"
_DATE_PARTS = rf"(?i)^{BLANK}*([a-z]+|\d+)\W+([a-z]+|\d+)\W+(\d+){TIME}{BLANK}*$"
_BOUND = rf"^{BLANK}*{BOUND}"
# For each decimal mark: what to replace, and with what. The last character, which groups digits, is dropped.
_MARKS = {"point": ("−,", "-"), "comma": ("−,.", "-.")}


def has_shape(text: str, *shapes: str) -> str:
    return "(" + " OR ".join(f"{text} RLIKE r'{PATTERNS[shape]}'" for shape in shapes) + ")"


def date_bucket_sql(text: str, shape: str) -> str:
    """Splits the text that may be dates into a bounded number of groups, for `ShapeCounts.of_groups`."""
    may_be_date = f"{shape} = 'text' AND length({text}) <= {LONGEST} AND {text} RLIKE r'{MAYBE_DATE}'"
    return f"IF({may_be_date}, pmod(xxhash64({text}), {SAMPLE_SIZE}), -1)"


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


def value_sql(text: str, notation: Notation, shapes: ShapeCounts, zone: str = "UTC") -> str:
    """A double or null, from as little SQL as the column's shapes need."""
    if shapes.only({"integer"}):
        return f"CAST(try_cast({text} AS BIGINT) AS DOUBLE)"
    if not notation.date_order:
        return _number_sql(
            f"regexp_replace({text}, r'{_BOUND}', '')" if notation.bounds else text, notation, shapes
        )
    if shapes.only({"iso date"}):
        return f"CAST(unix_date(try_cast({text} AS DATE)) AS DOUBLE)"
    return _days_sql(text, notation.date_order, zone)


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


def clock_sql(moment: str, zone: str) -> str:
    """A timestamp as days since 1970, by the clock of a zone."""
    # Spark would go through the calendar even for UTC, at several times the cost of reading the row.
    clock = moment if zone in ("UTC", "Etc/UTC") else f"from_utc_timestamp({moment}, {zone!r})"
    return f"(unix_micros({clock}) / {MICROSECONDS_A_DAY})"


def clock_reading(moments: Any, zone: str) -> Any:
    """pandas times that have a zone, as the clock of a zone of Spark's shows them."""
    return moments.tz_convert(re.sub(r"^(GMT|UTC|UT)(?=[+-])|^Z$", "UTC", zone)).tz_localize(None)


def _days_sql(text: str, order: str, zone: str) -> str:
    first, second, third, time, half, offset = (f"get(part, {place})" for place in range(6))
    year_first, month_first = f"{first} RLIKE '^[0-9]{{4}}'", f"{first} >= 'A'"
    if order == "mdy":
        month_first += f" OR {second} < 'A' AND NOT {year_first}"
    year = f"IF({year_first}, {first}, lpad({third}, 4, IF({third} < '69', '20', '19')))"
    month = f"IF({month_first}, {first}, {second})"
    month_named = f"find_in_set(lower(left({month}, 3)), '{MONTHS.replace('|', ',')}')"
    day = f"IF({year_first}, {third}, IF({month_first}, {second}, {first}))"
    date = f"concat({year}, '-', IF({month} < 'A', {month}, string({month_named})), '-', {day})"
    clock = (
        f"CASE WHEN {time} = '' THEN '0:00:00' WHEN length({time}) < 6 THEN {time} || ':00' ELSE {time} END"
    )
    moment = f"try_cast(concat({date}, ' ', {clock}, IF({offset} = '', 'Z', {offset})) AS TIMESTAMP)"
    days = f"IF({offset} = '', {clock_sql(moment, 'UTC')}, {clock_sql(moment, zone)})"
    noon = f"IF({half} = '', 0, (int({half} = 'PM') - int(startswith({time}, '12'))) / 2)"
    parts = f"split(regexp_replace(upper({text}), r'{_DATE_PARTS}', '$1|$2|$3|$4|$5|$6'), '[|]')"
    # The one-item `transform` gives the parts a name, so that the text is matched once.
    return f"transform(array({parts}), part -> {days} + {noon})[0]"
