"""The rows of a backfill, in the caller's process."""

import pandas as pd
import pyarrow as pa

from binshrink_spark.forecasting.backfill.scoring import PointInTimeScorer
from binshrink_spark.forecasting.memory.panel import MemoryPanel
from binshrink_spark.io.writing.memory_output import MemoryOutput


def backfill_rows(
    panel: MemoryPanel, past: MemoryPanel, scorer: PointInTimeScorer, leading: list[str]
) -> tuple[MemoryOutput, pd.DataFrame]:
    rows = pd.concat(scorer(panel.with_level_sums(panel.units), past.levels), ignore_index=True)
    keys = [panel.keys.column(name).take(rows.unit.to_numpy()) for name in panel.rows.options.unit]
    columns = [*keys, panel.calendar.scale.starts(rows.period.to_numpy()), pa.array(rows.y), pa.array(rows.n)]
    own = {name: rows[name].to_numpy() for name in scorer.names}
    output, _ = MemoryOutput.of(list(zip(leading, columns, strict=True)), leading[-2:], own)
    sums = rows[["y", "n"]].assign(rows=1, estimates=rows.estimate.notna(), expected=rows.n * rows.estimate)
    return output, sums.groupby(rows.period).sum()
