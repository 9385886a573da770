"""What every command does around its mathematics: check, compute, guard, write and log."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from binshrink_spark.api.guard import check_guard
from binshrink_spark.core.redact import redact
from binshrink_spark.core.summary import Summary
from binshrink_spark.options.common import JobOptions, is_table, option_text
from binshrink_spark.report.review import Review
from binshrink_spark.report.tracking import tracked
from binshrink_spark.report.tracking_model import Saveable
from binshrink_spark.report.tracking_store import Store

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import SparkSession

    from binshrink_spark.spark.io import Output, Source
    from binshrink_spark.spark.session import Cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Told of each stage as it begins. The command line puts its own here.
on_progress: ContextVar[Callable[[str], None]] = ContextVar(
    "on_progress", default=logging.getLogger(__name__).info
)


@dataclass(frozen=True)
class Job:
    """What a command computes with."""

    spark: SparkSession
    cache: Cache
    progress: Callable[[str], None]


@dataclass(frozen=True)
class Outcome:
    """What a command has computed, before any of it is published."""

    estimates: Output
    summary: Summary
    review: Callable[[Any], Review]
    sources: list[Source]
    units: int
    pooled_rate: float | None = None
    model: Saveable | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def warned(self, warnings: Sequence[str]) -> Outcome:
        distinct = dict.fromkeys(map(redact, [*self.summary.warnings, *warnings]))
        return replace(self, summary=replace(self.summary, warnings=tuple(distinct)))


@dataclass(frozen=True, repr=False)
class Result:
    estimates: Any  # a Spark DataFrame; a pandas one if the input was
    summary: Any
    model: Any
    tables: dict[str, pd.DataFrame]
    review: Review
    run_address: str | None = None  # where a browser finds the MLflow run

    def __repr__(self) -> str:
        warnings = (f"Warning: {warning}" for warning in self.summary.warnings)
        return "\n".join([*self.review.verdict, *warnings])


def run_job(
    command: str, options: JobOptions, inputs: list[Any], compute: Callable[[Job], Outcome]
) -> Result:
    # Imported here, so that a saved model scores pandas frames where Spark is not installed.
    from binshrink_spark.api.publish import check_destinations, publish
    from binshrink_spark.spark.session import job_cache

    spark, store = start(options, inputs)
    given = {"command": command, **_input_names(inputs)}
    recording = tracked(store, command, options, given | options.as_text()) if store else nullcontext()
    with recording as run, job_cache() as cache:
        check_destinations(options, inputs, spark)
        job = Job(spark, cache, on_progress.get())
        outcome = compute(job)
        if run:
            outcome = outcome.warned(check_guard(options, outcome.units, outcome.pooled_rate, run))
        outcome = outcome.warned([note for source in outcome.sources for note in source.notes])
        return publish(job, outcome, options, run, given | options.as_text(only_given=True))


def start(
    options: JobOptions, inputs: list[Any], meanwhile: Callable[[], object] = lambda: None
) -> tuple[SparkSession, Store | None]:
    """Spark and the MLflow store. Both take seconds the first time, and neither needs the other."""
    from binshrink_spark.spark.session import session

    store = Store.find(options.tracking_uri) if options.tracks else None
    if store:
        store.ping()
    frames = [item for item in inputs if hasattr(type(item), "sparkSession")]
    places = [*_input_names(inputs).values(), *options.destinations().values()]
    with ThreadPoolExecutor(1) as beside:
        chores = [beside.submit(chore) for chore in (meanwhile, *([store.open] if store else []))]
        spark = frames[0].sparkSession if frames else session(keeps_tables=any(map(is_table, places)))
    for chore in chores:
        chore.result()
    return spark, store


def _input_names(inputs: list[Any]) -> dict[str, str]:
    return {
        "input" if number == 1 else f"input_{number}": option_text(item)
        for number, item in enumerate(inputs, 1)
    }


def documented_by(options: type[JobOptions]) -> Callable[[Function], Function]:
    """Show a function's `**options` as the keywords that they are, in `help` and in editors."""

    def document(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [item for item in signature.parameters.values() if item.kind != item.VAR_KEYWORD]
        lines = [inspect.getdoc(function) or "", "", "Options:"]
        for name, option in (item for _, fields in options.sections() for item in fields.items()):
            if name not in signature.parameters:
                default = inspect.Parameter.empty if option.is_required() else option.get_default()
                parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
                lines.append(f"    {name}: {option.description}")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines)
        return function

    return document
