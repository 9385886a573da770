"""The output of `forecast`: a row for each unit and each period ahead."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col, hash_of, key_hash, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums
from binshrink_spark.decisions.best import INPUTS, Winners
from binshrink_spark.decisions.calls import CHANCES, Calls, call_column, histogram
from binshrink_spark.decisions.rivals import GROUP, with_best
from binshrink_spark.decisions.ties import NEVER_TIED
from binshrink_spark.engine.batches import labels, numbers
from binshrink_spark.engine.output import output_of
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.model.rivals import TERMS, RivalModel, rival_terms
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import STEP, UNITS_AT_ONCE, UnitScorer
from binshrink_spark.forecasting.review.backtest import tested_periods
from binshrink_spark.forecasting.value.scoring import PER_SUCCESS
from binshrink_spark.io.writing.output import Output
from binshrink_spark.values import choices
from binshrink_spark.values.model import ValuePosterior

LEVEL = "rivals_level"
CUTS = ("cut_above", "cut_below")


class ForecastOutput(NamedTuple):
    estimates: Output
    renamed: list[str]  # the warnings about its columns' names
    calls: dict[int, Calls]  # by step
    value_calls: dict[int, Calls]
    winners: Winners | None  # at the first step


def forecast_output(panel: Panel, sample: Sample, scorer: UnitScorer) -> ForecastOutput:
    options, rows, winners = panel.rows.options, _scored(panel, scorer), None
    if scorer.has_rivals:
        rows, winners = _with_best(rows, panel, sample, scorer.forecaster)
    calls: dict[int, Calls] = {}
    value_calls: dict[int, Calls] = {}
    if options.false_discovery:
        rows = rows.keep()
        if options.threshold is not None:
            rows, calls = _with_calls(rows, options.false_discovery, CHANCES, "call")
        if options.value_threshold is not None:
            rows, value_calls = _with_calls(rows, options.false_discovery, choices.CHANCES, choices.CALL)
    own = {name: col(name) for name in panel.output_types} | {"raw_rate": col("y") / col("n")}
    estimates, renamed = output_of(rows, panel.rows.shown, panel.rows.counts, own)
    return ForecastOutput(estimates, renamed, calls, value_calls, winners)


def _scored(panel: Panel, scorer: UnitScorer) -> Frame:
    """The key, `y`, `n`, STEP, `forecast_for` and the scorer's columns."""
    carried, (units, sent) = [*panel.rows.keys, "y", "n"], panel.with_level_sums(panel.units)
    if scorer.has_rivals:
        units, carried = units.with_columns({LEVEL: col(panel.rows.rivals).last()}), [*carried, LEVEL]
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


def _with_best(rows: Frame, panel: Panel, sample: Sample, forecaster: Forecaster) -> tuple[Frame, Winners]:
    """Rivals are compared step by step."""
    [(no_level,)] = panel.units.first(1).select(level=key_hash([lit(None).cast("string")], 0)).rows()
    cases, level_sums = sample.latest(tested_periods(sample))
    levels = cases.levels[:, list(panel.rows.categories).index(panel.rows.rivals)]
    forecasts = forecaster(cases, level_sums)
    terms = rival_terms(forecaster, cases, forecasts, forecasts)
    model = RivalModel.fit(
        cases.scaled(forecaster.dispersion.value), np.where(levels == no_level, 0, levels), terms
    )
    group = when(col(LEVEL) != no_level, hash_of(col(LEVEL), col(STEP)).cast("string"))
    if panel.rows.options.best_by_value:
        compared = partial(_best_by_value, model)
        rows = rows.with_columns({GROUP: group}).with_computed(
            [*TERMS, *PER_SUCCESS], compared, choices.BEST, GROUP
        )
    # The model has allowed for equal rivals. Those with equal pasts may have parted since.
    return with_best(rows, TERMS, model, INPUTS, group, NEVER_TIED, counted=col(STEP) == 1)[:2]


def _best_by_value(model: RivalModel, batch: pa.Table) -> dict[str, Array]:
    per_success = ValuePosterior._make(numbers(batch[name]) for name in PER_SUCCESS)
    return choices.best_in_groups(model(batch), per_success, labels(batch[GROUP]))


def _with_calls(
    rows: Frame, false_discovery: float, chances: Sequence[str], name: str
) -> tuple[Frame, dict[int, Calls]]:
    """Each step has cuts of its own, so that the bound holds for whoever reads one period's rows."""
    histograms = rows.select(STEP, *chances).reduce(_histograms)
    calls = {step: Calls.of(histograms[step], false_discovery) for step in range(1, len(histograms) + 1)}
    cuts = {STEP: list(calls)} | {cut: [getattr(one, cut) for one in calls.values()] for cut in CUTS}
    rows = rows.join(rows.beside(pa.table(cuts)), [STEP], small=True)
    above, below = map(col, CUTS)
    return rows.with_columns({name: call_column(above, below, chances)}).drop(*CUTS), calls


def _histograms(rows: pa.Table) -> Sums:
    """A row without a threshold has no chances."""
    steps, *chances = map(numbers, rows.columns)
    is_known = ~np.isnan(chances[0])
    return {
        int(step): histogram(np.array(chances)[:, is_known & (steps == step)]) for step in np.unique(steps)
    }
