"""The estimates that a run logs: those that it computed, without the columns that it was not told to use."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, cast, get_origin

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.names import distinct
from binshrink_spark.base.options import Options
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome

if TYPE_CHECKING:
    from binshrink_spark.io.writing.spark_output import SparkOutput

ROW = "row"
_PART_BITS = 33  # above these bits, a position tells its file or partition


def first_rows(outcome: Outcome, options: JobOptions, limit: int) -> MemoryOutput:
    """Never read back from the output, which another run may have replaced by now."""
    estimates, source = outcome.estimates, outcome.sources[0]
    omitted = set(map(estimates.inputs.index, unused_columns(outcome, options)))
    places = [place for place in range(len(estimates.names)) if place not in omitted]

    if isinstance(estimates, MemoryOutput):
        table = estimates.to_arrow(limit)
        table = table.select([*places, *range(len(estimates.names), table.num_columns)])
    else:
        table = _collected(cast("SparkOutput", estimates), places, limit)
    names, cells = [estimates.names[place] for place in places], table.columns[: len(places)]
    if _repeats_input(outcome, options) and POSITION in table.column_names:
        names = [*distinct([ROW], names, str.lower), *names]
        cells = [pa.array(_row_numbers(table[POSITION].to_numpy())), *cells]
    return MemoryOutput(pa.table(cells, names=names), time_zone=source.time_zone)


def unused_columns(outcome: Outcome, options: JobOptions) -> set[str]:
    """Those of the input that the output repeats, though no option names them. MLflow never gets them."""
    source, named = outcome.sources[0], named_columns(outcome.column_options or options)
    used = {found for name in named for found in source.header.candidates(name)}
    return (
        ({*source.names} & {*outcome.estimates.inputs}) - used if _repeats_input(outcome, options) else set()
    )


def _repeats_input(outcome: Outcome, options: JobOptions) -> bool:
    """Without a key each row is a unit, and the output repeats all of its columns."""
    return bool(outcome.estimates.inputs) and getattr(outcome.column_options or options, "unit", None) == ()


def named_columns(options: Options) -> Iterator[str]:
    """The text in a command's own options, but for choices, destinations and what is titled as no column."""
    others = {*JobOptions.model_fields, *(options.destinations() if isinstance(options, JobOptions) else ())}
    for option, field in type(options).model_fields.items():
        is_choice = get_origin(field.annotation) is Literal
        if option not in others and not is_choice and "COL" in (field.title or "COL"):
            given = getattr(options, option)
            yield from (x for x in (given if isinstance(given, tuple) else [given]) if isinstance(x, str))


def _collected(estimates: SparkOutput, places: Sequence[int], limit: int) -> pa.Table:
    frame, expected = estimates.frame, estimates.expected
    columns = frame.drop(POSITION).columns
    order = [POSITION] if POSITION in frame.columns else []
    is_whole = expected and expected.rows <= limit
    if order and not is_whole:  # sorting whole rows would score them all again
        first = frame.select(POSITION).orderBy(POSITION).limit(limit)
        frame = frame.where(frame[POSITION] <= first.groupBy().max().collect()[0][0])
    table = replace(estimates, frame=frame.select(*(columns[at] for at in places), *order)).to_arrow(limit)
    if expected and is_whole:
        by_input = dict(zip(estimates.inputs, columns, strict=False))
        sums = [len(table), *(table[by_input[name]].to_numpy().sum() for name in expected.totals)]
        if not all(map(math.isclose, sums, [expected.rows, *expected.totals.values()])):
            raise RuntimeError("the input changed before the estimates could be logged")
    return table.sort_by(POSITION) if order else table


def _row_numbers(positions: Array) -> Array:
    """From 1, for positions in rising order. Each file or partition carries on from the one before."""
    starts_part = np.diff(positions >> _PART_BITS, prepend=-1) > 0
    within_part = positions % 2**_PART_BITS + 1
    return np.where(starts_part, within_part, np.diff(positions, prepend=0)).cumsum()
