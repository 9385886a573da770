"""What a finished job logs to its MLflow run."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from binshrink_spark.base.redact import redact
from binshrink_spark.io.options import is_csv
from binshrink_spark.io.output.memory import MemoryOutput
from binshrink_spark.io.text.cells import csv_line, csv_text
from binshrink_spark.io.writing import read_back
from binshrink_spark.runs.mlflow.model import packaged
from binshrink_spark.runs.mlflow.run import Run
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome
from binshrink_spark.runs.page import Page

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# MLflow gets all the estimates of this many units. Of more, it gets a sample and their location.
MAX_LOGGED_UNITS = 100_000
SAMPLE_ROWS = 10_000


def log_results(
    run: Run, outcome: Outcome, page: Page, options: JobOptions, spark: SparkSession | None
) -> None:
    summary, review = outcome.summary, page.review
    run.store.ping()
    run.log_inputs([source.identity for source in outcome.sources])
    metrics = {
        "units": outcome.units,
        "overall_rate": outcome.pooled_rate,
        "rows_skipped": summary.rows_skipped,
        **{f"rows_skipped.{reason}": count for reason, count in summary.skipped_by_reason.items()},
        "warnings": len(summary.warnings),
        **review.metrics,
    }
    run.log_figures(metrics, [*review.verdict, *(f"Warning: {text}" for text in summary.warnings)])
    # Large categories put a rate for each of their levels in the model, and a level may be a single unit.
    if outcome.model and (options.log_rows or options.registered_name):
        with packaged(outcome.model) as model:
            model_uri = run.log_model(model)
    files: dict[str, str | bytes] = {"summary.json": summary.to_json()}
    if options.log_rows:
        files |= {f"{name}.csv": csv_text(table) for name, table in outcome.tables.items()}
        files |= _estimates(outcome, options, spark)
    else:
        page = page.without_units()
        files |= _location(options)
    files["report.html"] = page.html(summary.warnings)
    run.log_files(files | {f"plots/{plot.name}.png": page.images[plot.name] for plot in page.review.plots})
    run.end()
    if options.registered_name:  # last, so that a champion's run is whole
        run.register(model_uri, options.registered_name)


def _estimates(
    outcome: Outcome, options: JobOptions, spark: SparkSession | None
) -> Mapping[str, str | bytes]:
    """Read back what Spark has written, which is cheaper than computing it again."""
    is_small = outcome.row_count <= MAX_LOGGED_UNITS
    estimates, written = outcome.estimates, options.output or ""
    if isinstance(estimates, MemoryOutput):
        is_small = len(estimates.table) <= MAX_LOGGED_UNITS
    if is_small and is_csv(written) and Path(written).is_file():
        return {"estimates.csv": Path(written).read_bytes()}
    if is_small and isinstance(estimates, MemoryOutput):
        return {"estimates.csv": "".join([csv_line(estimates.names), "\n", *estimates.csv_rows()])}
    if spark and written and not is_csv(written):
        from binshrink_spark.io.output.spark import SparkOutput

        estimates = SparkOutput.of_stored(read_back(written, spark))
    limit = MAX_LOGGED_UNITS if is_small else SAMPLE_ROWS
    rows = estimates.to_pandas(limit=limit + 1)
    if len(rows) <= limit:
        return {"estimates.csv": csv_text(rows)}
    return {"estimates_sample.csv": csv_text(rows[:SAMPLE_ROWS]), **_location(options)}


def _location(options: JobOptions) -> dict[str, str]:
    location = options.output or options.history or "The estimates were not written."
    return {"estimates_location.txt": redact(location)}
