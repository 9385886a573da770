"""Where a job's results go. All are staged before any is replaced, and MLflow comes last."""

import glob
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.base.staging import (
    Commit,
    TargetTakenError,
    WriteError,
    is_taken,
    move_into_place,
    staging_folder,
)
from binshrink_spark.engine.output import rows_of
from binshrink_spark.io.arrow import arrow_column
from binshrink_spark.io.options import is_csv, is_table
from binshrink_spark.io.places import locations
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.io.writing.staged import Staging, stage, stage_text
from binshrink_spark.io.writing.targets import file_path
from binshrink_spark.runs.mlflow.model import Saveable
from binshrink_spark.runs.mlflow.record import log_results
from binshrink_spark.runs.mlflow.run import Run, failure
from binshrink_spark.runs.mlflow.store import first_cause
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.runs.page import Page
from binshrink_spark.runs.result import Result


def publish(
    job: Job, outcome: Outcome, options: JobOptions, run: Run | None, facts: Mapping[str, str]
) -> Result:
    given = outcome.sources[0].pandas_frame
    returns_pandas = given is not None or job.spark is None
    if options.history or not (is_csv(options.output) if options.output else returns_pandas):
        outcome = outcome.warned(outcome.estimates.renaming_warnings)
    page = Page(outcome.review(outcome.summary), facts)

    def open_report() -> None:
        if outcome.opening:
            rows = rows_of(outcome.estimates, None if returns_pandas else job.cache)
            page.review = page.review.opened_with(outcome.opening(rows))

    with ThreadPoolExecutor(1) as beside:
        if run or options.report:
            page.draw_with(beside)  # while this thread would only wait, for Spark or for the run to begin
        if run:
            outcome = replace(outcome, summary=replace(outcome.summary, run_id=run.id)).warned(run.warnings)
            page.facts = {
                **facts,
                "run_date": str(options.run_date),
                "MLflow run": str(outcome.summary.run_id),
            }
        if options.destinations():
            job.progress("Writing the results")
        record = _record(outcome, page, options, options.overwrite)
        _replace_all(_results(outcome, options, job), record, options, open_report)
    if returns_pandas:
        estimates = outcome.estimates.to_pandas(given)
        large = {name: table.output.to_pandas() for name, table in outcome.large_tables.items()}
    else:
        from binshrink_spark.runs.holding import for_caller, large_tables_for_caller

        estimates = for_caller(outcome, options, job.cache)
        large = large_tables_for_caller(outcome)

    if run:
        job.progress("Logging to MLflow")
        try:
            log_results(run, outcome, page, options)
        except Exception as error:
            run.fail(failure(error))
            if options.registered_name:
                raise WriteError(
                    f"The results are published, but the model is not the champion of "
                    f"{options.registered_name!r}: {first_cause(error)}. "
                    "Correct that, and run the job again.",
                    list(options.destinations()),
                ) from error
            outcome = outcome.warned(
                [f"The results are complete, but their MLflow run is not: {first_cause(error)}."]
            )
            _replace_all({}, _record(outcome, page, options, overwrite=True), options, after_results=True)
    tables = outcome.tables | large
    return Result(
        estimates, outcome.summary, outcome.model, tables, page.review, run.address if run else None
    )


def _results(outcome: Outcome, options: JobOptions, job: Job) -> dict[str, Staging]:
    """In the order of their commits. Tables come first, since their commits are the likeliest to fail."""
    places = options.destinations()
    stagings: dict[str, Staging] = {}
    if options.history:
        from binshrink_spark.io.writing.history import stage_history
        from binshrink_spark.io.writing.spark_output import on_spark

        assert job.spark, "a job with a history runs on Spark"
        rows, name = on_spark(outcome.estimates, job.spark), str(locations.table_name(options.history))
        stagings["history"] = stage_history(rows, name, options.run_date, outcome.summary.run_id)
    if options.output:
        stagings["output"] = stage(outcome.estimates, options.output, job.spark, options.overwrite)
    for name in outcome.tables.keys() & places.keys():
        stagings[name] = stage(_as_output(outcome.tables[name]), places[name], job.spark, options.overwrite)
    for name in outcome.large_tables.keys() & places.keys():
        stagings[name] = stage(outcome.large_tables[name].output, places[name], job.spark, options.overwrite)
    if outcome.model and "model" in places:
        stagings["model"] = _stage_model(outcome.model, file_path(places["model"]), options.overwrite)
    return dict(sorted(stagings.items(), key=lambda item: not is_table(places[item[0]])))


