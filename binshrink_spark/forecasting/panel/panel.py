"""All units' histories, and the passes over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import SqlType, col, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.decisions import best
from binshrink_spark.decisions.calls import CHANCES
from binshrink_spark.forecasting.common.level_incidents import LevelName
from binshrink_spark.forecasting.common.level_totals import TYPES, level_totals, of_large_levels
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.input.census import PeriodCensus
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.level_history import answers, keys_of, sums_for
from binshrink_spark.forecasting.panel.levels import CHANGES, KEYS, level_changes
from binshrink_spark.forecasting.panel.unit_tables import (
    ADJUSTED,
    COUNT_LISTS,
    ESTIMATES,
    LATE_LISTS,
    POSTERIOR,
    STEP,
    UNITS_AT_ONCE,
    histories_in,
    level_columns,
)
from binshrink_spark.forecasting.value.sales import SALES_LISTS, THRESHOLDS
from binshrink_spark.values import choices, product


@dataclass(frozen=True)
class PanelSize:
    """Sums over the units that are kept."""

    units: int
    successes: float
    trials: int
    with_excess: int  # the units that have more successes than trials in some period
    trend_votes: int  # the sum of `running_totals.trend_vote`
    skipped: dict[str, int]  # rows, by reason

    def __post_init__(self) -> None:
        if not self.trials:
            raise InputError(
                "Every unit with trials was skipped as invalid, so there is nothing to forecast."
            )


@dataclass(eq=False)
class Panel:
    rows: PanelRows
    census: PeriodCensus
    size: PanelSize
    calendar: Calendar
    units: Frame  # as `unit_tables` describes it, with the key and the sums `y` and `n`
    sound_rows: Frame  # from which they were summed, with the key and the `PanelRows.columns`
    corrections: tuple[str, ...] = ()  # the lists that `corrected` has added to the units
    # Where there are categories, `level_sums` leaves these: the levels' CHANGES, and their SUMS today.
    level_changes: Frame | None = None
    present_levels: Frame | None = None

    @property
    def output_types(self) -> dict[str, SqlType]:
        """The type of each column that `forecast` adds to the key and the counts, in their order."""
        options, period = self.rows.options, self.calendar.period
        types: dict[str, SqlType] = dict.fromkeys(["raw_rate", *ESTIMATES], "double")
        types |= dict.fromkeys(ADJUSTED if options.adjust_for else (), "double")
        types |= dict.fromkeys(product.COLUMNS * bool(options.value), "double")
        types |= dict.fromkeys(CHANCES * (options.threshold is not None), "double")
        types |= {"call": "string"} if options.false_discovery and options.threshold is not None else {}
        if options.value_threshold is not None:
            types |= dict.fromkeys(choices.CHANCES, "double")
            types |= {choices.CALL: "string"} if options.false_discovery else {}
        types |= dict.fromkeys(best.OUTPUTS * bool(options.best_within), "double")
        types |= dict.fromkeys(choices.BEST * bool(options.best_by_value), "double")
        types |= dict.fromkeys(POSTERIOR * options.posterior, "double")
        types["forecast_for"] = "bigint" if period is None else "timestamp" if period == "hour" else "date"
        return types | ({STEP: "bigint"} if options.horizon else {})

    @property
    def history_columns(self) -> list[str]:
        late = LATE_LISTS if self.rows.arrivals else ()
        return [
            "unit_hash",
            *COUNT_LISTS,
            *self.rows.numbers,
            *self.rows.categories,
            *late,
            *self.corrections,
        ]

    @property
    def value_columns(self) -> list[str]:
        """The units' lists that only `--value` reads."""
        thresholds = [THRESHOLDS] * (self.rows.value_threshold is not None)
        return [*SALES_LISTS, *thresholds] if self.rows.amounts else []

    def totals(self, *measures: Callable[[Histories], Any]) -> list[Any]:
        """One pass: the sum, by +, of each measure over parts that hold whole units."""
        periods = self.calendar.periods

        def summed(units: pa.Table) -> Sums:
            parts = histories_in(units, periods)
            return merge({place: of(part) for place, of in enumerate(measures)} for part in parts)

        found = self.units.select(*self.history_columns).reduce(summed, batch_rows=UNITS_AT_ONCE)
        return [found[place] for place in range(len(measures))]

    def mapped(self, function: Callable[[Histories], pd.DataFrame], types: dict[str, SqlType]) -> Frame:
        """One pass: the rows that a function makes of parts that hold whole units."""
        periods, units = self.calendar.periods, self.units.select(*self.history_columns)

        def tables(units: pa.Table) -> Iterator[pa.Table]:
            for rows in map(function, histories_in(units, periods)):
                yield pa.table({name: rows[name] for name in types})

        like = units.select(**{name: lit(None).cast(kind) for name, kind in types.items()})
        return units.map_batches(tables, like, UNITS_AT_ONCE)

    def large_levels(self, rough: CommonRate) -> pd.DataFrame | None:
        """The totals in which to look for incidents of single levels, if there are categories."""
        if not self.rows.categories:
            return None
        totals = self.mapped(lambda histories: level_totals(histories, rough), TYPES)
        return of_large_levels(totals).collect().to_pandas()

    def level_names(self, levels: list[tuple[int, int]]) -> dict[tuple[int, int], LevelName]:
        """For each category and hash. The units hold only hashes, so this scans the input."""
        if not levels:
            return {}
        rows, texts = self.rows, {}
        columns = [
            rows.options.all_covariates[int(name.removeprefix("category"))] for name in rows.categories
        ]
        hashes = list(rows.categories.values())
        for place, (category, level) in enumerate(levels):
            texts[f"text{place}"] = when(hashes[category] == level, rows.source.text(columns[category]))
        [found] = (
            rows.source.frame.select(**texts).aggregate([], {name: col(name).min() for name in texts}).rows()
        )
        return {key: LevelName(columns[key[0]], text) for key, text in zip(levels, found, strict=True)}

    def level_sums(self, cases: Cases, common: CommonRate) -> list[pd.DataFrame]:
        """For each category, the sums of each case's level before its period. Only those are collected."""
        if not self.rows.categories:
            return []
        types: dict[str, SqlType] = {**dict.fromkeys(KEYS, "bigint"), **dict.fromkeys(CHANGES, "double")}
        changes = self.mapped(lambda histories: level_changes(histories, common), types)
        self.level_changes = changes.aggregate(KEYS, {name: col(name).sum() for name in CHANGES}).keep()
        today, wanted = len(self.calendar), pd.concat(keys_of(cases.levels, cases.period_index))
        asked = self.units.beside(pa.table(dict(wanted.drop_duplicates())))
        asked = asked.union(self.level_changes.select("category", "level", slot=lit(today).cast("bigint")))
        found = answers(self.level_changes, asked).keep()
        self.present_levels = found.where(col("slot") == today)
        return sums_for(cases, found.where(col("slot") < today).collect().to_pandas())

    def with_level_sums(self, units: Frame) -> tuple[Frame, list[str]]:
        """The units with the sums of their present levels, and the columns that a `UnitScorer` reads."""
        needed = [
            *self.history_columns,
            *self.value_columns,
            *["threshold"] * (self.rows.threshold is not None),
        ]
        for category, name in enumerate(self.rows.categories):
            assert self.present_levels is not None
            columns = level_columns(category)
            sums = self.present_levels.where(col("category") == category).select("level", *columns)
            units = units.with_columns({"level": col(name).last()}).join(
                sums.renamed(columns), ["level"], "left"
            )
            needed += columns.values()
        return units, needed
