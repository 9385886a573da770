"""A history table: every run date's output, with each date whole, and columns that follow the output's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base import leftovers
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.staging import Commit, WriteError, move_into_place, staging_folder
from binshrink_spark.io.places import catalog, locations
from binshrink_spark.io.places.catalog import TableDescription, verbatim
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.places.versions import pinned_table
from binshrink_spark.io.writing import tables
from binshrink_spark.io.writing.spark_output import SparkOutput
from binshrink_spark.io.writing.table_folders import check_can_create, check_writable, clear_folder_of_new

# A type's values are kept exactly by those that follow it.
_WIDENINGS = (("tinyint", "smallint", "int", "bigint"), ("float", "double"))


def read_history(name: str, spark: SparkSession) -> DataFrame | None:
    if catalog.describe(name, spark) is None:
        return None
    _refresh(name, spark)
    return pinned_table(name, spark)[0]


def check_history(name: str, spark: SparkSession) -> None:
    """Refuse a table in which one date cannot be replaced in one step."""
    table = catalog.describe(name, spark)
    if table is None:
        check_can_create(name, spark)
        clear_folder_of_new(name, spark)
        return
    remedy = "Name a new table, or one in Delta or Iceberg format."
    if tables.column_types(spark.table(name)).get("run_date") != "date":
        raise InputError(f"Table {name!r} has no column run_date of type date, so it is no history. {remedy}")
    if table.is_transactional:
        return
    if [column.lower() for column in table.partitions] != ["run_date"]:
        raise InputError(f"History table {name!r} is not partitioned by run_date alone. {remedy}")
    if not table.file_format:
        raise InputError(
            f"History table {name!r} is not a plain Parquet or ORC table, so a date's rows cannot be "
            f"replaced in one step. {remedy}"
        )
    if folder := catalog.local_folder(table.location, spark):
        check_writable(folder, name)


def check_columns(output: SparkOutput, name: str) -> None:
    """Refuse an output that the table cannot hold. Its rows are not read."""
    if catalog.describe(name, output.frame.sparkSession):
        _fitted(_stamped(output, date.today(), None), name)


@contextmanager
def stage_history(output: SparkOutput, name: str, run_date: date, run_id: str | None) -> Iterator[Commit]:
    """The commit makes the output the table's only rows of `run_date`, and leaves other dates alone."""
    rows = _stamped(output, run_date, run_id)
    spark = rows.sparkSession
    if catalog.describe(name, spark) is None:
        _create_if_plain(rows, name)
    table = catalog.describe(name, spark)

    def checked(write: Commit, expected: int) -> Commit:
        def commit() -> None:
            write()
            found = spark.table(name).where(F.col("run_date") == F.lit(run_date)).count()
            if found != expected:
                raise WriteError(
                    f"it now holds {found:,} rows for {run_date}, not the {expected:,} that were written"
                )

        return commit

    if table is None:
        yield checked(lambda: tables.create(rows, name, "run_date"), output.row_count())
        return
    rows, new = _fitted(rows, name)

    def overwrite() -> None:
        _add_columns(new, name, table, spark)
        # Another job may have added columns too.
        _fitted(rows, name)[0].writeTo(name).overwrite(F.col("run_date") == F.lit(run_date))

    if table.is_transactional:
        yield checked(overwrite, output.row_count())
        return
    with _staged_partition(rows.drop("run_date"), name, table, run_date) as (stored, switch):
        output.check(stored.select(*map(quoted, output.history_names)))

        def replace_partition() -> None:
            _add_columns(new, name, table, spark)
            switch()
            _refresh(name, spark)

        yield checked(replace_partition, stored.count())


def _stamped(output: SparkOutput, run_date: date, run_id: str | None) -> DataFrame:
    stamps = {"run_id": F.lit(run_id).cast("string"), "run_date": F.lit(run_date)}
    return output.to_spark().toDF(*output.history_names).withColumns(stamps)


def _fitted(rows: DataFrame, name: str) -> tuple[DataFrame, list[T.StructField]]:
    """The rows with the table's columns and then those that it lacks; and the latter."""
    stored = rows.sparkSession.table(name).schema
    given = {field.name.lower(): field for field in rows.schema}
    columns, conflicts = [], []
    for field in stored:
        own, kind = given.pop(field.name.lower(), None), field.dataType.simpleString()
        if own is None and not field.nullable:
            conflicts.append(f"{field.name!r} is NOT NULL in the table and absent from this run")
        elif own and not _holds(kind, own_kind := own.dataType.simpleString()):
            conflicts.append(f"{field.name!r} is {kind} in the table and {own_kind} in this run")
        column = F.col(quoted(own.name)) if own else F.lit(None)
        is_same = own and own.dataType.simpleString() == kind
        columns.append((column if is_same else column.cast(field.dataType)).alias(field.name))
    if conflicts:
        raise InputError(
            f"History table {name!r} cannot hold this run's output: {'; '.join(conflicts)}. Nothing was "
            "published. Give the input and options of the earlier runs, or name a new table with --history."
        )
    _check_mapping(list(given.values()), name, rows.sparkSession)
    return rows.select(*columns, *(quoted(field.name) for field in given.values())), list(given.values())


