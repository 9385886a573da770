"""Counts that include those of all earlier times: recognising them, and taking their differences."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import bdtr, chdtr

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, coalesce, col, first_of, key_hash, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import folded
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import DATES, ShapeCounts
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.guessing import day_month_orders

SAMPLED_UNITS, SAMPLED_CELLS = 500, 200_000
LEAST_TIMES, LEAST_STEPS = 5, 8
REVISED_SHARE = 0.02  # of the steps, in which a total may have been corrected downwards
REFUSED_CHANCE, DOUBTED_CHANCE = 1e-4, 1e-2
_NAMES_A_TIME = r"\b(date|day|week|month|year|period|dt|ds)$"


def evident_time(source: Source, keys: Collection[str]) -> Expression | None:
    """What orders a unit's rows, found without a scan. Dates that do not change add nothing to the sum."""
    found = (_days(source, name) for name in source.names if name not in keys)
    times = [coalesce(days, 0.0) for days in found if days is not None]
    return sum(times, lit(0.0)) if times else None


def _days(source: Source, name: str) -> Expression | None:
    kind, is_named = source.value_type(name), re.search(_NAMES_A_TIME, folded(name))
    if kind in ("date", "timestamp") or (kind == "integer" and is_named):
        return source.as_number(name).value
    shapes = source.spelling.columns.get(name) or ShapeCounts.of(["2000-01-01"] if is_named else [])
    if kind != "text" or not shapes.rows:
        return None
    if shapes.only({"iso date"}) or (is_named and shapes.only({"integer"})):
        return (
            replace(source, spelling=replace(source.spelling, columns={name: shapes})).as_number(name).value
        )
    if not shapes.mostly(DATES):
        return None
    shown = min(day_month_orders(shapes.dates), default="mdy")
    order = source.spelling.options.date_order or shown
    return source.map_texts([name], partial(TimeFormat(order=order).days, zone="UTC"))


def trend_vote(mean_product: Expression, product_of_means: Expression) -> Expression:
    """From a unit's trials and times. The votes add up to 0 or more if three units in four have a rise."""
    covariance, rounding = mean_product - product_of_means, 1e-12 * abs(product_of_means)
    return first_of([(covariance > rounding, 1), (covariance < -rounding, -3)], 0)


def refuse_running_totals(source: Source, rows: Frame, units: int) -> None:
    """`rows` have the columns `unit` and `series`, which are hashes, and `moment`, `y` and `n`."""
    key = ["series", "moment"]
    sample = rows.where((col("unit") % max(units // SAMPLED_UNITS, 1) == 0) & ~col("moment").is_null())
    cells = sample.aggregate(key, {name: col(name).cast("double").sum() for name in "yn"})
    chance = chance_if_separate(cells.first(SAMPLED_CELLS, list(map(col, key))).collect().to_pandas())
    finding = (
        "The counts look like running totals: within a unit they rise with time, too steadily for counts of "
        "separate periods. Adding them up would count the same trials many times. Add --running-totals to "
        "take their differences, or --no-running-totals if each row has only its own period's counts."
    )
    if chance < REFUSED_CHANCE:
        raise InputError(finding)
    if chance < DOUBTED_CHANCE:
        source.note(f"{finding} There are too few periods to be sure, so they were added up.")


def chance_if_separate(cells: pd.DataFrame) -> float:
    """How likely separate periods' successes are to be this steady. The cells are in order of time.

    Given the successes of two periods together, the later one's are binomial, with its share of the trials.
    So growing traffic is no evidence: small counts would still fall, and large ones would still scatter.
    """
    before = cells.groupby("series")[["y", "n"]].shift()
    steps = cells[["y", "n"]] - before
    falls, rises = (steps < 0).any(axis=1).sum(), (steps.n > 0) & (steps.y >= 0) & (before.y > 0)
    is_short = cells.moment.nunique() < LEAST_TIMES or rises.sum() < LEAST_STEPS
    if is_short or falls > REVISED_SHARE * (steps.n > 0).sum():
        return 1.0
    y, n = cells.y[rises], cells.n[rises]
    both_y, both_n = y + before.y[rises], n + before.n[rises]
    share = n / both_n
    chance_of_fall = bdtr(np.ceil(both_y / 2) - 1, np.ceil(both_y).astype(int), share)
    # Five times as many falls must be expected as were seen, before the lack of the rest counts.
    of_no_fall = np.exp(np.log1p(-chance_of_fall).sum() + 5 * falls)
    variance = both_y * share * (1 - share) * (1 - both_y / both_n)
    squares = (((y - both_y * share) ** 2 + 1 / 12) / variance)[variance > 0]  # a twelfth for whole numbers
    of_scatter = chdtr(len(squares), squares.sum()) if squares.mean() < 0.5 else 1.0
    return float(min(of_no_fall, of_scatter))


def series_hash(source: Source, names: Sequence[str]) -> Expression:
    return key_hash(list(map(source.text, names)), 0)


def differenced(
    source: Source, series: Sequence[str], moment: Expression, pairs: Sequence[tuple[str, str | None]]
) -> Source:
    """The source with what each count has gained since the time before. `pairs` are successes and trials."""
    counts: dict[str, Expression] = {}
    for successes, trials in pairs:
        if not (trials and series):
            raise InputError("--running-totals needs --trials, and the --unit whose totals they are.")
        for name in (successes, trials):
            counts[source.header.plain(name)] = source.count(name, name == successes).value.cast("double")
    totals = {f"total{place}": count for place, count in enumerate(counts.values())}
    gains = [f"gain{place}" for place in range(len(counts))]
    rows = source.frame.with_columns({"moment": moment, **totals, "series": series_hash(source, series)})
    rows = rows.with_computed(["moment", *totals], partial(_gains, gains), gains, together="series")
    rows = rows.with_columns(dict(zip(counts, map(col, gains), strict=True))).select(*source.frame.columns)
    return replace(source, frame=rows, cheap_to_rescan=rows.is_computed)


def _gains(names: Sequence[str], batch: pa.Table) -> dict[str, Array]:
    """Negative where a total falls or is invalid. Of rows that share a time, the largest has their gain."""
    rows = batch.rename_columns(["moment", *names, "series"]).to_pandas()
    rows = rows.sort_values(["moment", *names], ascending=[True, *[False] * len(names)])
    totals = rows.groupby(["series", "moment"])[names].transform("sum")
    before = totals.groupby(rows.series).cummax().groupby(rows.series).shift(fill_value=0)
    gains = (totals - before).where(rows[names].notna(), -1).sort_index()
    return {name: gains[name].to_numpy() for name in names}
