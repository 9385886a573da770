"""Writing to the catalog, so that a job that fails leaves the table as it was."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.access import keep_access
from binshrink_spark.base.staging import Commit, TargetTakenError
from binshrink_spark.io.places import catalog
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.writing.table_folders import creating, temporary_name, temporary_table

# Delta takes these characters in a name only with column mapping.
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")


@contextmanager
def stage_table(frame: DataFrame, name: str, overwrite: bool) -> Iterator[Commit]:
    spark = frame.sparkSession
    table = catalog.describe(name, spark)
    if table and not overwrite:
        raise TargetTakenError
    if table is None and not catalog.plain_local_format(name, spark):
        yield from _staged_as_new(frame, name)
    elif table is None:
        # Two jobs that create one plain table would both write into its folder. Only one can rename theirs.
        with temporary_table(name, spark) as staging:
            create(frame, staging)
            yield partial(_rename_new, staging, name, overwrite, spark)
    elif table.is_transactional and column_types(frame) == column_types(stored := spark.table(name)):
        # This keeps the table's partitioning, comments and constraints.
        yield lambda: frame.select(*map(quoted, stored.columns)).writeTo(name).overwrite(F.lit(True))
    elif table.is_transactional:
        writer = _writer(frame).format(table.provider).option("overwriteSchema", True)
        yield lambda: writer.saveAsTable(name, mode="overwrite")
    else:
        # Spark would drop such a table before it computes the new rows.
        with temporary_table(name, spark) as staging:
            create(frame, staging)
            _keep_access(staging, name, spark)
            if table.kind == "EXTERNAL":
                yield partial(_copy, staging, name, table, spark)
            else:
                yield partial(_swap, staging, name, spark)


def create(frame: DataFrame, name: str, *partitions: str) -> None:
    with creating(name, frame.sparkSession):
        _writer(frame).saveAsTable(name, partitionBy=list(partitions) or None)


def needs_mapping(field: T.StructField) -> bool:
    return any(map(_NEEDS_MAPPING.search, _names_within({"fields": [field.jsonValue()]})))


def column_types(frame: DataFrame) -> dict[str, str]:
    return {name.lower(): kind for name, kind in frame.dtypes}


def _staged_as_new(frame: DataFrame, name: str) -> Iterator[Commit]:
    """A new table replaces nothing, so it is written at once, and dropped unless it is committed."""
    create(frame, name)
    committed: list[bool] = []
    try:
        yield lambda: committed.append(True)
    finally:
        if not committed:
            with suppress(Exception):
                frame.sparkSession.sql(f"DROP TABLE {name}")


def _rename_new(staging: str, name: str, overwrite: bool, spark: SparkSession) -> None:
    try:
        spark.sql(f"ALTER TABLE {staging} RENAME TO {name}")
    except Exception:
        if not spark.catalog.tableExists(name):
            raise
        if not overwrite:
            raise TargetTakenError from None
        _swap(staging, name, spark)


def _copy(staging: str, name: str, table: catalog.TableDescription, spark: SparkSession) -> None:
    spark.table(staging).write.saveAsTable(name, table.provider, "overwrite", path=table.location)
    _keep_access(name, staging, spark)


def _keep_access(new: str, old: str, spark: SparkSession) -> None:
    """On a local disk, a plain table is as private as its folder."""
    tables = (catalog.describe(name, spark) for name in (new, old))
    folder, earlier = (table and catalog.local_folder(table.location, spark) for table in tables)
    if folder and earlier:
        keep_access(folder, [earlier])


def _swap(staging: str, name: str, spark: SparkSession) -> None:
    previous = temporary_name(name, "previous")
    spark.sql(f"ALTER TABLE {name} RENAME TO {previous}")
    try:
        spark.sql(f"ALTER TABLE {staging} RENAME TO {name}")
    except BaseException:
        spark.sql(f"ALTER TABLE {previous} RENAME TO {name}")
        raise
    with suppress(Exception):  # a later run drops it
        spark.sql(f"DROP TABLE {previous}")


def _writer(frame: DataFrame) -> DataFrameWriter:
    if any(set(field.metadata) - {"comment"} for field in frame.schema):
        frame = frame.select(*map(_without_rules, frame.schema))
    if any(map(needs_mapping, frame.schema)):
        return frame.write.option("delta.columnMapping.mode", "name")  # other formats ignore it
    return frame.write


def _without_rules(field: T.StructField) -> Column:
    """A column inherits its table's default or generating expression, which Delta refuses in a new table."""
    comment = {key: text for key, text in field.metadata.items() if key == "comment"}
    return F.col(quoted(field.name)).cast(field.dataType).alias(field.name, metadata=comment or None)


def _names_within(described: Any) -> Iterator[str]:
    """The names of a type's fields, at any depth."""
    if isinstance(described, dict):
        for field in described.get("fields", ()):
            yield field["name"]
            yield from _names_within(field["type"])
        for part in ("elementType", "keyType", "valueType"):
            yield from _names_within(described.get(part))
