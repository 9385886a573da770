"""The output of `forecast`: a row for each unit and each period ahead."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from binshrink_spark.base.expressions import col, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums
from binshrink_spark.decisions.calls import CHANCES, Calls, call_column, histogram
from binshrink_spark.engine.batches import numbers
from binshrink_spark.engine.output import output_of
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import STEP, UNITS_AT_ONCE, UnitScorer
from binshrink_spark.io.writing.output import Output

CUTS = ("cut_above", "cut_below")


def forecast_output(panel: Panel, scorer: UnitScorer) -> tuple[Output, list[str], dict[int, Calls]]:
    """The output, the warnings about its columns' names, and the count of each step's calls."""
    rows, calls = _scored(panel, scorer), {}
    computed = {"raw_rate": col("y") / col("n")}
    if false_discovery := panel.rows.options.false_discovery:
        rows, calls = _with_cuts(rows.keep(), false_discovery)
        computed["call"] = call_column(*map(col, CUTS))
    own = {name: computed.get(name, col(name)) for name in panel.output_types}
    return *output_of(rows, panel.rows.shown, panel.rows.counts, own), calls


def _scored(panel: Panel, scorer: UnitScorer) -> Frame:
    """The key, `y`, `n`, STEP, `forecast_for` and the scorer's columns."""
    carried, (units, sent) = [*panel.rows.keys, "y", "n"], panel.with_level_sums(panel.units)
    types = {STEP: "bigint", "forecast_for": panel.output_types["forecast_for"]}
    added = {name: lit(None).cast(types.get(name, "double")) for name in [*types, *scorer.names]}
    units = units.select(*dict.fromkeys([*carried, *sent]))
    return units.map_batches(partial(_rows, scorer, carried), units.select(*carried, **added), UNITS_AT_ONCE)


def _rows(scorer: UnitScorer, carried: list[str], units: pa.Table) -> Iterator[pa.Table]:
    calendar, found = scorer.forecaster.calendar, scorer.by_step(units)
    steps = found[STEP].to_numpy()
    columns = {name: units[name].take(found.index.to_numpy()) for name in carried}
    columns |= {STEP: steps, "forecast_for": calendar.scale.starts(calendar.coming).take(steps - 1)}
    yield pa.table(columns | {name: found[name] for name in scorer.names})


def _with_cuts(rows: Frame, false_discovery: float) -> tuple[Frame, dict[int, Calls]]:
    """Each step has cuts of its own, so that the bound holds for whoever reads one period's rows."""
    histograms = rows.select(STEP, *CHANCES).reduce(_histograms)
    calls = {step: Calls.of(histograms[step], false_discovery) for step in range(1, len(histograms) + 1)}
    cuts = {STEP: list(calls)} | {name: [getattr(one, name) for one in calls.values()] for name in CUTS}
    return rows.join(rows.beside(pa.table(cuts)), [STEP], small=True), calls


def _histograms(rows: pa.Table) -> Sums:
    steps, chances = rows[STEP].to_numpy(), np.array([numbers(rows[name]) for name in CHANCES])
    return {int(step): histogram(chances[:, steps == step]) for step in np.unique(steps)}
