"""From a panel to the value per success at each origin, by a bounded sample of the units with amounts."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import Cases, cases_at
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import UNITS_AT_ONCE, sales_in, slices_with_histories
from binshrink_spark.forecasting.value.per_success import PerSuccess
from binshrink_spark.forecasting.value.sales import SALES_LISTS, Sales
from binshrink_spark.forecasting.value.scoring import ValueScorer, features_of

# The most units and entries for one fit. The driver holds the samples of all a backfill's fits.
FORECAST_SAMPLE, BACKFILL_SAMPLE = (40_000, 1_000_000), (10_000, 250_000)


def value_scorer(panel: Panel, forecaster: Forecaster) -> ValueScorer:
    """For the periods after the last. It raises if nothing shows what a success is worth."""
    origin, options = len(panel.calendar), panel.rows.options
    [fit] = _fits(panel, {origin: forecaster}, FORECAST_SAMPLE)
    has_rivals = bool(options.best_by_value)
    return ValueScorer(fit(), forecaster.common, options.level, options.value_threshold, has_rivals)


def past_value_scorers(panel: Panel, forecasters: dict[int, Forecaster]) -> Iterator[ValueScorer]:
    """For forecasters by their origins, each from what was known before it alone."""
    for forecaster, fit in zip(forecasters.values(), _fits(panel, forecasters, BACKFILL_SAMPLE), strict=True):
        try:
            per_success = fit()
        except InputError:  # no positive amount was known yet
            per_success = None
        yield ValueScorer(per_success, forecaster.common, panel.rows.options.level)


def _fits(
    panel: Panel, forecasters: dict[int, Forecaster], size: tuple[int, int]
) -> Iterator[partial[PerSuccess]]:
    """In two passes, besides those for the sums of the categories."""
    shared, origins = next(iter(forecasters.values())), list(forecasters)
    units = panel.units.select(*panel.history_columns, *SALES_LISTS)
    counts = units.select(*SALES_LISTS).reduce(partial(_counts, shared, origins), batch_rows=UNITS_AT_ONCE)
    chances = {origin: divide(size, counts[origin], 1.0).min() for origin in origins}
    parts = units.reduce(partial(_drawn, shared, chances), batch_rows=UNITS_AT_ONCE)
    drawn = [part for origin in origins for part in parts[origin]]
    cases = Cases.joined([part for part, _ in drawn])
    level_sums = panel.level_sums(cases, shared.common)
    for origin, forecaster in forecasters.items():
        rows = np.flatnonzero(cases.period_index == origin)
        rows = rows[np.argsort(cases.unit_hash[rows])]
        own = cases[rows]
        features = features_of(own, forecaster(own, [sums.iloc[rows] for sums in level_sums]), shared.common)
        yield partial(
            PerSuccess.fit,
            _numbered([part for _, part in parts[origin]], own.unit_hash),
            features,
            origin,
            shared.calendar.horizon,
        )


def _counts(shared: Forecaster, origins: list[int], units: pa.Table) -> Sums:
    """At each origin: the units with any entry, and the entries."""
    sales = sales_in(units, shared)
    owners = (sales.units[sales.origins <= origin] for origin in origins)
    return {
        origin: np.array([len(np.unique(own)), len(own)]) for origin, own in zip(origins, owners, strict=True)
    }


def _drawn(shared: Forecaster, chances: dict[int, float], units: pa.Table) -> Sums:
    """At each origin, a list of the sampled units' cases with their entries, whose units are hashes."""
    found = []
    for part, histories in slices_with_histories(units, shared.calendar.periods):
        sales, uniforms = sales_in(part, shared), histories.unit_uniforms()
        for origin, chance in chances.items():
            own = sales[(sales.origins <= origin) & (uniforms[sales.units] < chance)]
            chosen = np.unique(own.units)
            cases = cases_at(histories, shared.calendar, shared.common, chosen, np.full(len(chosen), origin))
            found.append({origin: [(cases, replace(own, units=histories.unit_hash[own.units]))]})
    return merge(found)


def _numbered(parts: list[Sales], hashes: Array) -> Sales:
    """As one, in which a unit is the place of its hash among the sorted `hashes`."""
    sales = Sales(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(Sales)))
    return replace(sales, units=np.searchsorted(hashes, sales.units))[np.argsort(sales.units, kind="stable")]
