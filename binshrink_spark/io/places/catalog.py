"""Names of tables, and what the catalog says of them."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.places import locations

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TRANSACTIONAL = ("delta", "iceberg")
_PART = r"(?:\w+|`(?:[^`]|``)+`)"


@dataclass(frozen=True)
class TableDescription:
    name: str
    kind: str
    provider: str
    location: str | None
    partitions: list[str]
    file_format: str | None  # parquet or orc, for a table that is a plain folder of such files
    maps_columns: bool  # whether Delta's column mapping is on

    @property
    def is_transactional(self) -> bool:
        return self.provider in TRANSACTIONAL


def checked_name(name: str) -> str:
    """The name, once it is known to be safe in a statement."""
    if not re.fullmatch(rf"{_PART}(\.{_PART}){{0,2}}", name):
        raise InputError(
            f"{name!r} is not a table's name. Write table:catalog.schema.name, "
            "with backticks around a part that has other characters than letters, digits and _."
        )
    return without_variables(name)


def without_variables(name: str) -> str:
    if "${" in name:  # Spark would expand it in every call that takes a name
        raise InputError(
            f"Spark takes ${{...}} in the table name {name!r} for a variable. Spell the name out."
        )
    return name


def verbatim(sql: str, spark: SparkSession) -> str:
    """SQL that holds users' text, in a form in which Spark expands no ${...}, as it would even in quotes.

    Spark expands in one pass, and an unset variable to nothing. So one can stand between each $ and its {.
    """
    nothing = "${binshrink.unset}"
    if "${" not in sql or spark.sql(f"SELECT '{nothing}'").collect()[0][0]:  # this session expands none
        return sql
    return sql.replace("${", f"${nothing}{{")


def schema_of(name: str) -> str:
    """The name without its last part; empty for a table in the current schema."""
    return re.sub(rf"\.?{_PART}$", "", name)


def short_name(name: str) -> str:
    """The last part, as the catalog lists it."""
    return name.removeprefix(schema_of(name)).removeprefix(".").strip("`").replace("``", "`").lower()


def full_name(schema: str, table: str) -> str:
    part = table if re.fullmatch(r"\w+", table, re.ASCII) else locations.quoted(table)
    return f"{schema}.{part}" if schema else part


def table_names(schema: str, prefix: str, spark: SparkSession) -> list[str]:
    """The short names of the schema's tables that begin with the prefix."""
    within, start = f"IN {checked_name(schema)}" if schema else "", re.split(r"\W", prefix)[0]
    listed = spark.sql(f"SHOW TABLES {within} LIKE '{start}*'").collect()
    return [row.tableName for row in listed if row.tableName.startswith(prefix)]


def describe(name: str, spark: SparkSession) -> TableDescription | None:
    with locations.refusing(f"Table {name!r} cannot be looked up"):
        if not spark.catalog.tableExists(checked_name(name)):
            return None
        lines = _described(f"TABLE EXTENDED {name}", spark)
    details = _section(lines, "# Detailed Table Information")
    spelt = details.get("Name") or ".".join(
        details.get(part, "") for part in ("Catalog", "Database", "Table")
    )
    provider = details.get("Provider", "").lower()
    files = re.search("parquet|orc", details.get("Serde Library", "") if provider == "hive" else provider)
    return TableDescription(
        name=(spelt if details else name).lower(),
        kind=details.get("Type", "MANAGED" if details else "VIEW"),
        provider=provider,
        location=details.get("Location"),
        partitions=[column for column in _section(lines, "# Partition Information") if column[0] != "#"],
        file_format=files[0] if files and "Num Buckets" not in details else None,
        maps_columns=bool(
            re.search(r"delta\.columnMapping\.mode=(name|id)", details.get("Table Properties", ""))
        ),
    )


def partition_location(name: str, partition: str, spark: SparkSession) -> str | None:
    """None where the catalog does not have the partition."""
    if not spark.sql(f"SHOW PARTITIONS {name} {partition}").collect():
        return None
    lines = _described(f"TABLE EXTENDED {name} {partition}", spark)
    return _section(lines, "# Detailed Partition Information").get("Location")


def schema_folder(schema: str, spark: SparkSession) -> Path | None:
    """Where a schema keeps its tables, if that is on the driver's disk."""
    with suppress(Exception):  # not every catalog says
        details = dict(
            _described(f"SCHEMA {schema or locations.quoted(spark.catalog.currentDatabase())}", spark)
        )
        return local_folder(details["Location"], spark)
    return None


def local_folder(location: str | None, spark: SparkSession) -> Path | None:
    """A location of the catalog's, if the driver can reach it."""
    if not (location and location.startswith("file:")):
        return None
    # Spark's versions differ in whether they escape a location.
    spellings = [Path(re.sub("^file:(//)?", "", location)), locations.local_path(location)]
    found = [path for path in spellings if path and path.exists()]
    return found[0] if found else spellings[0] if locations.shares_disk(spark) else None


def plain_local_format(name: str, spark: SparkSession) -> str | None:
    """Parquet or ORC, if a new table of this name would be a folder of such files on the driver's disk."""
    provider = _default_provider(spark)
    return provider if provider in ("parquet", "orc") and schema_folder(schema_of(name), spark) else None


def _default_provider(spark: SparkSession) -> str:
    """The format of a new table."""
    with suppress(Exception):  # serverless hides this setting
        if provider := spark.conf.get("spark.sql.sources.default"):
            return provider.lower()
    return "delta"


def _described(what: str, spark: SparkSession) -> list[tuple[str, str]]:
    return [(row[0], row[1]) for row in spark.sql(verbatim(f"DESCRIBE {what}", spark)).collect()]


def _section(lines: list[tuple[str, str]], title: str) -> dict[str, str]:
    titles = [name for name, _ in lines]
    if title not in titles:
        return {}
    start = titles.index(title) + 1
    return dict(lines[start : [*titles, ""].index("", start)])
