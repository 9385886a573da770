"""Expressions that read a column of any type as text or as a number, with ANSI mode on or off."""

from pyspark.sql import types as T

from binshrink_spark.io.times.zones import UTC_NAMES

MICROSECONDS_PER_DAY = "86400e6"
FLOAT_TYPES = T.FloatType | T.DoubleType


def text_sql(column: str, kind: T.DataType) -> str:
    """One spelling for each value, whatever type carries it."""
    if isinstance(kind, T.DayTimeIntervalType):
        return text_sql(double_sql(column, kind, "UTC"), T.DoubleType())
    text = f"CAST({column} AS STRING)"
    if isinstance(kind, FLOAT_TYPES):
        whole = f"{column} = rint({column}) AND abs({column}) < 9e18"
        digits = f"CAST(CAST({column} AS BIGINT) AS STRING)"
        return f"CASE WHEN isnan({column}) THEN NULL WHEN {whole} THEN {digits} ELSE {text} END"
    if isinstance(kind, T.DecimalType) and kind.scale > 0:
        # With ANSI mode off, Spark writes the smallest decimals with an exponent, and zero as 0E-10.
        digits = rf"lpad(regexp_replace({text}, r'E.*|\D', ''), {kind.scale}, '0')"
        plain = f"IF(contains({text}, 'E'), concat(IF({column} < 0, '-0.', '0.'), {digits}), {text})"
        return rf"regexp_replace({plain}, r'\.?0*$', '')"
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        return f"regexp_replace({text}, ' 00:00:00$', '')"
    if isinstance(kind, T.BinaryType):
        return f"lower(hex({column}))"
    if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
        return f"to_json({column})"
    return text


def double_sql(column: str, kind: T.DataType, zone: str) -> str:
    """A typed column as a double, with NaN as null. A time is its days since 1970 by the clock of `zone`."""
    if isinstance(kind, FLOAT_TYPES):
        return f"nanvl(CAST({column} AS DOUBLE), NULL)"
    if isinstance(kind, T.DayTimeIntervalType):  # as days
        seconds = f"CAST(CAST({column} AS INTERVAL DAY TO SECOND) AS DECIMAL(20, 6))"
        return f"(CAST({seconds} * 1000000 AS DOUBLE) / {MICROSECONDS_PER_DAY})"
    if isinstance(kind, T.DateType):
        return f"CAST(unix_date({column}) AS DOUBLE)"
    if isinstance(kind, T.TimestampType):
        # Spark would go through the calendar even for UTC, at several times the cost of reading the row.
        clock = column if zone in UTC_NAMES else f"from_utc_timestamp({column}, {zone!r})"
        return f"(unix_micros({clock}) / {MICROSECONDS_PER_DAY})"
    if isinstance(kind, T.TimestampNTZType):
        return f"(timestampdiff(MICROSECOND, TIMESTAMP_NTZ'1970-01-01', {column}) / {MICROSECONDS_PER_DAY})"
    return f"CAST({column} AS DOUBLE)"