def _check_mapping(new: list[T.StructField], name: str, spark: SparkSession) -> None:
    """Turning column mapping on is left to the table's owner, since it shuts out older readers."""
    unusual = [repr(field.name) for field in new if tables.needs_mapping(field)]
    table = catalog.describe(name, spark) if unusual else None
    if table and table.provider == "delta" and not table.maps_columns:
        raise InputError(
            f"History table {name!r} cannot gain {', '.join(unusual)}: Delta takes a name with a space or "
            "one of ,;{}()= only with column mapping, which this table lacks. Nothing was published. Rename "
            "the input's column, name a new table with --history, or run: "
            f"ALTER TABLE {name} SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')"
        )


def _holds(stored: str, given: str) -> bool:
    return stored == given or any(
        stored in kinds[kinds.index(given) :] for kinds in _WIDENINGS if given in kinds
    )


def _add_columns(new: list[T.StructField], name: str, table: TableDescription, spark: SparkSession) -> None:
    stored = spark.table(name)
    if not (new := [field for field in new if field.name.lower() not in tables.column_types(stored)]):
        return
    if table.provider == "delta":  # every server that writes Delta takes this form, but not ALTER TABLE
        empty = stored.limit(0).withColumns({field.name: F.lit(None).cast(field.dataType) for field in new})
        empty.write.format("delta").option("mergeSchema", True).saveAsTable(name, mode="append")
    else:
        spark.sql(verbatim(f"ALTER TABLE {name} ADD COLUMNS ({', '.join(map(_declared, new))})", spark))


def _create_if_plain(rows: DataFrame, name: str) -> None:
    """An empty table is made in one step, so that two first runs do not write into one folder."""
    spark = rows.sparkSession
    if provider := catalog.plain_local_format(name, spark):
        columns = ", ".join(map(_declared, rows.schema))
        sql = f"CREATE TABLE IF NOT EXISTS {name} ({columns}) USING {provider} PARTITIONED BY (run_date)"
        spark.sql(verbatim(sql, spark))


@contextmanager
def _staged_partition(
    rows: DataFrame, name: str, table: TableDescription, run_date: date
) -> Iterator[tuple[DataFrame, Commit]]:
    """The rows as stored in a folder of their own, and what makes that folder the date's.

    Spark's own overwrite deletes the old rows first, and shares one _temporary folder among all writers.
    """
    spark, partition = rows.sparkSession, f"PARTITION (run_date = '{run_date}')"
    listed = catalog.partition_location(name, partition, spark)

    def stored_at(uri: str) -> DataFrame:
        rows.write.save(uri, table.file_format)
        return spark.read.load(locations.literal(uri), table.file_format, rows.schema)

    if root := catalog.local_folder(table.location, spark):
        path = (listed and catalog.local_folder(listed, spark)) or root / f"run_date={run_date}"
        with staging_folder(path) as staging:
            stored = stored_at(locations.spark_path(staging / "new"))

            def exchange() -> None:
                move_into_place(staging / "new", path)
                spark.sql(f"ALTER TABLE {name} ADD IF NOT EXISTS {partition}")

            yield stored, exchange
        return

    # A store cannot swap folders, but the catalog can point the partition at a new one.
    uri = f"{table.location}/run_date={run_date}.{leftovers.new_tag()}"
    obsolete = [uri]

    def point() -> None:
        obsolete.clear()  # if the catalog's answer is lost, either folder may be in use
        location = "LOCATION '" + uri.replace("\\", "\\\\").replace("'", "\\'") + "'"
        change = f"{partition} SET" if listed else f"ADD {partition}"
        spark.sql(verbatim(f"ALTER TABLE {name} {change} {location}", spark))
        if listed and listed.startswith(f"{table.location}/run_date={run_date}"):
            obsolete.append(listed)

    try:
        yield stored_at(uri), point
    finally:
        for folder in obsolete:
            with suppress(Exception):
                locations.remove_folder(folder, spark)


def _refresh(name: str, spark: SparkSession) -> None:
    """Spark remembers a table's files. A server that refuses this statement does not."""
    with suppress(Exception):
        spark.catalog.refreshTable(name)


def _declared(field: T.StructField) -> str:
    return f"{quoted(field.name)} {_type_sql(field.dataType)}"


def _type_sql(kind: T.DataType) -> str:
    """`simpleString`, which does not quote the names of a struct's fields."""
    if isinstance(kind, T.StructType):
        return f"struct<{', '.join(map(_declared, kind))}>"
    if isinstance(kind, T.ArrayType):
        return f"array<{_type_sql(kind.elementType)}>"
    if isinstance(kind, T.MapType):
        return f"map<{_type_sql(kind.keyType)}, {_type_sql(kind.valueType)}>"
    return kind.simpleString()
