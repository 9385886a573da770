"""The best of several rivals, among the rows of a `Frame`."""

from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, coalesce, col, hash_of
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions import ties
from binshrink_spark.decisions.best import (
    CLEAR,
    LEADER,
    OF_GROUP,
    Winners,
    compared_in_groups,
    published,
    with_ties,
)
from binshrink_spark.engine.batches import labels, numbers

GROUP = "rivals"


def with_best(
    frame: Frame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
    group: Expression,
    tie_weights: Array | None = None,
    counted: Expression | None = None,
) -> tuple[Frame, Winners, Array]:
    """As `Frame.with_computed`, but with `best.OUTPUTS` in place of `best.INPUTS`.

    The `tie_weights` are fitted unless they are given. The `Winners` are among the `counted` rows, or all.
    """

    def compared(batch: pa.Table) -> dict[str, Array]:
        found = compute(batch)
        return {**found, **compared_in_groups(found, labels(batch[GROUP]))}

    scored = frame.with_columns({GROUP: group}).with_computed(
        sent, compared, [*published(names), *OF_GROUP], GROUP
    )
    whole, leader = scored.with_columns({GROUP: hash_of(col(GROUP))}).keep(), col(LEADER)
    if tie_weights is None:
        firsts = whole.where(leader > 0).select(GROUP, *ties.STATISTICS)
        fitted = firsts.first(ties.FITTED_GROUPS, [col(GROUP)]).collect()
        tie_weights = ties.fit_weights({name: numbers(fitted[name]) for name in ties.STATISTICS})
    whole = whole.with_columns(with_ties({name: col(name) for name in whole.columns}, tie_weights))
    figures = {
        "groups": (leader > 0).count_true(),
        "clear": (leader >= CLEAR).count_true(),
        "expected_right": coalesce(leader.sum(), 0.0),
        "units_without_rivals": leader.is_null().count_true(),
    }
    [found] = (whole if counted is None else whole.where(counted)).aggregate([], figures).rows()
    return whole.drop(GROUP, *OF_GROUP), Winners(*found), tie_weights
