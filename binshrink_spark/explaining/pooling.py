"""The cube for the driver. Where it would be too large, each dimension's minor levels are counted as one."""

from collections.abc import Sequence
from itertools import chain, zip_longest
from math import prod
from typing import TypeVar

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, coalesce, col, lit, row_count, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.explaining.cube import POOLED, Cube, Dimension
from binshrink_spark.explaining.sums import COUNTS, ChangeSums

MAX_CELLS = 60_000
MAX_COUNTS = 3_000_000  # cells times periods
MAX_LEVELS = 1000  # of a dimension whose other levels are pooled
SCREENED_LEVELS = 5000  # whose history the driver sees
SCREENING_DISPERSION = 0.01  # keeps the ordinary noise of large levels from crowding out the small ones

Values = TypeVar("Values", Expression, pd.Series)


def collect_cube(sums: ChangeSums) -> tuple[Cube, list[str]]:
    """With its warnings. It takes a fixed number of passes over the held sums."""
    source, frame = sums.source, sums.source.frame
    keys = {name: source.header.plain(name) for name in sums.dimensions}
    by_period = _narrower_sums(frame, list(keys.values()))
    after = {f"{name}_after": when(col("period") >= sums.since, col(name), 0).sum() for name in COUNTS}
    totals = {key: by_period[key].aggregate([key], COUNTS | after).keep() for key in keys.values()}
    counts = {name: _count(totals[key]) for name, key in keys.items()}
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
            kept = _major_levels(totals[key], by_period[key], key, sums)[: min(room - 1, MAX_LEVELS)]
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


def _narrower_sums(frame: Frame, keys: list[str]) -> dict[str, Frame]:
    """For each key, sums that still have it and the period. Keys with few values share one pass."""
    sample = frame.select(*keys).first(10 * MAX_LEVELS).collect()
    seen = {key: len(sample[key].unique()) for key in keys}
    groups: list[list[str]] = []
    for key in sorted((key for key in keys if seen[key] <= MAX_LEVELS), key=seen.__getitem__):
        if not groups or prod(seen[each] for each in [*groups[-1], key]) > MAX_LEVELS:
            groups.append([])
        groups[-1].append(key)
    narrower = dict.fromkeys(keys, frame)
    for group in groups:
        narrower |= dict.fromkeys(group, frame.aggregate([*group, "period"], COUNTS).keep())
    return narrower


def _room(frame: Frame, keys: list[str], counts: Sequence[int], limit: int) -> int:
    """How many levels, the pool included, any dimension may have if there are to be at most `limit` cells."""
    # Where dimensions are nested, few of their combinations occur.
    if prod(counts) <= limit or (max(counts) <= limit and _count(frame.aggregate(keys, {})) <= limit):
        return max(counts)
    return max(room for room in range(2, MAX_LEVELS + 2) if prod(min(room, each) for each in counts) <= limit)


def _major_levels(totals: Frame, by_period: Frame, key: str, sums: ChangeSums) -> list[int | str]:
    """In turn, the levels that surprise most after the change, those that did before it, and the largest.

    Without the second kind, the history would look calmer than an ordinary period. Null is never pooled.
    """
    history, after = (sums.by_period.loc[: sums.since - 1], sums.by_period.loc[sums.since :])
    usual, overall = (float((part.y.sum() + 0.5) / (part.n.sum() + 1)) for part in (history, after))
    named, y, n = totals.where(~col(key).is_null()), col("y_after"), col("n_after")
    rated = named.with_columns({"rate": _expected_rate(col("y") - y, col("n") - n, usual, overall)})
    now, largest = (
        rated.first(MAX_LEVELS, [-merit, col(key)]).select(key).collect()[key].to_pylist()
        for merit in (_surprise(y, n, col("rate"), col("n") - n, usual), col("n"))
    )

    # Noise beyond the binomial shows only where there are successes.
    busiest = named.first(SCREENED_LEVELS, [-col("y"), col(key)]).select(key)
    past = by_period.where(col("period") < sums.since).join(busiest, [key], small=True)
    rows = past.aggregate([key, "period"], COUNTS).collect().to_pandas()
    others = rows.groupby(key)[["y", "n"]].transform("sum") - rows[["y", "n"]]
    rate = _expected_rate(others.y, others.n, usual, rows.period.map((history.y + 0.5) / (history.n + 1)))
    peaks = _surprise(rows.y, rows.n, rate, others.n, usual).groupby(rows[key]).max().round(6)
    earlier = peaks.sort_values(ascending=False, kind="stable").index.tolist()
    in_turn = chain(*zip_longest(now, earlier, largest))
    return [level for level in dict.fromkeys(in_turn) if level is not None]


def _expected_rate(other_y: Values, other_n: Values, usual: float, overall: Values | float) -> Values:
    """A level's rate in its other periods, shrunk toward the `usual` one and moved with the `overall`."""
    hits, misses = other_y + 1 / (1 - usual), other_n - other_y + 1 / usual
    return 1 / (1 + misses / hits * (usual / (1 - usual)) * ((1 - overall) / overall))


def _surprise(y: Values, n: Values, rate: Values, other_n: Values, usual: float) -> Values:
    """A squared z-score on the square-root scale, on which small counts are nearly normal."""
    distance = (y**0.5 - (n * rate) ** 0.5) ** 2 + (abs(n - y) ** 0.5 - (n * (1 - rate)) ** 0.5) ** 2
    uncertainty = n / (other_n + 1 / (usual * (1 - usual)))
    return 4 * distance / (1 + uncertainty + SCREENING_DISPERSION * n * rate * (1 - rate))
