"""Sums rows into cases. A case is the part of a unit that shares one set of covariates: often all of it."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.corrections.visitors import visitor_terms
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.keys import any_repeat
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.columns.spark_values import checked_sum, key_hash
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CASES, CODE, PERIOD, ROWS, THRESHOLD, VISITOR
from binshrink_spark.rates.units.layout import attributes, divided_unit, shown_columns

FEW_UNITS = 50_000  # so few are sent to every task, and the cases stay where they are
OF_VISITORS = "of_visitors"  # marks a row that is no case, but holds its unit's sums over visitors


class SummedCases(NamedTuple):
    frame: DataFrame
    varying: frozenset[int] = frozenset()  # the categories that have several values within some unit


class Grouping:
    """The columns that identify and describe a unit, and the sums by them."""

    def __init__(self, source: SparkSource, options: UnitOptions, categories: Sequence[str]) -> None:
        self.source, self.options, plain = source, options, source.header.plain
        self.key = list(map(plain, options.unit))
        self.attributes = attributes(options)
        self.contexts = list(map(plain, options.adjust_for))
        shown = [name for name, count in shown_columns(options, source.names) if count is None]
        self.kept = [plain(name) for name in dict.fromkeys([*shown, *self.attributes])]
        self.kept += [THRESHOLD] if options.threshold_column else []
        self.covariates = columns.covariate.first(len(options.covariates))
        # A category whose own column is kept need not be grouped by twice.
        self.from_kept = {
            covariate: source.text(name)
            for covariate, name in zip(self.covariates, options.covariates, strict=True)
            if name in categories and plain(name) in self.kept
        }
        self.may_vary = bool(set(options.covariates) - set(options.unit))

    def cases(self, rows: DataFrame, cache: Cache) -> SummedCases:
        """An input that is costly or may change is read only here, and its sums are cached."""
        options, cheap = self.options, self.source.cheap_to_rescan
        numbers = [name for name in rows.columns if name == POSITION or not name.startswith("_")]
        rows = rows.select(*dict.fromkeys([*self.kept, *numbers])).drop(PERIOD)
        if not options.unit or options.unique_units:
            return SummedCases(rows if cheap else cache.keep(rows))
        # Checking that rows need no summing is cheaper than summing them, and leaves nothing to store.
        may_be_summed = cheap and options.trials and not options.arm and not options.cluster
        if may_be_summed and not self._repeats(rows, ()):
            return SummedCases(rows)
        if options.cluster:
            rows = cache.keep(self._with_visitor_sums(rows))
        elif not (may_be_summed and self.may_vary) or self._repeats(rows, self.covariates):
            rows = cache.keep(self.summed(rows))
        return self._with_unit_sums(rows, cache) if self.may_vary or self.attributes else SummedCases(rows)

    def summed(self, rows: DataFrame, *also_by: str) -> DataFrame:
        counts = [*columns.counts(self.options.arms), ROWS, *columns.of_a_unit(rows.columns)]
        counts += columns.squares.among(rows.columns).values()
        covariates = (name for name in self.covariates if name not in self.from_kept)
        total = checked_sum if self.options.trials else F.sum  # single events cannot overflow
        sums = rows.groupBy(*dict.fromkeys([CODE, *self.kept, *covariates, *also_by])).agg(
            *(total(name).alias(name) for name in counts),
            *([F.min(POSITION).alias(POSITION)] if POSITION in rows.columns else []),
            *(mean.alias(name) for name, mean in mean_predictions(rows.columns, not also_by).items()),
        )
        return sums.withColumns(self.from_kept) if self.from_kept else sums

    def _repeats(self, rows: DataFrame, beside_key: Sequence[str]) -> bool:
        key = [identity(self.source, name) for name in self.options.unit]
        return any_repeat(rows, key_hash([*key, *map(F.col, beside_key)], 0))

    def _with_visitor_sums(self, rows: DataFrame) -> DataFrame:
        """One more aggregation. Each task sums its own rows first, so that no visitor can stall it."""
        marks = [OF_VISITORS] if self.may_vary else []
        if self.may_vary:
            # A visitor's trials may lie in several cases. So a row counts once for each, in the same scan.
            rows = rows.withColumn(OF_VISITORS, F.expr("explode(array(true, false))")).withColumns(
                {name: F.when(~F.col(OF_VISITORS), F.col(name)) for name in self.covariates}
                | {VISITOR: F.when(F.col(OF_VISITORS), F.col(VISITOR))}
            )
        y, n = ([F.col(name).cast("double") for name in f.first(self.options.arms)] for f in columns.OWN)
        by_arm = [visitor_terms(*arm, F.col(VISITOR).isNotNull(), _where) for arm in zip(y, n, strict=True)]
        terms = {columns.visitors(i): term for i, term in enumerate(chain(*zip(*by_arm, strict=True)))}
        return self.summed(self.summed(rows, VISITOR, *marks).withColumns(terms), *marks)

    def _with_unit_sums(self, parts: DataFrame, cache: Cache) -> SummedCases:
        """Give each case its unit's sums. Only the units that have several parts are stored and joined."""
        marked = OF_VISITORS in parts.columns
        is_case = ~F.col(OF_VISITORS) if marked else F.lit(True)
        arms, shared = self.options.arms, columns.of_a_unit(parts.columns)
        own = dict(zip(columns.counts(arms, columns.WHOLE), columns.counts(arms), strict=True))
        sums = {whole: checked_sum(F.when(is_case, F.col(name))) for whole, name in own.items()}
        sums |= {name: F.sum(F.when(~is_case, F.col(name)) if marked else name) for name in shared}
        sums[CASES] = F.count_if(is_case)
        values = [key_hash([identity(self.source, name)], 0) for name in self.attributes]
        divided = F.coalesce(*(F.when(F.min(v) != F.max(v), i) for i, v in enumerate(values)), F.lit(-1))
        grouped = parts.where(F.col(CODE) == 0).groupBy(*self.key)
        categories = columns.covariate.among(name for name, kind in parts.dtypes if kind == "string")
        hashes = {
            f"varies_{name}": F.when(is_case, key_hash([F.col(name)], 0)) for name in categories.values()
        }
        figures = sums | {"divided": divided} | {name: F.min(v) != F.max(v) for name, v in hashes.items()}
        units = grouped.agg(*(column.alias(name) for name, column in figures.items()))
        units = cache.keep(units if marked else units.where(F.col(CASES) > 1))
        ((count, attribute, *flags),) = units.agg(F.count("*"), *map(F.max, ["divided", *hashes])).collect()
        cases = parts.where(is_case).drop(OF_VISITORS)
        if not count:
            return SummedCases(cases)
        if attribute >= 0:
            (key,) = (
                units.where(F.col("divided") == attribute)
                .select(*map(self.source.text, self.options.unit))
                .take(1)
            )
            name, option = list(self.attributes.items())[attribute]
            raise divided_unit(name, option, dict(zip(self.options.unit, key, strict=True)))

        units = units.select(*self.key, *(F.col(name).alias(f"unit_{name}") for name in sums))
        alone = {name: F.col(own.get(name, name)) for name in sums} | {CASES: F.lit(1)}
        joined = (
            joined_on(cases, units, self.key, "left", small=count <= FEW_UNITS)
            .withColumns({name: F.coalesce(f"unit_{name}", value) for name, value in alone.items()})
            .drop(*(f"unit_{name}" for name in sums))
        )
        varying = frozenset(index for index, varies in zip(categories, flags, strict=True) if varies)
        return SummedCases(joined if count <= FEW_UNITS else cache.keep(joined), varying)