def _record(outcome: Outcome, page: Page, options: JobOptions, overwrite: bool) -> dict[str, Staging]:
    def report() -> Iterator[str]:  # not before it is staged, when the plots have had time
        yield page.html(outcome.summary.warnings)

    texts: dict[str, Iterable[str]] = {"report": report(), "summary": [outcome.summary.to_json()]}
    places = options.destinations()
    return {name: stage_text(places[name], text, overwrite) for name, text in texts.items() if name in places}


def _replace_all(
    results: Mapping[str, Staging],
    record: Mapping[str, Staging],
    options: JobOptions,
    between: Callable[[], None] = lambda: None,
    after_results: bool = False,
) -> None:
    """`between` is called when the results are staged, and the record is not yet."""
    places, stagings = options.destinations(), {**results, **record}
    replaced = [name for name in places if name not in stagings] if after_results else []

    def listed(names: Iterable[str]) -> str:
        return ", ".join(f"the {name.replace('_', '-')} {redact(places[name])}" for name in names)

    def state(failed: str) -> str:
        kept = [name for name in stagings if name not in (*replaced, failed)]
        done = f"Already replaced: {listed(replaced)}." if replaced else "Nothing else was replaced."
        return f"{done} Left as before: {listed(kept)}." if kept and replaced else done

    @contextmanager
    def explained(name: str, is_commit: bool) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if is_commit:
                interrupt.add_note(f"The job was replacing {listed([name])}. {state(name)}")
            raise
        except Exception as error:
            if isinstance(error, TargetTakenError) and not replaced:
                raise InputError(
                    f"{redact(places[name])} exists: another job wrote it while this one ran. Nothing was "
                    "published. Add --overwrite to replace it, or write elsewhere."
                ) from None
            if not (is_commit or _is_storage_fault(error)):
                raise
            raise WriteError(
                f"Writing {listed([name])} failed: {_cause(error)}. "
                f"{state(name) if is_commit or replaced else 'Nothing was replaced.'} "
                "Correct that, and run the job again.",
                replaced,
            ) from error

    def staged(name: str) -> Commit:
        with explained(name, is_commit=False):
            return cleanup.enter_context(stagings[name])

    with ExitStack() as cleanup:
        commits = {name: staged(name) for name in results}
        between()
        commits |= {name: staged(name) for name in record}
        # Each commit checks this too, but by then the earlier ones have been made.
        for name in [] if options.overwrite or after_results else commits:
            with explained(name, is_commit=False):
                path = locations.local_path(places[name])
                # A volume's folder may hold only the markers of a failed write, which Spark's listing judges.
                if path and (path.is_file() if locations.is_mounted(path) else is_taken(path)):
                    raise TargetTakenError
        for name, commit in commits.items():
            with explained(name, is_commit=True):
                commit()
            replaced.append(name)


def _is_storage_fault(error: Exception) -> bool:
    """Spark computes the rows as it writes them, and a fault in that code must keep its traceback."""
    is_of_spark = type(error).__module__.startswith(("pyspark", "py4j"))
    return isinstance(error, OSError) or (is_of_spark and "Traceback (most recent" not in str(error))


def _cause(error: Exception) -> str:
    causes = re.findall(r"^Caused by: (?:\S+(?:Exception|Error): )?(.+)", str(error), re.MULTILINE)
    return redact(causes[-1] if causes else locations.complaint(error)).rstrip(".")


def _as_output(table: pd.DataFrame) -> MemoryOutput:
    return MemoryOutput(pa.table({str(name): arrow_column(cells) for name, cells in table.items()}))


@contextmanager
def _stage_model(model: Saveable, path: Path, overwrite: bool) -> Iterator[Commit]:
    """A model's file names the files of levels beside it, which therefore come before it and go after it."""

    def commit() -> None:
        obsolete = list(path.parent.glob(f"{glob.escape(path.name)}.levels-{'[0-9a-f]' * 8}.parquet"))
        levels = {file: path.with_name(file.name) for file in folder.iterdir() if file.name != path.name}
        try:
            for file, place in levels.items():
                move_into_place(file, place, like=[*obsolete, path])
            move_into_place(folder / path.name, path, overwrite)
        except OSError:
            for place in levels.values():
                place.unlink(missing_ok=True)
            raise
        for file in obsolete:
            file.unlink(missing_ok=True)

    with staging_folder(path) as folder:
        # The options have refused a model that holds code, unless the caller allows it.
        model.save(folder / path.name, allow_code=True)
        yield commit
