"""What every command does around its mathematics: check, compute, guard, write and log."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from binshrink_spark.base.errors import NeedsSparkError, counted
from binshrink_spark.base.summary import Summary
from binshrink_spark.io.options import is_table
from binshrink_spark.io.progress import on_progress
from binshrink_spark.runs.guard import check_guard
from binshrink_spark.runs.mlflow.autologging import without_autologging
from binshrink_spark.runs.mlflow.run import tracked
from binshrink_spark.runs.mlflow.store import Store
from binshrink_spark.runs.mlflow.worker import current_worker
from binshrink_spark.runs.options import JobOptions, option_text
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.runs.result import Result

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


# Given whatever must wait until the caller is done with a result: at the latest, that is when Python exits.
after_caller: ContextVar[Callable[[Callable[[], None]], object]] = ContextVar(
    "after_caller", default=atexit.register
)


# There a path may be read in memory. In Python, a path promises a Spark DataFrame as its result.
on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)


def run_job(
    command: str, options: JobOptions, inputs: list[Any], compute: Callable[[Job], Outcome]
) -> Result:
    """`inputs` begin with the data, may then have a model's file, and end with those given as options."""
    from binshrink_spark.io.arrow import of_same_kind
    from binshrink_spark.io.columns.rules import check_totals
    from binshrink_spark.io.writing.targets import check_targets
    from binshrink_spark.runs.publish import publish

    places = options.destinations()
    spark, store = _start(command, options, inputs)
    params = {"command": command, **_input_names(inputs), **options.as_text()}
    params["engine"] = "spark" if spark else "memory"  # in place of `auto`

    def user() -> str:
        from binshrink_spark.engine.session import session

        return (spark or session()).sql("SELECT current_user()").collect()[0][0]

    with ExitStack() as cleanup:
        run = None
        if options.tracks and (worker := current_worker.get()):
            run = cleanup.enter_context(worker.tracked(command, options, params))
        elif store:
            run = cleanup.enter_context(tracked(store, command, options, params, user))
        if run and spark:
            run.id  # noqa: B018 (a long job first learns whether its run has begun)
        history = places.pop("history", None)
        check_targets(inputs, list(places.values()), options.overwrite, spark, history)

        def on_spark(spark: SparkSession) -> Job:
            from binshrink_spark.runs.holding import cache_for

            cache = cleanup.enter_context(cache_for(options, spark, after_caller.get()))
            return Job(on_progress.get(), spark, cache, history and history.removeprefix("table:").strip())

        job, outcome = _computed(
            compute, on_spark(spark) if spark else Job(on_progress.get()), options, on_spark
        )
        check_totals(outcome.totals or {})
        notes = [note for source in outcome.sources for note in source.notes]
        outcome = replace(outcome, summary=replace(outcome.summary, engine=job.engine))
        outcome = outcome.warned(
            [*check_guard(options, outcome, run, inputs[0]), *_skipped(outcome.summary), *notes]
        )
        if job.spark:
            from binshrink_spark.runs.holding import settled

            # A Spark frame that goes back to a program is not searched for a report that nobody asked for.
            is_read = run or options.report or on_command_line.get()
            if not is_read and outcome.sources[0].pandas_frame is None:
                outcome = replace(outcome, opening=None)
            outcome = settled(outcome, options, job.spark, job.cache)
        else:
            outcome = _in_time_zone(outcome)
        arguments = _input_names(inputs[: len(inputs) - len(options.named_inputs())])
        facts = {"command": command, **arguments, **options.as_text(only_given=True)}
        result = publish(job, outcome, options, run, facts)
        return replace(result, estimates=of_same_kind(result.estimates, inputs[0]))


def _computed(
    compute: Callable[[Job], Outcome], job: Job, options: JobOptions, on_spark: Callable[[SparkSession], Job]
) -> tuple[Job, Outcome]:
    """Under `auto`, a job that turns out to need Spark begins again there."""
    from binshrink_spark.engine.choice import has_spark

    try:
        with without_autologging():
            return job, compute(job)
    except NeedsSparkError as error:
        if job.spark or options.engine != "auto" or not has_spark():
            raise
        job.progress(f"The job goes over to Spark, because {error.cause}.")
    from binshrink_spark.engine.session import session

    return _computed(compute, on_spark(session()), options, on_spark)


def _in_time_zone(outcome: Outcome) -> Outcome:
    """A CSV file shows moments in the time zone of the reading, as it does on Spark."""
    from binshrink_spark.io.writing.memory_output import MemoryOutput

    assert isinstance(outcome.estimates, MemoryOutput)
    return replace(outcome, estimates=replace(outcome.estimates, time_zone=outcome.sources[0].time_zone))


def _skipped(summary: Summary) -> list[str]:
    reasons = (f"{reason.replace('_', ' ')} ({rows:,})" for reason, rows in summary.skipped_by_reason.items())
    skipped = counted(summary.rows_skipped, "row was", "rows were")
    return [f"{skipped} skipped as invalid: {', '.join(reasons)}."] if summary.rows_skipped else []


def _start(command: str, options: JobOptions, inputs: list[Any]) -> tuple[SparkSession | None, Store | None]:
    """The engine's session and the MLflow store. Both take seconds the first time, so they start together."""
    from binshrink_spark.engine.choice import choose_engine

    places = [*options.destinations().values(), options.scratch or ""]
    data = [inputs[0], *options.named_inputs()]
    engine = choose_engine(options.engine, data, options, places, command_line=on_command_line.get())
    if engine.reason:
        on_progress.get()(engine.reason)
    store = Store.find(options.tracking_uri) if options.tracks and not current_worker.get() else None
    if store:
        store.ping()
    if engine.name == "memory":
        if store:
            store.open()
        return None, store

    from binshrink_spark.engine.session import session

    frames = [item for item in inputs if hasattr(type(item), "sparkSession")]
    keeps_tables = any(map(is_table, [*_input_names(inputs).values(), *places]))
    with ThreadPoolExecutor(1) as beside:
        opening = beside.submit(store.open if store else lambda: None)
        spark = frames[0].sparkSession if frames else session(keeps_tables=keeps_tables)
    opening.result()
    return spark, store


def _input_names(inputs: list[Any]) -> dict[str, str]:
    return {
        "input" if number == 1 else f"input_{number}": option_text(item)
        for number, item in enumerate(inputs, 1)
    }
