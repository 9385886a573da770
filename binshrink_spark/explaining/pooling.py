"""The cube for the driver. Where it would be too large, each dimension's minor levels are counted as one."""

from collections.abc import Sequence
from itertools import chain
from math import prod

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, coalesce, col, least, lit, row_count, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.explaining.cube import POOLED, Cube, Dimension
from binshrink_spark.explaining.sums import COUNTS, CellSums

MAX_CELLS = 60_000
MAX_COUNTS = 3_000_000  # cells times periods
MAX_LEVELS = 1000  # of a dimension whose other levels are pooled
SCREENING_DISPERSION = 0.01  # keeps the ordinary noise of large levels from crowding out the small ones


def collect_cube(sums: CellSums) -> tuple[Cube, list[str]]:
    """With its warnings. It takes a fixed number of passes over the held sums."""
    source, frame = sums.source, sums.source.frame
    keys = {name: source.header.plain(name) for name in sums.dimensions}
    after_as_one = frame.with_columns({"period": least(col("period"), sums.since)})
    levels = {name: after_as_one.aggregate([key, "period"], COUNTS).keep() for name, key in keys.items()}
    counts = {name: _count(levels[name].aggregate([key], {})) for name, key in keys.items()}
    constant = [name for name, count in counts.items() if count == 1]
    warnings = [
        f"Column {name!r} has one value throughout, so it is left out of the dimensions." for name in constant
    ]
    keys = {name: key for name, key in keys.items() if name not in constant}
    if not keys:
        raise InputError(
            f"No --dimension varies: {', '.join(map(repr, constant))} had one value throughout the periods "
            "that are compared. Name a column that tells rows apart, and check --where if given."
        )

    limit = min(MAX_CELLS, MAX_COUNTS // len(sums.by_period))
    room = _room(frame, list(keys.values()), [counts[name] for name in keys], limit)
    pools: dict[str, Expression] = {}
    for name, key in keys.items():
        is_pooled = lit(False)
        if counts[name] > room:
            kept = _major_levels(levels[name], key, sums, min(room - 1, MAX_LEVELS))
            is_pooled = coalesce(~col(key).is_in(kept), False)
            warnings.append(
                f"There are too many cells to search them all. Of the {counts[name]:,} values of {name!r}, "
                f"the {len(kept):,} that are largest or changed most were searched, and the others count as "
                "one. To search more, name fewer dimensions."
            )
        pools |= {f"pooled_{key}": is_pooled, key: when(~is_pooled, col(key))}
    pooled = frame.select("period", "y", "n", **pools).aggregate(["period", *pools], COUNTS)
    found = pooled.with_columns({key: source.text(name) for name, key in keys.items()}).collect()

    dimensions, codes = [], []
    for name, key in keys.items():
        is_pooled = found[f"pooled_{key}"].to_numpy()
        texts = found[key].to_pandas()[~is_pooled]
        codes.append(np.full(len(found), POOLED))
        codes[-1][~is_pooled], distinct = pd.factorize(texts, sort=True, use_na_sentinel=False)
        dimensions.append(
            Dimension(name, [None if pd.isna(text) else text for text in distinct], counts[name])
        )
    by_cell = found.select(["period", "y", "n"]).to_pandas()
    # Fractions that are summed in another order differ in their last digits.
    by_cell["y"] = np.minimum(by_cell.y.round(6), by_cell.n)
    return Cube.of(dimensions, np.column_stack(codes), by_cell, sums.since), warnings


def _count(frame: Frame) -> int:
    return frame.aggregate([], {"count": row_count()}).rows()[0][0]


def _room(frame: Frame, keys: list[str], counts: Sequence[int], limit: int) -> int:
    """How many levels, the pool included, any dimension may have if there are to be at most `limit` cells."""
    # Where dimensions are nested, few of their combinations occur.
    if prod(counts) <= limit or (max(counts) <= limit and _count(frame.aggregate(keys, {})) <= limit):
        return max(counts)
    return max(room for room in range(2, MAX_LEVELS + 2) if prod(min(room, each) for each in counts) <= limit)


def _major_levels(levels: Frame, key: str, sums: CellSums, count: int) -> list[int | str]:
    """In turn, the levels that surprise most after the change, those that did before it, and the largest.

    Without the second kind, the history would look calmer than an ordinary period. Null is never pooled.
    """
    periods = sums.by_period.groupby(np.minimum(sums.by_period.index, sums.since)).sum()
    overall = pa.table(
        {"period": periods.index.to_numpy(), "overall": ((periods.y + 0.5) / (periods.n + 1)).to_numpy()}
    )
    named = levels.where(~col(key).is_null())
    totals = named.aggregate([key], {f"all_{name}": figure for name, figure in COUNTS.items()})
    surprise, is_after = (
        _surprise((periods.y.sum() + 0.5) / (periods.n.sum() + 1)),
        col("period") == sums.since,
    )
    merits = {
        "now": when(is_after, surprise, 0).max(),
        "past": when(is_after, 0, surprise).max(),
        "size": COUNTS["n"],
    }
    rated = named.join(totals, [key]).join(levels.beside(overall), ["period"], small=True)
    rated = rated.aggregate([key], merits).keep()
    rankings = [rated.first(count, [-col(merit), col(key)]).select(key).rows() for merit in merits]
    return [level for (level,) in dict.fromkeys(chain(*zip(*rankings, strict=True)))][:count]


def _surprise(usual: float) -> Expression:
    """A level's squared z-score in a period, given its other periods and the `overall` rate of that one.

    It is on the square-root scale, on which small counts are nearly normal.
    """
    y, n, prior_trials = col("y"), col("n"), 1 / (usual * (1 - usual))
    other_trials = col("all_n") - n + prior_trials
    own = (col("all_y") - y + usual * prior_trials) / other_trials
    hits, misses = own * col("overall") / usual, (1 - own) * (1 - col("overall")) / (1 - usual)
    rate = hits / (hits + misses)
    distance = (y**0.5 - (n * rate) ** 0.5) ** 2 + (abs(n - y) ** 0.5 - (n * (1 - rate)) ** 0.5) ** 2
    return 4 * distance / (1 + n / other_trials + SCREENING_DISPERSION * n * rate * (1 - rate))
