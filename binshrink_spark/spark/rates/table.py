"""The table of `core.rows.Table`, on Spark."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.core.arrays import Array
from binshrink_spark.core.rows import Rows, unchanged
from binshrink_spark.core.sums import Sums
from binshrink_spark.spark import batches
from binshrink_spark.spark.io import POSITION
from binshrink_spark.spark.passes import reduce_to_sums
from binshrink_spark.spark.rates import levels
from binshrink_spark.spark.rates.arrow_rows import rows_of
from binshrink_spark.spark.rates.census import Census, has_failure, has_success
from binshrink_spark.spark.rates.roles import mean_prediction
from binshrink_spark.spark.session import Cache

SAMPLE_CASES = 100_000
PER_CASE = re.compile(r"(x|u[yn]|level_folds|level_rest)\d+")
FOR_PYTHON = re.compile(rf"([yng]|h[yn])\d|fold|draw|bucket|segment|{PER_CASE.pattern}")


@dataclass(frozen=True, eq=False)
class SparkTable:
    frame: DataFrame
    arms: int
    covariates: int
    folds: int
    census: Census
    split: bool  # whether a unit may have several cases
    cache: Cache
    levels: Mapping[int, DataFrame] = field(default_factory=dict)
    predict: Callable[[Rows], Array] | None = None  # made again in each pass, where that beats storing it

    def sample(self) -> tuple[Rows, Array]:
        """Cases with the rarer outcome say the most, so they fill up to half of the sample."""
        rare_success = self.census.with_success <= self.census.with_failure
        is_rare = (has_success if rare_success else has_failure)(self.arms)
        rare, cases = min(self.census.with_success, self.census.with_failure), self.census.cases
        rare_share = min(max(SAMPLE_CASES / 2 / max(rare, 1), SAMPLE_CASES / cases), 1.0)
        other_share = min((SAMPLE_CASES - rare_share * rare) / max(cases - rare, 1), rare_share)
        covariates = [f"x{index}" for index in range(self.covariates)]
        order = F.xxhash64("draw", *covariates) if self.split else F.col("draw")
        drawn = self.frame.withColumns({"order": order, "is_rare": is_rare})
        if cases > SAMPLE_CASES:
            limit = F.when(F.col("is_rare"), _hash_below(rare_share)).otherwise(_hash_below(other_share))
            drawn = drawn.where(F.col("order") <= limit)
        found = batches.collect(self._for_python(self._for_training(drawn), "order", "is_rare")).sort_by(
            "order"
        )
        weights = np.where(
            found["is_rare"].to_numpy(), 1.0, rare_share / other_share if cases > SAMPLE_CASES else 1
        )
        return rows_of(found, self.arms, self.folds), weights

    def with_levels(self, covariates: Sequence[int], correlations: Array) -> "SparkTable":
        tables = {i: levels.level_sums(self.frame, self._name(i), correlations) for i in covariates}
        return replace(self, levels={index: self.cache.keep(table) for index, table in tables.items()})

    def with_prediction(self, predict: Callable[[Rows], Array], costly: bool) -> "SparkTable":
        if not (costly or self.split):
            return replace(self, predict=predict)
        frame = self.frame
        for index, table in self.levels.items():
            frame = levels.with_other_folds(frame, self._name(index), table, index, self.arms)
        names = [f"g{arm}" for arm in range(self.arms)]
        cases = replace(self, frame=frame)
        predicted = cases.with_columns(lambda rows: dict(zip(names, predict(rows), strict=True)), names)
        units = replace(self, frame=predicted).by_unit()
        return replace(units, frame=self.cache.keep(units.frame))

    def by_unit(self) -> "SparkTable":
        frame = self.frame.drop("rows", *filter(PER_CASE.fullmatch, self.frame.columns))
        if self.split:
            merged = {f"{c}{arm}": F.sum(f"{c}{arm}") for arm in range(self.arms) for c in "yn"}
            merged |= {f"g{arm}": mean_prediction(arm) for arm in range(self.arms)} | {
                POSITION: F.min(POSITION)
            }
            frame = frame.groupBy(*(name for name in frame.columns if name not in merged)).agg(
                *(column.alias(name) for name, column in merged.items() if name in frame.columns)
            )
        return replace(self, frame=frame, split=False)

    def reduce(
        self,
        summarise: Callable[[Rows], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        segments_together: bool = False,
    ) -> Sums:
        frame = self._for_python(self._for_training(self.frame))
        if segments_together:
            # With the fold in the key, a segment that holds half the rows is still spread out.
            frame = frame.repartition("segment", "fold").sortWithinPartitions("segment")
        read = self._reader()
        return reduce_to_sums(frame, lambda batch: summarise(read(batch)), finish)

    def with_columns(self, compute: Callable[[Rows], Mapping[str, Array]], names: Sequence[str]) -> DataFrame:
        """The frame with these numbers computed for each row. The key and other columns stay in Spark."""
        sent = [
            name
            for name in self.frame.columns
            if FOR_PYTHON.fullmatch(name) and name not in ("draw", "bucket")
        ]
        types = {name: kind for name, kind in self.frame.dtypes if name in sent}
        read = self._reader()

        @F.pandas_udf(", ".join(f"{name} double" for name in names))  # type: ignore[call-overload,untyped-decorator]
        def computed(*columns: pd.Series) -> pd.DataFrame:
            # A column that is all null has no type of its own.
            arrays = [
                pa.array(c, pa.string() if types[name] == "string" else None)
                for name, c in zip(sent, columns, strict=True)
            ]
            found = compute(read(pa.table(arrays, names=sent)))
            return pd.DataFrame({name: found[name] for name in names}, copy=False)

        with_struct = self.frame.withColumn("computed", computed(*sent))
        return with_struct.withColumns({name: F.col("computed")[name] for name in names}).drop("computed")

    def _reader(self) -> Callable[[pa.Table], Rows]:
        # Not a method of this class: executors cannot be sent its DataFrames.
        return partial(_predicted_rows, arms=self.arms, folds=self.folds, predict=self.predict)

    def _name(self, covariate: int) -> str:
        return f"x{covariate}" if covariate < self.covariates else "segment"

    def _for_training(self, frame: DataFrame) -> DataFrame:
        # Once predictions are stored, the levels have done their work.
        for index, table in ({} if "g0" in frame.columns else self.levels).items():
            frame = levels.with_fold_sums(frame, self._name(index), table, index)
        return frame

    def _for_python(self, frame: DataFrame, *extra: str) -> DataFrame:
        return frame.select(*filter(FOR_PYTHON.fullmatch, frame.columns), *extra)


def _predicted_rows(batch: pa.Table, arms: int, folds: int, predict: Callable[[Rows], Array] | None) -> Rows:
    rows = rows_of(batch, arms, folds)
    return rows if predict is None else replace(rows, prediction=predict(rows))


def _hash_below(share: float) -> Column:
    return F.lit(min(int((share - 0.5) * 2**64), 2**63 - 1)).cast("long")
