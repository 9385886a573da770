"""Levels, and the counts that each row may see, in DataFrames. Only histograms reach the driver."""

from collections.abc import Mapping
from functools import reduce
from uuid import uuid4

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, FractionalType

from binshrink_spark.base.errors import InputError
from binshrink_spark.encoding.prior import BIN_MEANS, BINS, Encoding, Functions, Outcomes, Term, parts

SPARK = Functions(
    F.log, F.exp, F.asinh, F.floor, lambda x, low, high: F.least(F.greatest(x, F.lit(low)), F.lit(high))
)
FOLD = "_binshrink_fold"  # or the row's time
COUNTS = Outcomes._fields


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def level_of(frame: DataFrame, name: str) -> Column:
    """As text, so that 7, 7.0 and "7" are one level. NaN is missing, as it is in pandas."""
    kind, value = frame.schema[name].dataType, column(name)
    if not isinstance(kind, AtomicType) and kind.typeName() != "void":
        raise InputError(f"{name!r} has the type {kind.simpleString()}. Give a column of text or numbers.")
    if not isinstance(kind, FractionalType):
        return value.cast("string")
    is_whole = (value % 1 == 0) & (F.abs(value) < 1e37)
    whole = value.cast("decimal(38,0)").cast("string")
    return F.when(is_whole, whole).when(~F.isnan(value), value.cast("string"))


def hold(frame: DataFrame, scratch: str | None) -> DataFrame:
    """A copy that is never computed again, and so cannot change."""
    if scratch is None:
        return frame.localCheckpoint()
    path = f"{scratch.rstrip('/')}/{uuid4().hex}"
    frame.write.parquet(path)
    return frame.sparkSession.read.schema(frame.schema).parquet(path)


def count_levels(rows: DataFrame, terms: list[Term], outcomes: Outcomes) -> DataFrame:
    """The COUNTS of each term, level and fold, in one pass. A level is an array of its columns' values."""
    cells = [
        F.struct(F.lit(place).alias("term"), F.array(*(level_of(rows, name) for name in term)).alias("level"))
        for place, term in enumerate(terms)
    ]
    counts = (count.alias(name) for name, count in zip(COUNTS, outcomes, strict=True))
    long = rows.select(FOLD, F.inline(F.array(*cells)), *counts)
    return summed(long.where(F.size(F.array_compact("level")) == F.size("level")), FOLD)


def summed(counts: DataFrame, *keys: str) -> DataFrame:
    return counts.groupBy("term", "level", *keys).agg(*(F.sum(name).alias(name) for name in COUNTS))


def held_out(counts: DataFrame, by_time: bool) -> DataFrame:
    """For each level and fold, the counts of the other folds, or of earlier times."""
    level = Window.partitionBy("term", "level")
    earlier = level.orderBy(FOLD).rowsBetween(Window.unboundedPreceding, -1)
    return counts.withColumns(
        {
            name: F.sum(name).over(earlier) if by_time else F.sum(name).over(level) - F.col(name)
            for name in COUNTS
        }
    )


def look_up(
    rows: DataFrame, values: Mapping[str, Column], counts: DataFrame, places: Mapping[Term, int]
) -> tuple[DataFrame, dict[Term, Outcomes]]:
    """Joins each term's counts to the rows: by fold as well, if the counts have folds."""
    seen = {}
    for term, place in places.items():
        names = {name: f"_binshrink_{name}_{place}" for name in counts.columns}
        table = counts.where(F.col("term") == place).toDF(*names.values())
        matches = F.array(*(values[name] for name in term)) == F.col(names["level"])
        if FOLD in names:
            matches &= F.col(FOLD) == F.col(names[FOLD])
        rows = rows.join(table, matches, "left").drop(*(names[name] for name in names if name not in COUNTS))
        seen[term] = Outcomes(*(F.coalesce(names[name], F.lit(0.0)) for name in COUNTS))
    return rows, seen


def learn_priors(encoding: Encoding, terms: list[Term], levels: DataFrame) -> None:
    """One query for all the columns, and then one for all the combinations."""
    tried = levels.where(F.col("successes") + F.col("failures") > 0)
    own, places = Outcomes(*map(F.col, COUNTS)), {term: place for place, term in enumerate(terms)}

    def binned(term: Term, rows: DataFrame) -> DataFrame:
        values = {name: F.col("level")[place] for place, name in enumerate(term)}
        rows, seen = look_up(rows, values, levels, {part: places[part] for part in parts(term)})
        columns = encoding.binned(term, {term: own, **seen}, SPARK)
        return rows.select("term", *(value.alias(name) for name, value in columns.items()))

    def learn(some: list[Term], rows: DataFrame) -> None:
        bins = rows.groupBy("term", *BINS).agg(*map(F.avg, BIN_MEANS), F.count("*"))
        histogram = pd.DataFrame(sorted(bins.collect()), columns=["term", *BINS, *BIN_MEANS, "levels"])
        for term in some:
            encoding.learn(term, histogram[histogram["term"] == places[term]])

    columns = [term for term in terms if not parts(term)]
    learn(columns, binned(columns[0], tried.where(F.col("term") < len(columns))))  # all bin alike
    if combinations := terms[len(columns) :]:
        each = (binned(term, tried.where(F.col("term") == places[term])) for term in combinations)
        learn(combinations, reduce(lambda first, second: first.union(second), each))
