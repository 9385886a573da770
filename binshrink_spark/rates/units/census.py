"""The first scan, which counts the invalid rows and takes the totals of the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, col, greatest, row_count, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import in_order
from binshrink_spark.learning.sampling import Sampling, outcomes
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CASES, CODE, PERIOD, ROWS, SEGMENT

MAX_SEGMENTS = 200_000


@dataclass(frozen=True)
class Census:
    rows_by_code: dict[int, int]
    totals: Totals
    cases: int
    sampling: Sampling
    further: dict[str, float]  # the caller's own sums, over the rows of any code
    given: Totals  # as the input has them, where --success-time has changed the counts


def count_columns(arms: int, pair: columns.Pair = columns.OWN) -> list[list[Expression]]:
    """The successes by arm, and the trials."""
    return [list(map(col, family.first(arms))) for family in pair]


def take_census(
    frame: Frame, arms: int, segment: Expression | None, further: Mapping[str, Expression] | None = None
) -> Census:
    further = {name: term.cast("double").sum() for name, term in (further or {}).items()}
    by = {} if segment is None else {SEGMENT: when(col(CODE) == 0, segment)}
    has_success, has_failure = outcomes(*count_columns(arms))
    squares = list(columns.squares.among(frame.columns).values())
    figures = {
        ROWS: col(ROWS).sum(),
        CASES: row_count(),
        "units": ((1 / col(CASES)).sum() + 0.5).floor() if CASES in frame.columns else row_count(),
        "with_success": has_success.count_true(),
        "with_failure": has_failure.count_true(),
        **{name: col(name).cast("double").sum() for name in [*columns.counts(arms), *squares]},
    }
    is_delayed = columns.given_trials(0) in frame.columns
    given = columns.GIVEN if is_delayed else columns.OWN
    repeats = col(CASES) if CASES in frame.columns else 1
    figures |= {name: (col(name) / repeats).sum() for name in columns.counts(arms, given) if is_delayed}
    grouped = frame.with_columns(by).aggregate([CODE, *by], figures | further)
    found = (grouped.first(2 * MAX_SEGMENTS) if by else grouped).collect().to_pandas()
    sound, labels = found[found[CODE] == 0], None
    if len(sound) > MAX_SEGMENTS:
        raise InputError(f"--by makes more than {MAX_SEGMENTS:,} segments, the limit. Choose coarser ones.")
    if by:
        labels = tuple(in_order(sound[SEGMENT]))
        sound = sound.set_index(SEGMENT).loc[list(labels)]
    successes, trials = (np.array(sound[family.first(arms)], float).T for family in columns.OWN)
    squared = np.array(sound[squares].sum(), float) if squares else None
    totals = Totals(sound["units"].to_numpy(), successes, trials, labels, squared)
    given_y, given_n = (np.array(sound[family.first(arms)], float).T for family in given)
    return Census(
        found.groupby(CODE)[ROWS].sum().to_dict(),
        totals,
        int(sound[CASES].sum()),
        Sampling.of(*(int(sound[name].sum()) for name in (CASES, "with_success", "with_failure"))),
        {name: float(found[name].sum()) for name in further},
        replace(totals, successes=given_y.round(4), trials=given_n.round()) if is_delayed else totals,
    )


def with_first_trials(rows: Frame, arms: int) -> Frame:
    """The rows with the trials that lie in the input's first period."""
    trials = count_columns(arms)[1]
    tried = rows.where((col(CODE) == 0) & (greatest(*trials) > 0))
    ((first,),) = tried.aggregate([], {"first": col(PERIOD).min()}).rows()
    in_first = [when(col(PERIOD) == first, n, 0) for n in trials]
    return rows.with_columns(dict(zip(columns.first_trials.first(arms), in_first, strict=True)))
