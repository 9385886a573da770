"""From checked rows to one row per unit."""

from dataclasses import replace
from functools import partial

import pandas as pd

from binshrink_spark.base.expressions import (
    Expression,
    coalesce,
    col,
    greatest,
    key_hash,
    least,
    rough_key_count,
    row_count,
    struct,
    when,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.forecasting.input.census import MAX_DISTINCT_PERIODS, PeriodCensus
from binshrink_spark.forecasting.input.periods import MIN_PERIODS
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.panel.panel import Panel, PanelSize
from binshrink_spark.forecasting.panel.unit_tables import COUNT_LISTS, LATE_LISTS
from binshrink_spark.forecasting.value.sales import SALES_LISTS
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.running_totals import refuse_running_totals, trend_vote
from binshrink_spark.io.columns.screening import Screen
from binshrink_spark.values import amounts

COUNTS = ("y", "n", "rows")
MOMENTS = {"earliest": col("earliest").min(), "moment": col("moment").max()}
ROWS_PER_CELL = 16  # with fewer, summing before the rows are gathered by unit costs more than it saves


def form_panel(rows: PanelRows, whole_history: bool) -> Panel:
    """Unless the `whole_history` is asked for, periods beyond the calendar's ends are summed into them.

    Stored rows are read twice, first for their periods, and once more each for late successes and amounts.
    Others are read once, and their sums are held.
    """
    source, options, keys, latest = rows.source, rows.options, rows.keys, list(rows.latest)
    screen = Screen(source, options.unit, (rows.successes, rows.trials) if options.trials else None)
    frame = source.frame.select(*keys, **rows.columns, **screen.terms)
    tallies = rows.amounts.tallies if rows.amounts else {}
    summed = [*COUNTS, *["undated"] * bool(rows.arrivals), *screen.terms, *tallies]
    amount_sums = amounts.summed(frame.columns)
    by = ["code", *keys, "period", *latest, *rows.within, *["arrival"] * bool(rows.arrivals)]
    if not source.cheap_to_rescan:
        frame = frame.aggregate(by, _sums(*summed) | amount_sums | MOMENTS).keep()
    sums_by_period = _sums_by_period(frame, keys, summed)
    if repaired := screen.repaired({name: sums_by_period[name].sum() for name in screen.terms}):
        return form_panel(replace(rows, source=repaired), whole_history)
    if revised := rows.revised(sums_by_period):
        return form_panel(revised, whole_history)
    census = PeriodCensus.of(sums_by_period, rows)
    for finding in amounts.findings(str(options.value), census.by_period[list(tallies)].sum().to_dict()):
        source.note(finding)
    calendar, period = replace(census.calendar.bounded(), horizon=options.horizon or 1), col("period")
    is_sound = (col("code") == 0) & (period >= census.span[0]) & (period <= census.span[1])
    frame = frame.drop(*screen.terms, *tallies).where(is_sound)
    first, last = census.span if whole_history else calendar.periods[[0, -1]]
    last = census.span[1] if len(census.ahead) else last  # so that `in_parts` can tell those rows
    frame, unit_hash = frame.with_columns({"period": least(greatest(period, first), last)}), rows.unit_hash
    if rows.within and source.cheap_to_rescan:  # the corrections read them again
        frame = frame.aggregate(by, _sums(*COUNTS) | amount_sums | MOMENTS).keep()
    units, totals = _possible(_units(frame, rows, census, first).keep(), rows, census, True)
    if options.trials and options.running_totals is None and totals.trend_votes >= 0:
        series = key_hash([unit_hash, *map(col, rows.within)], 0)
        over_time = frame.select("moment", "y", "n", unit=unit_hash, series=series)
        refuse_running_totals(source, over_time, totals.units)
    return Panel(rows, census, totals, calendar, units, frame)


def beginning(panel: Panel, end: int) -> Panel:
    """The panel before this period, or before a later one if it would have too few periods with trials."""
    calendar, keys = panel.calendar, panel.rows.keys
    count = calendar.periods.searchsorted(max(end, panel.census.calendar.periods[MIN_PERIODS - 1] + 1))
    if count == len(calendar):
        return panel
    rows = panel.sound_rows.where(col("period") < calendar.periods[count])
    units = _units(rows, panel.rows, panel.census, calendar.periods[0]).join(panel.units.select(*keys), keys)
    cut = {name: getattr(calendar, name)[:count] for name in ("periods", "successes", "trials")}
    return replace(panel, calendar=replace(calendar, **cut), units=units.keep(), sound_rows=rows)


def _units(frame: Frame, rows: PanelRows, census: PeriodCensus, first: int) -> Frame:
    keys, latest, cells = rows.keys, list(rows.latest), frame
    size, cell_count = census.by_period[["rows", "cells"]].sum()
    if size > ROWS_PER_CELL * cell_count:
        size, cells = cell_count, _cells(frame, keys, latest) if rows.source.cheap_to_rescan else frame
    units = cells.within_keys(keys, size, partial(_histories, keys=keys, latest=latest, first=first))
    if rows.arrivals:
        units = units.join(_late_lists(frame, keys), keys, "left")
    if rows.amounts:
        units = units.join(_sales_lists(frame, keys), keys, "left")
    return units.with_columns({"unit_hash": rows.unit_hash})


def _possible(
    units: Frame, rows: PanelRows, census: PeriodCensus, may_repeat: bool
) -> tuple[Frame, PanelSize]:
    """Refuse or skip the units with more successes than their trials can have brought."""
    options, y, n = rows.options, col("y"), col("n")
    impossible = Checks([excess(options.successes, options.trials or "trials", y, n, may_repeat)])
    figures = {"units": row_count(), "repeating": rules.exceeds(y, n).count_true()}
    figures |= _sums("y", "n", "has_excess", "trend_vote", "rows")
    found = units.with_columns({"code": impossible.code}).aggregate(["code"], figures).rows()
    sound = next((row[1:-1] for row in found if row[0] == 0), (0,) * 6)
    count, repeating, successes, trials, with_excess, votes = sound
    if not rules.are_repeats(repeating, count, successes, trials):
        return _possible(units, rows, census, may_repeat=False)
    counts, source = {row[0]: row[-1] for row in found}, replace(rows.source, frame=units)
    skipped = census.skipped | impossible.settle(counts, source, options.unit, options.invalid)
    if repeating:
        source.note(rules.repeats_warning(repeating, "adds the missing trials"))
    size = PanelSize(count, successes, trials, with_excess - repeating, votes, skipped)
    return units.drop("trend_vote").where(impossible.code == 0), size


def _sums(*names: str) -> dict[str, Expression]:
    return {name: col(name).checked_sum() for name in names}


def _sums_by_period(rows: Frame, keys: list[str], summed: list[str]) -> pd.DataFrame:
    """What `PeriodCensus.of` takes, and `cells`, the rough number of units in each period."""
    figures = {name: col(name).cast("double").sum() for name in summed} | MOMENTS
    periods = rows.with_columns({"period": when(col("code") == 0, col("period"), 0)})
    grouped = periods.aggregate(["code", "period"], figures | {"cells": rough_key_count(*map(col, keys))})
    return grouped.first(MAX_DISTINCT_PERIODS).collect().to_pandas()


def _late_lists(rows: Frame, keys: list[str]) -> Frame:
    """One row per unit with late successes. Few rows have any, so these are summed apart from the cells."""
    late = rows.where((col("y") > 0) & ~col("arrival").is_null()).partitioned(keys)
    entries = late.aggregate([*keys, "period", "arrival"], {"y": col("y").sum()})
    units = entries.aggregate(keys, {"entries": struct(*LATE_LISTS.values()).sorted_list()})
    return units.select(*keys, **{name: col("entries").field(field) for name, field in LATE_LISTS.items()})


def _sales_lists(rows: Frame, keys: list[str]) -> Frame:
    """Likewise for amounts. Each is known from the period in which its success arrived."""
    known = coalesce(col("arrival"), col("period")) if "arrival" in rows.columns else col("period")
    sold = rows.where((col(amounts.PRICED) > 0) | (col(amounts.AMOUNT) != 0)).with_columns({"known": known})
    entries = sold.partitioned(keys).aggregate([*keys, "known", "period"], amounts.summed(rows.columns))
    units = entries.aggregate(keys, {"entries": struct(*SALES_LISTS.values()).sorted_list()})
    return units.select(*keys, **{name: col("entries").field(field) for name, field in SALES_LISTS.items()})


def _cells(rows: Frame, keys: list[str], latest: list[str]) -> Frame:
    moment = {"moment": MOMENTS["moment"]} if latest else {}
    return rows.aggregate([*keys, "period", *latest], _sums(*COUNTS) | moment)


def _histories(rows: Frame, keys: list[str], latest: list[str], first: int) -> Frame:
    """Of the columns `latest`, each cell keeps the values of its last row; in a tie, of the most trials."""
    cells = _cells(rows, keys, latest)
    if latest:
        cells = cells.aggregate(
            [*keys, "period"], _sums(*COUNTS) | {"last": struct("moment", "n", *latest).max()}
        )
        cells = cells.with_columns({name: col("last").field(name) for name in latest})
    # The first period may hold all earlier ones.
    trials, period = (when(col("period") > first, col(name).cast("double")) for name in ("n", "period"))
    figures = {
        "has_excess": rules.exceeds(col("y"), col("n")).cast("int").max(),
        "trend_vote": trend_vote((trials * period).mean(), trials.mean() * period.mean()),
        "cells": struct(*COUNT_LISTS.values(), *latest).sorted_list(),
    }
    fields = COUNT_LISTS | {name: name for name in latest}
    lists = {name: col("cells").field(field) for name, field in fields.items()}
    if "threshold" in lists:
        lists["threshold"] = lists["threshold"].last()
    return cells.aggregate(keys, _sums(*COUNTS) | figures).with_columns(lists).drop("cells")
