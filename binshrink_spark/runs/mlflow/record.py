"""What a finished job logs to its MLflow run."""

import re
from dataclasses import replace

from binshrink_spark.base.errors import counted
from binshrink_spark.base.redact import redact
from binshrink_spark.base.summary import Summary
from binshrink_spark.io.writing.cells import csv_line, csv_text
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.runs.mlflow.estimates import first_rows, unused_columns
from binshrink_spark.runs.mlflow.model import packaged
from binshrink_spark.runs.mlflow.run import Run
from binshrink_spark.runs.mlflow.signature import typed_example
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome
from binshrink_spark.runs.page import Page
from binshrink_spark.runs.review import Review

# MLflow gets all the estimates of this many units. Of more, it gets a sample and their location.
MAX_LOGGED_UNITS = 100_000
SAMPLE_ROWS = 10_000
_OPENS_QUOTATION = re.compile(r"""(?<!\w)['"“]""")


def log_results(run: Run, outcome: Outcome, page: Page, options: JobOptions) -> None:
    summary, review = outcome.summary, page.review
    if not options.log_rows:
        summary, review = _summary_without_units(outcome), review.without_units()
    elif unused_columns(outcome, options).intersection(review.naming_columns):
        review = review.without_named_findings()
    page = replace(page, review=review)
    run.store.ping()
    run.log_engine(str(outcome.summary.engine))
    run.log_inputs([source.identity for source in outcome.sources])
    warnings = [f"Warning: {text}" for text in summary.warnings]
    run.log_figures(metrics_of(outcome, review), [*warnings, *review.verdict, *review.method])
    # Large categories put a rate for each of their levels in the model, and a level may be a single unit.
    if outcome.model and (options.log_rows or options.registered_name):
        example = typed_example(outcome.model.input_example(), outcome.sources[0])
        with packaged(outcome.model, example) as model:
            model_uri = run.log_model(model)
    files: dict[str, str | bytes] = {"summary.json": summary.to_json()}
    if options.log_rows:
        files |= {f"{name}.csv": csv_text(table) for name, table in outcome.tables.items()}
        files |= _estimates(outcome, options) | _large_tables(outcome)
    else:
        files |= _location(options)
    files["report.html"] = page.html(summary.warnings)
    run.log_files(files | {f"plots/{plot.name}.png": page.images[plot.name] for plot in page.review.plots})
    run.end()
    if options.registered_name:  # last, so that a champion's run is whole
        run.register(model_uri, options.registered_name)


def metrics_of(outcome: Outcome, review: Review) -> dict[str, float | None]:
    summary = outcome.summary
    return {
        "units": outcome.units,
        "overall_rate": outcome.pooled_rate,
        "rows_skipped": summary.rows_skipped,
        **{f"rows_skipped.{reason}": count for reason, count in summary.skipped_by_reason.items()},
        "warnings": len(summary.warnings),
        **review.metrics,
    }


def _summary_without_units(outcome: Outcome) -> Summary:
    """A warning is left out if it quotes anything but a column's name, or tells how the rows were read."""
    notes = {redact(note) for source in outcome.sources for note in source.notes}
    columns = [repr(name) for source in outcome.sources for name in source.header.known]

    def may_name_units(warning: str) -> bool:
        quotes = _OPENS_QUOTATION.search(re.sub("|".join(map(re.escape, columns)), "", warning))
        return bool(quotes) or warning in notes

    warnings = [warning for warning in outcome.summary.warnings if not may_name_units(warning)]
    if omitted := len(outcome.summary.warnings) - len(warnings):
        warnings.append(
            f"--no-log-rows leaves out {counted(omitted, 'warning')} that may name units. "
            "The job's own output, --report and --summary have all warnings."
        )
    return replace(outcome.summary.without_units(), warnings=tuple(warnings))


def _estimates(outcome: Outcome, options: JobOptions) -> dict[str, str]:
    limit = MAX_LOGGED_UNITS if outcome.row_count <= MAX_LOGGED_UNITS else SAMPLE_ROWS
    rows = first_rows(outcome, options, limit + 1)
    if len(rows.table) <= limit:
        return {"estimates.csv": _as_csv(rows)}
    sample = replace(rows, table=rows.table[:SAMPLE_ROWS])
    return {"estimates_sample.csv": _as_csv(sample), **_location(options)}


def _large_tables(outcome: Outcome) -> dict[str, str]:
    files = {}
    for name, table in outcome.large_tables.items():
        is_whole = table.rows <= MAX_LOGGED_UNITS
        rows = table.output.to_arrow(table.rows if is_whole else SAMPLE_ROWS)
        file = f"{name}.csv" if is_whole else f"{name}_sample.csv"
        files[file] = _as_csv(MemoryOutput(rows.rename_columns(table.output.names)))
    return files


def _as_csv(rows: MemoryOutput) -> str:
    return "".join([csv_line(rows.names), "\n", *rows.csv_rows()])


def _location(options: JobOptions) -> dict[str, str]:
    location = options.output or options.history or "The estimates were not written."
    return {"estimates_location.txt": redact(location)}
