"""SQL that reads numbers and dates from text. It gives null for what it cannot read, and never raises."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.spark.io.spelling import (
    BLANK,
    MONTHS,
    NUMBERS,
    ORNAMENT,
    PATTERNS,
    TIME,
    Census,
    Spelling,
)

MICROSECONDS_A_DAY = "86400e6"
_DATE_PARTS = rf"(?i)^([a-z]+|\d+)\W+([a-z]+|\d+)\W+(\d+){TIME}$"


def has_shape(text: str, *shapes: str) -> str:
    return "(" + " OR ".join(f"{text} RLIKE r'{PATTERNS[shape]}'" for shape in shapes) + ")"


def take_censuses(frame: DataFrame, columns: list[str]) -> dict[str, Census]:
    """The census of each column, in one scan."""
    shape = " ".join(f"WHEN {has_shape('cell', name)} THEN '{name}'" for name in PATTERNS)
    cells = frame.select(F.posexplode(F.array(*columns)).alias("place", "cell")).where("cell IS NOT NULL")
    groups = cells.groupBy("place", F.expr(f"CASE {shape} ELSE 'text' END").alias("shape"))
    censuses = {column: Census() for column in columns}
    for place, *tally in sorted(groups.agg(F.count("*"), F.min("cell")).collect()):
        censuses[columns[place]].add(*tally)
    return censuses


def number_sql(text: str, name: str, spelling: Spelling, whole: bool = False) -> str:
    """A double, from as little SQL as the column's spellings need."""
    census = spelling.censuses[name]
    if census.only({"integer"}):
        return f"CAST(try_cast({_trimmed(text)} AS BIGINT) AS DOUBLE)"
    mark = spelling.decimal_mark(name, whole)
    marks = "'−,.', '-.'" if mark == "comma" else "'−,', '-'"
    number = f"try_cast(translate(regexp_replace({text}, r'{ORNAMENT}', ''), {marks}) AS DOUBLE)"
    number = f"nanvl({number}, NULL) / IF(contains({text}, '%'), 100, 1)"
    if not census.only((NUMBERS | {"code"}) - {"point" if mark == "comma" else "comma"}):
        number = f"IF({has_shape(text, mark, 'number')}, {number}, NULL)"
    if "boolean" in census.rows:
        return f"IF({has_shape(text, 'boolean')}, CAST(try_cast({text} AS BOOLEAN) AS DOUBLE), {number})"
    return number


def days_sql(text: str, order: str) -> str:
    """Days since 1970. A time without a zone is taken as UTC."""
    first, second, third, time, half, zone = (
        f"lower(regexp_extract({_trimmed(text)}, r'{_DATE_PARTS}', {group}))" for group in range(1, 7)
    )
    year_first = f"{first} RLIKE '^[0-9]{{4}}'"
    month_first = f"{first} >= 'a'" + (f" OR {second} < 'a' AND NOT {year_first}" if order == "mdy" else "")
    year = f"IF({year_first}, {first}, lpad({third}, 4, IF({third} < '69', '20', '19')))"
    month = f"IF({month_first}, {first}, {second})"
    month = f"IF({month} < 'a', {month}, string(find_in_set(left({month}, 3), '{MONTHS.replace('|', ',')}')))"
    day = f"IF({year_first}, {third}, IF({month_first}, {second}, {first}))"
    date = f"unix_date(try_cast(concat_ws('-', {year}, {month}, {day}) AS DATE))"
    clock = f"concat('1970-01-01 ', {time}, IF({time} = '', '0:00', ''), IF({zone} = '', 'Z', upper({zone})))"
    noon = f"IF({half} = '', 0, (int({half} = 'pm') - int(startswith({time}, '12'))) / 2)"
    return f"({date} + unix_micros(try_cast({clock} AS TIMESTAMP)) / {MICROSECONDS_A_DAY} + {noon})"


def _trimmed(text: str) -> str:
    return f"regexp_replace({text}, r'^{BLANK}+|{BLANK}+$', '')"
