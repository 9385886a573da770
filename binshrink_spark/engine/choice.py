"""Which engine runs a job: Spark, or numpy and Arrow in this process."""

import os
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import Literal, NamedTuple

import pandas as pd

from binshrink_spark.base.errors import InputError, SetupError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.arrow import as_pandas
from binshrink_spark.io.options import ReadOptions, is_table
from binshrink_spark.io.places import locations, sessions
from binshrink_spark.io.places.files import is_delta

INSTALL_SPARK = 'To install it, run this in a clone of the project: pip install ".[local]"'


class EngineChoice(NamedTuple):
    name: Literal["spark", "memory"]
    reason: str | None = None  # a sentence, where the user may wonder why Spark is started


def choose_engine(
    asked: str,
    inputs: Sequence[object],
    options: ReadOptions,
    places: Iterable[str] = (),
    *,
    command_line: bool = False,
) -> EngineChoice:
    """The first of the job's `inputs` sets the kind of its result. `places` are where it writes.

    Size plays no part. A job that outgrows memory, or whose filter needs Spark, goes over on the way.
    """
    if asked == "spark":
        return _spark("--engine spark was given", is_expected=True)
    places = [place for place in places if place]
    inputs = list(map(as_pandas, inputs))
    foreign = next(filter(None, map(_out_of_reach, inputs)), None)
    obstacle = foreign or _option_for_spark(options, places)
    if asked == "memory":
        if obstacle:
            raise InputError(f"--engine memory cannot run this job, because {obstacle}. Use --engine spark.")
        return EngineChoice("memory")
    if obstacle:
        return _spark(obstacle, is_expected=bool(foreign))
    paths = [item for item in inputs if isinstance(item, str | os.PathLike)]
    if isinstance(inputs[0], str | os.PathLike) and not command_line:
        hint = 'a path was given, whose result is a Spark DataFrame unless engine="memory" is given too'
        return _spark(hint, is_expected=True)
    if has_spark() and (paths or places) and _is_on_a_cluster():
        return _spark("it was started on a cluster", is_expected=True)
    return EngineChoice("memory")


def _spark(cause: str, is_expected: bool) -> EngineChoice:
    if not has_spark():
        raise SetupError(f"Spark is not installed. This job needs it, because {cause}. {INSTALL_SPARK}")
    return EngineChoice("spark", None if is_expected else f"The job runs on Spark, because {cause}.")


def has_spark() -> bool:
    return find_spec("pyspark") is not None


def _out_of_reach(item: object) -> str | None:
    """Why only Spark can read an input, if that is so."""
    if locations.is_spark_frame(item):
        return "the input is a Spark DataFrame"
    if isinstance(item, pd.DataFrame) or not isinstance(item, str | os.PathLike):
        return None
    location = os.fspath(item)
    if is_table(location):
        return "the input is a table"
    if locations.local_path(location) is None:
        return f"{redact(location)} is not on this machine"
    return f"{redact(location)} is a Delta table" if is_delta(location, None) else None


def _option_for_spark(options: ReadOptions, places: list[str]) -> str | None:
    if options.format == "delta":
        return "the input is a Delta table"
    for place in places:
        if is_table(place):
            return f"it writes to {redact(place)}"
        if locations.local_path(place) is None:
            return f"it writes to {redact(place)}, which is not on this machine"
    return None


def _is_on_a_cluster() -> bool:
    """There a bare path may name the cluster's file system, and whoever started the job expects Spark."""
    spark = sessions.active_session()
    is_launched = any(name in os.environ for name in sessions.LAUNCHERS)
    return is_launched or (not locations.shares_disk(spark) if spark else sessions.has_a_master())