def joined_on(
    left: DataFrame, right: DataFrame, key: Sequence[str], how: str = "inner", small: bool = False
) -> DataFrame:
    """A join in which a null is a value like any other. A `small` right side is sent to every task."""
    renamed = {name: f"right{name}" for name in key}
    right = right.toDF(*(renamed.get(name, name) for name in right.columns))
    same = [F.col(name).eqNullSafe(F.col(other)) for name, other in renamed.items()]
    return left.join(right.hint("broadcast") if small else right, same, how).drop(*renamed.values())


def identity(source: SparkSource, name: str) -> Column:
    """A column to compare values by. Whole numbers are spared the cost of becoming text."""
    return source.column(name) if source.value_type(name) == "integer" else source.text(name)


def weighted_mean(name: str, trials: Column) -> Column:
    """A group's mean, weighted by trials, or plain where it has none."""
    return F.when(F.sum(trials) > 0, F.sum(F.col(name) * trials) / F.sum(trials)).otherwise(F.avg(name))


def mean_predictions(names: list[str], is_last: bool = True) -> dict[str, Column]:
    """In the last sum, an arm without rows has no prediction of its own, and takes the other's."""
    present = columns.prediction.among(names).items()
    means = {name: weighted_mean(name, F.col(columns.trials(arm))) for arm, name in present}
    return {name: F.coalesce(mean, *means.values()) for name, mean in means.items()} if is_last else means


def _where(condition: Column, chosen: Column, otherwise: float) -> Column:
    return F.when(condition, chosen).otherwise(otherwise)
