"""Copies of frames in storage, for a session that cannot cache."""

import posixpath
import re
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.base import leftovers
from binshrink_spark.base.errors import InputError
from binshrink_spark.io.places import catalog, locations
from binshrink_spark.io.writing import tables
from binshrink_spark.io.writing.targets import spark_uri

PREFIX = "binshrink_scratch_"
_NAME = re.compile(PREFIX + leftovers.TAG)
# A job shows other machines that it is alive by making a copy this often.
RENEW_SECONDS = leftovers.EXPIRY_SECONDS // 12


@dataclass(frozen=True)
class Schema:
    """A table for each copy. An empty name means the session's current schema."""

    name: str
    spark: SparkSession

    def write(self, frame: DataFrame, name: str) -> DataFrame:
        tables.create(frame, self._table(name))
        return self.spark.table(self._table(name))

    def names(self) -> list[str]:
        return catalog.table_names(self.name, PREFIX, self.spark)

    def remove(self, name: str) -> None:
        self.spark.sql(f"DROP TABLE IF EXISTS {self._table(name)}")

    def _table(self, name: str) -> str:
        return catalog.full_name(self.name, name)


@dataclass(frozen=True)
class Folder:
    """A Parquet folder for each copy, hidden from whatever reads the folder round it."""

    uri: str
    spark: SparkSession

    def write(self, frame: DataFrame, name: str) -> DataFrame:
        rows = f"{self.uri}/.{name}/rows"
        if self.uri.startswith("file:") and (path := locations.local_path(rows)):
            path.parent.mkdir(0o700, parents=True)
            if locations.store_listing(locations.literal(self.uri + f"/.{name}"), self.spark) is None:
                raise InputError(f"Spark does not share {self.uri} with the driver")
        frame.write.parquet(rows)
        return self.spark.read.schema(frame.schema).parquet(locations.literal(rows))

    def names(self) -> list[str]:
        # The driver also sees a copy that was never finished, which Spark's listing passes over.
        path = locations.local_path(self.uri)
        found = [*map(str, path.glob(f".{PREFIX}*"))] if path else []
        if not (found or self.uri.startswith("file:")):
            listing = locations.store_listing(f"{locations.literal(self.uri)}/.{PREFIX}*/rows", self.spark)
            found = listing.inputFiles() if listing else []
        return sorted({name[0] for file in found if (name := _NAME.search(file))})

    def remove(self, name: str) -> None:
        locations.remove_folder(f"{self.uri}/.{name}", self.spark)


Scratch = Schema | Folder


def scratch_at(place: str, spark: SparkSession) -> Scratch:
    if (schema := locations.table_name(place)) is not None:
        return Schema(schema and catalog.checked_name(schema), spark)
    return Folder(spark_uri(place, spark), spark)


def scratch_beside(target: str, spark: SparkSession) -> Scratch:
    if (name := locations.table_name(target)) is not None:
        return Schema(catalog.schema_of(name), spark)
    return Folder(posixpath.dirname(spark_uri(target, spark)) or ".", spark)


def new_name() -> str:
    return PREFIX + leftovers.new_tag()


def abandoned(names: list[str]) -> list[str]:
    """The copies of processes that have died."""
    return leftovers.abandoned(names, _NAME.pattern)
