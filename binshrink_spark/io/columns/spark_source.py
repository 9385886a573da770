"""An opened input on Spark, where each value is an expression over the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import SEPARATOR
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io import frames
from binshrink_spark.io.columns import parsing
from binshrink_spark.io.columns import spark_values as values
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import PATTERNS, Notation, ShapeCounts, Spelling
from binshrink_spark.io.columns.values import Value, ValueType
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.times import zones

SAMPLE_BUCKETS = 4096  # `sample_texts` takes the least, the greatest and a random text of each
_VALUE_TYPES: dict[ValueType, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "number": (T.NumericType, T.NullType),
    "boolean": (T.BooleanType,),
    "date": (T.DateType,),
    "timestamp": (T.TimestampType, T.TimestampNTZType),
    "text": (T.StringType,),
}


@dataclass(eq=False)
class SparkSource(Source):
    """`frame` holds the columns under the header's plain names."""

    frame: DataFrame
    cheap_to_rescan: bool = False

    @classmethod
    def of_frame(cls, frame: DataFrame, options: ReadOptions, stored: bool) -> "SparkSource":
        """`stored` says that the rows are those of a table or of Parquet files, at most filtered."""
        names = frame.columns
        plain = frame.toDF(*plain_names(len(names)))
        nested: dict[str, Column] = {}
        for name, column in zip(names, plain.schema, strict=True):
            nested |= _fields(name, F.col(column.name), column.dataType)
        if nested:
            plain = plain.select("*", *nested.values()).toDF(*plain_names(len(names) + len(nested)))
        return cls(plain, stored, header=Header(names, list(nested)), spelling=Spelling(options))

    @classmethod
    def of_memory(cls, source: MemorySource, spark: SparkSession) -> "SparkSource":
        """What the driver has read, handed to Spark."""
        frame = frames.to_spark([source.column(name) for name in source.header.known], spark)
        return cls(frame, **{shared.name: getattr(source, shared.name) for shared in fields(Source)})

    @property
    def session_zone(self) -> str:
        return str(self.frame.sparkSession.conf.get("spark.sql.session.timeZone"))

    @property
    def position(self) -> Column:
        return F.col(POSITION)

    def type_of(self, name: str) -> T.DataType:
        return self.frame.schema[self.header.plain(name)].dataType

    def value_type(self, name: str) -> ValueType:
        stored = self.type_of(name)
        return next((kind for kind, types in _VALUE_TYPES.items() if isinstance(stored, types)), "other")

    def has_zone(self, name: str) -> bool:
        return isinstance(self.type_of(name), T.TimestampType)

    def column(self, name: str) -> Column:
        return F.col(self.header.plain(name))

    def text(self, name: str) -> Column:
        column, stored = self.header.plain(name), self.type_of(name)
        if isinstance(stored, T.TimestampType) and self.time_zone != self.session_zone:
            microseconds = f"unix_micros(from_utc_timestamp({column}, {self.time_zone!r}))"
            column = f"(TIMESTAMP_NTZ'1970-01-01' + INTERVAL '0.000001' SECOND * {microseconds})"
        return F.expr(values.text_sql(column, stored))

    def joined_text(self, names: Sequence[str]) -> Column:
        parts = [F.coalesce(F.concat(F.lit("="), self.text(name)), F.lit("")) for name in names]
        return F.concat_ws(SEPARATOR, *parts)

    def has_text(self, name: str, text: str) -> Column:
        return self.text(name).eqNullSafe(text)

    def matches(self, name: str, pattern: str) -> Column:
        return F.coalesce(self.column(name), F.lit("")).rlike(pattern)

    def key_hash(self, parts: Sequence[Column], seed: int) -> Column:
        return values.key_hash(parts, seed)

    def constant(self, number: float) -> Column:
        return F.lit(number)

    def when(self, condition: Column, number: Value, otherwise: Value = None) -> Column:
        chosen = F.when(condition, number)
        return chosen if otherwise is None else chosen.otherwise(otherwise)

    def is_null(self, value: Column) -> Column:
        return value.isNull()

    def fill_null(self, number: Column, replacement: float) -> Column:
        return F.coalesce(number, F.lit(replacement))

    def as_count(self, number: Column, fractional: bool = False) -> Column:
        return number.cast("double" if fractional else "long")

    def floor(self, number: Column) -> Column:
        return F.floor(number)

    def months(self, days: Column) -> Column:
        date = F.date_from_unix_date(F.floor(days).cast("int"))
        return (F.year(date) - 1970) * 12 + F.month(date) - 1

    def on_clock(self, days: Column, zone: str) -> Column:
        instant = F.timestamp_micros(F.round(days * zones.DAY).cast("long"))
        return F.unix_micros(F.from_utc_timestamp(instant, zone)) / zones.DAY

    def map_texts(self, names: Sequence[str], function: Callable[[pa.Array], Array]) -> Column:
        def computed(texts: pd.Series) -> pd.Series:
            return pd.Series(function(pa.array(texts, pa.string(), from_pandas=True)))

        return F.pandas_udf(computed, "double")(self._tab_separated(names))  # type: ignore[call-overload]

    def sample_texts(self, names: Sequence[str]) -> list[str]:
        # Numbers are spelt only afterwards, since Spark would have to sort the rows to find the least text.
        is_number = len(names) == 1 and self.value_type(names[0]) in ("integer", "number")
        cell = self.column(names[0]) if is_number else self._tab_separated(names)
        cells = self.frame.select(cell.alias("cell")).dropna()
        buckets = cells.groupBy(F.pmod(F.xxhash64("cell"), F.lit(SAMPLE_BUCKETS)))
        ends = buckets.agg(
            F.min("cell").alias("least"),
            F.max("cell").alias("greatest"),
            F.max_by("cell", F.xxhash64("cell")).alias("random"),
        )
        stored = cells.schema["cell"].dataType
        texts = ends.selectExpr(*(values.text_sql(end, stored) for end in ("least", "greatest", "random")))
        return sorted({text for row in texts.collect() for text in row})

    def distinct_texts(self, name: str, limit: int) -> list[str | None]:
        texts = self.frame.select(self.text(name).alias("text")).distinct()
        return [text for (text,) in texts.orderBy("text").take(limit)]

    def examples(self, values: Sequence[Column], where: Column, limit: int, sort: bool) -> list[tuple]:
        try:
            rows = self.frame.where(where).select(*values).toDF(*plain_names(len(values)))
            return list(map(tuple, (rows.orderBy(*rows.columns) if sort else rows).take(limit)))
        except AnalysisException:  # a problem of summed rows cannot be looked up among the input's
            return []

    def _first_rows(self, names: Sequence[str], limit: int) -> list[tuple]:
        return list(self.frame.select(*map(self.column, names)).take(limit))

    def _count_shapes(self, names: Sequence[str]) -> dict[str, ShapeCounts]:
        cases = " ".join(f"WHEN {parsing.has_shape('cell', shape)} THEN '{shape}'" for shape in PATTERNS)
        cells = self.frame.select(F.posexplode(F.array(*map(self.column, names))).alias("place", "cell"))
        shaped = cells.dropna().withColumn("shape", F.expr(f"CASE {cases} ELSE 'text' END"))
        groups = shaped.groupBy("place", "shape", F.expr(parsing.date_bucket_sql("cell", "shape")))
        found: dict[str, list[tuple[str, int, str]]] = {name: [] for name in names}
        for place, shape, _, rows, example in groups.agg(F.count("*"), F.min("cell")).collect():
            found[names[place]].append((shape, rows, example))
        return {name: ShapeCounts.of_groups(own) for name, own in found.items()}

    def _check_sums(self, name: str, counts: Column) -> None:
        """That would take a scan. `runs.holding` judges the sums that the job takes anyway."""

    def _whole_number(self, name: str) -> Column:
        return self.column(name).cast("long")

    def _typed_number(self, name: str) -> Column:
        return F.expr(values.double_sql(self.header.plain(name), self.type_of(name), self.time_zone))

    def _parsed_number(self, name: str, notation: Notation) -> Column:
        # Only dates that a plain cast cannot read are worth the cost of sending the column to Python.
        if notation.times and not self.shapes(name).only({"iso date"}):
            return super()._parsed_number(name, notation)
        return F.expr(parsing.value_sql(self.header.plain(name), notation, self.shapes(name)))

    def _is_infinite(self, number: Column) -> Column:
        return F.abs(number) == float("inf")

    def _tab_separated(self, names: Sequence[str]) -> Column:
        first, *others = map(self.text, names)
        return F.concat(first, *(part for text in others for part in (F.lit("\t"), text)))


def _fields(name: str, column: Column, kind: T.DataType) -> dict[str, Column]:
    """A struct's fields, at any depth, named as in ad.id. Spark reads only those that are used."""
    fields: dict[str, Column] = {}
    for inner in kind if isinstance(kind, T.StructType) else ():
        path, value = f"{name}.{inner.name}", column.getField(inner.name)
        fields |= {path: value, **_fields(path, value, inner.dataType)}
    return fields
