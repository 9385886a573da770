"""From checked rows to one row per unit, with numpy. `spark/units.py` gives the same table."""

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.input.census import PeriodCensus
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.memory.panel import MemoryPanel
from binshrink_spark.forecasting.panel.panel import PanelSize
from binshrink_spark.forecasting.panel.unit_tables import COUNT_LISTS, LATE_LISTS
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.memory_source import MemorySource

SUMS = {"y": "sum", "n": "sum", "rows": "sum", "moment": "max"}


def memory_panel(rows: PanelRows, whole_history: bool) -> MemoryPanel:
    """Unless the `whole_history` is asked for, periods beyond the calendar's ends are summed into them."""
    source, options = rows.source, rows.options
    assert isinstance(source, MemorySource)
    unit, first_rows = source.groups(options.unit)
    frame = pd.DataFrame({"unit": unit, "rows": 1, **rows.columns})
    by_period = frame.groupby(["code", frame.period.where(frame.code == 0, 0)])
    summed = SUMS | ({"undated": "sum"} if rows.arrivals else {})
    sums_by_period = by_period.agg(summed).assign(earliest=by_period.moment.min()).reset_index()
    if revised := rows.revised(sums_by_period):
        return memory_panel(revised, whole_history)
    census = PeriodCensus.of(sums_by_period, rows)
    calendar = census.calendar.bounded()
    frame = frame[(frame.code == 0) & frame.period.between(*census.span)]
    period = frame.period.to_numpy(np.int64).clip(
        *(census.span if whole_history else calendar.periods[[0, -1]])
    )
    frame = frame.assign(period=period).astype(
        {"y": float if options.fractional else np.int64, "n": np.int64}
    )
    cells = _cells(frame, list(rows.latest))

    starts = _starts(cells.unit.to_numpy())
    y, n, row_counts = (np.add.reduceat(cells[name].to_numpy(), starts) for name in ("y", "n", "rows"))
    kept = cells.unit.to_numpy()[starts]
    keys = source.take(first_rows[kept])
    impossible = Checks([excess(options.successes, options.trials or "trials", y, n)])
    is_sound = impossible.code == 0
    skipped = impossible.settle({1: row_counts[~is_sound].sum()}, keys, options.unit, options.invalid)

    columns = _lists(cells, kept, COUNT_LISTS | {name: name for name in (*rows.numbers, *rows.categories)})
    if rows.arrivals:
        late = frame[frame.arrival.notna()].astype({"arrival": np.int64})
        columns |= _lists(
            late.groupby(["unit", "period", "arrival"], as_index=False).y.sum(), kept, LATE_LISTS
        )
    if rows.threshold is not None:
        columns["threshold"] = cells.threshold.to_numpy()[np.append(starts[1:], len(cells)) - 1]
    units = pa.table({"unit_hash": rows.unit_hash(keys), "y": y, "n": n, **columns})
    has_excess = np.logical_or.reduceat(rules.exceeds(cells.y, cells.n).to_numpy(), starts)
    successes, trials, with_excess = (values[is_sound].sum().item() for values in (y, n, has_excess))
    size = PanelSize(int(is_sound.sum()), successes, trials, with_excess, census.skipped | skipped)
    return MemoryPanel(rows, census, size, calendar, units.filter(is_sound), keys.take(is_sound))


def _cells(rows: pd.DataFrame, latest: list[str]) -> pd.DataFrame:
    """Sums by unit and period, in that order. `latest` come from the last row, or in a tie the largest."""
    keys = ["unit", "period"]
    summed = rows.groupby([*keys, *latest], dropna=False, sort=not latest).agg(SUMS).reset_index()
    if not latest:
        return summed
    summed = summed.sort_values([*keys, "moment", "n", *latest])
    starts = _starts(*(summed[key].to_numpy() for key in keys))
    sums = {name: np.add.reduceat(summed[name].to_numpy(), starts) for name in ("y", "n", "rows")}
    return summed.iloc[np.append(starts[1:], len(summed)) - 1].assign(**sums)


def _lists(entries: pd.DataFrame, units: Array, names: dict[str, str]) -> dict[str, pa.Array]:
    """Each of these units' entries, which are sorted by unit, as a list for each column."""
    offsets = np.append(np.searchsorted(entries.unit, units), len(entries)).astype(np.int32)
    return {
        name: pa.ListArray.from_arrays(offsets, entries[column].to_numpy()) for name, column in names.items()
    }


def _starts(*keys: Array) -> Array:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0)))
