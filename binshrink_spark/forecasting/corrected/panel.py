"""A panel with corrected counts beside its own."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import array, coalesce, col, greatest, least, lit, struct, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.busy_visitors import placeholder_warnings
from binshrink_spark.corrections.contexts.review import contexts_table, how_to_compare, with_contexts
from binshrink_spark.corrections.contexts.sums import ContextSums
from binshrink_spark.forecasting.corrected.contexts import Placement
from binshrink_spark.forecasting.corrected.counts import ENTRIES, Correction
from binshrink_spark.forecasting.corrected.scoring import Restorer
from binshrink_spark.forecasting.corrected.visitors import Visitors
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import UnitScorer
from binshrink_spark.runs.review import Review

# An entry has those of these that the options call for, and its context.
ENTRY_KEYS, ENTRY_SUMS = ("period", "arrival", "frequent"), ("y", "n", "pairs", "returns")
UNITS_AT_ONCE = 1000  # a row holds a whole history in every context


@dataclass(frozen=True, eq=False)
class Corrected:
    panel: Panel
    visitors: Visitors | None = None
    placement: Placement | None = None

    @property
    def restorer(self) -> Restorer | None:
        if self.placement:
            return Restorer(self.placement.effects, self.placement.moves)
        return Restorer(None, np.zeros(0)) if self.visitors else None

    def scorer(self, forecaster: Forecaster) -> UnitScorer:
        options = self.panel.rows.options
        return UnitScorer(
            forecaster,
            options.level,
            options.threshold,
            options.posterior,
            restorer=self.restorer,
            adjusts=bool(options.adjust_for),
            has_rivals=bool(options.best_within),
        )

    @property
    def figures(self) -> dict[str, Any]:
        """The fields of a summary."""
        visitors = self.visitors and self.visitors.summary(self.panel.size.trials)
        return {"adjusted_for": self.panel.rows.options.adjust_for, "visitors": visitors}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"contexts": contexts_table(self.placement.fit)} if self.placement else {}

    def reviewed(self, review: Review) -> Review:
        options, trials = self.panel.rows.options, self.panel.size.trials
        if self.visitors:
            visitors = self.visitors.summary(trials)
            method = [*review.method, visitors.sentence(trials)]
            review = replace(review, method=method, metrics={**review.metrics, **visitors.metrics})
        if not self.placement:
            return review
        decides = options.threshold is not None or bool(options.best_within)
        advice = how_to_compare(options.adjust_for, "each was lately shown", decides)
        review = replace(review, verdict=[*review.verdict, advice])
        return with_contexts(review, self.placement.fit, options.level)

    @property
    def warnings(self) -> list[str]:
        cluster = str(self.panel.rows.options.cluster)
        of_visitors = placeholder_warnings(self.visitors.dominant, cluster) if self.visitors else []
        return [*of_visitors, *(self.placement.fit.warnings if self.placement else [])]


def corrected(panel: Panel, origin: int | None = None) -> Corrected:
    """By what was known before the period `origin`. A correction that this cannot support is left out.

    Without an origin all is known, and such a correction is refused.
    """
    own, periods = panel.rows, panel.calendar.periods
    if not own.within or (origin is not None and not panel.calendar.trials[periods < origin].any()):
        return Corrected(panel)
    rows, visitors, placement = _fitted_rows(panel), None, None
    tolerated = () if origin is None else (InputError,)
    if own.options.cluster:
        with suppress(*tolerated):
            visitors = Visitors.fit(_as_known(rows, origin), own.keys, own.unit_hash)
    if visitors:
        rows = visitors.with_pairs(rows, own.unit_hash, periods[-1] + 1 if origin is None else origin)
    by = [*own.keys, *own.contexts, *(name for name in ENTRY_KEYS if name in rows.columns)]
    sums = {name: col(name).cast("double").sum() for name in ENTRY_SUMS if name in rows.columns}
    rows = rows.aggregate(by, sums).keep()
    if own.options.adjust_for:
        with suppress(*tolerated):
            placement = _placement(panel, _as_known(rows, origin))
    if not (visitors or placement):
        return Corrected(panel)
    correction = Correction(placement, visitors.correlations if visitors else None, bool(own.arrivals))
    return Corrected(_with_corrected_lists(panel, rows, correction), visitors, placement)


def _fitted_rows(panel: Panel) -> Frame:
    """The rows as the fit sees them: without skipped units, and within the calendar's ends."""
    rows, keys, period = panel.sound_rows, panel.rows.keys, col("period")
    first, last = panel.calendar.periods[[0, -1]]
    if panel.size.skipped != panel.census.skipped:
        rows = rows.join(panel.units.select(*keys), keys)
    # Trials after the end are those of a few rows dated ahead, which the fit leaves out.
    counts = {name: when((period > last) & (col("n") > 0), 0, col(name)) for name in "yn"}
    return rows.with_columns({"period": least(greatest(period, first), last), **counts})


def _as_known(rows: Frame, origin: int | None) -> Frame:
    if origin is None:
        return rows
    if "arrival" in rows.columns:
        rows = rows.with_columns({"y": when(col("arrival") >= origin, 0, col("y"))})
    return rows.where(col("period") < origin)


def _with_corrected_lists(panel: Panel, rows: Frame, correction: Correction) -> Panel:
    own = panel.rows
    if correction.placement:
        rows = rows.with_columns({"context": own.source.joined_text(own.options.adjust_for)})
    if correction.delayed:
        rows = rows.with_columns({"arrival": coalesce(col("arrival"), col("period"))})
    fields = (name for name in (*ENTRY_KEYS, "context", *ENTRY_SUMS) if name in rows.columns)
    units = panel.units.join(rows.aggregate(own.keys, {ENTRIES: struct(*fields).sorted_list()}), own.keys)
    lists = {
        name: array(lit(None).cast("bigint" if pa.types.is_integer(kind) else "double"))
        for name, kind in correction.lists.items()
    }
    units = units.map_batches(correction, panel.units.with_columns(lists), UNITS_AT_ONCE)
    calendar = replace(panel.calendar, has_whole_successes=not own.options.fractional)
    return replace(panel, calendar=calendar, units=units.keep(), corrections=tuple(lists))


def _placement(panel: Panel, rows: Frame) -> Placement:
    """Bots, which succeed alike everywhere, are left out."""
    own, options = panel.rows, panel.rows.options
    rows = rows.where(col("frequent") == 0) if "frequent" in rows.columns else rows
    cells = rows.aggregate([*own.keys, *own.contexts, "period"], {name: col(name).sum() for name in "yn"})
    cells = cells.where((col("y") > 0) | (col("n") > 0)).keep()
    gathered = ContextSums(
        cells, own.source, options.unit, options.adjust_for, own.unit_hash, ["y"], ["n"], "period"
    )
    # Odds would need each period's failures, which are not known while successes may yet arrive.
    return Placement.of(gathered, "rate" if own.arrivals else None, panel.calendar.horizon)
