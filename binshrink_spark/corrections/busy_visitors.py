"""Ids that have too many trials for one person: bots, and placeholders for unknown visitors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.expressions import Expression, col, hash_of, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.visitors import FREQUENT

PLACEHOLDER_SHARE = 0.01  # an id is named if it has this share of all trials,
PLACEHOLDER_RATIO = 20  # and this many times the trials of the busiest real visitors
BOT_ODDS_RATIO = 5  # such an id is a bot if its odds of a success differ from the others' by this factor
PRIOR_OUTCOMES = 2
BUSIEST_VISITORS = 20
VISITOR_BUCKETS = 4096


class BusyVisitor(NamedTuple):
    name: str
    share: float  # of all trials
    is_placeholder: bool  # or else a bot


def find_dominant_visitors(
    rows: Frame, visitor: Expression, successes: Expression, trials: Expression
) -> list[BusyVisitor]:
    """Summing by buckets of visitors needs no large shuffle, and mostly shows that none is notable."""
    rows, visitor = rows.select(visitor=visitor, y=successes, n=trials), col("visitor")
    sums = {name: col(name).sum() for name in "yn"}
    buckets = rows.with_columns({"bucket": when(~visitor.is_null(), hash_of(visitor) % VISITOR_BUCKETS)})
    by_bucket = buckets.aggregate(["bucket"], sums).rows()
    totals = [sum(row[place] for row in by_bucket) for place in (1, 2)]
    if not any(n >= PLACEHOLDER_SHARE * totals[1] for key, _, n in by_bucket if key is not None):
        return []
    by_visitor = rows.where(~visitor.is_null()).aggregate(["visitor"], sums).where(col("n") > 0)
    named = by_visitor.select(visitor=visitor.cast("string"), y=col("y"), n=col("n"))
    return dominant_visitors(named.first(BUSIEST_VISITORS, [-col("n"), visitor]).rows(), totals)


def without_placeholders(visitor: Expression, dominant: Sequence[BusyVisitor]) -> Expression:
    """The visitor, or null for an id that stands for unknown ones."""
    return when(
        ~visitor.cast("string").is_in([found.name for found in dominant if found.is_placeholder]), visitor
    )


def dominant_visitors(
    busiest: Sequence[tuple[str, float, float]], totals: Sequence[float]
) -> list[BusyVisitor]:
    """The ids with too many trials for one person. `busiest` has ids, successes and trials, in order.

    A share is implausible only beside the others': among ten visitors, a tenth is ordinary. An id that stands
    for many unknown people succeeds about as often as other people, and a bot does not.
    """
    counts = [trials for _, _, trials in busiest]
    # Several such ids may lead the list, so an id is compared with the middle of those behind it.
    dominant = [
        (name, y, n)
        for place, (name, y, n) in enumerate(busiest[:-1])
        if n
        >= max(PLACEHOLDER_SHARE * totals[1], FREQUENT, PLACEHOLDER_RATIO * np.median(counts[place + 1 :]))
    ]
    successes, trials = np.array(totals) - sum(np.array(found[1:]) for found in dominant)
    rate = (successes + 0.5) / (trials + 1)

    def is_like_people(y: float, n: float) -> bool:
        # A few outcomes at the others' rate keep a short run without any from looking like a bot's.
        added = PRIOR_OUTCOMES / min(rate, 1 - rate)
        odds = (y + added * rate) / (max(n - y, 0) + added * (1 - rate))
        return bool(1 / BOT_ODDS_RATIO < odds * (1 - rate) / rate < BOT_ODDS_RATIO)

    return [BusyVisitor(name, n / totals[1], is_like_people(y, n)) for name, y, n in dominant]


def placeholder_warnings(dominant: Sequence[BusyVisitor], column: str) -> list[str]:
    endings = {
        True: "That is treated as null, an unknown visitor, so each such trial counts by itself.",
        False: "Its rate is far from other visitors', so it is taken for a bot and counts as one visitor. If "
        "it stands for an unknown visitor, replace it with null or an empty cell.",
    }
    named = {
        kind: ", ".join(f"{name!r} ({share:.0%})" for name, share, its in dominant if its == kind)
        for kind in endings
    }
    return [
        f"In column {column!r} (--cluster), too many of the trials belong to {named[kind]} for one "
        f"visitor. {end}"
        for kind, end in endings.items()
        if named[kind]
    ]
