"""Exports that overlap, so that the same rows would be counted twice.

Small counts agree by chance, as where daily exports have no column for the day. So each row is matched with
the row of the same labels in the file before, and two files are judged by all the rows that they match in.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.names import Header
from binshrink_spark.io.arrow import encoded
from binshrink_spark.io.exports.totals import amounts
from binshrink_spark.io.options import ReadOptions

# The odds against chance at which an overlap is likely, and at which it is taken as certain.
LIKELY, CERTAIN = 20, 1000
EXCESS = 3  # how many times as many rows an overlap must repeat as the files do within themselves
REVISED = 0.1  # the share of its rows that a later export is expected to revise


def repeated_rows(
    table: pa.Table, header: Header, rows_by_file: Mapping[str, int], options: ReadOptions, notes: list[str]
) -> Array:
    """Whether each row repeats one of an earlier file."""
    is_repeat = np.zeros(len(table), bool)
    files, counts = list(rows_by_file), header.places(options.summed_columns)
    flat = [place for place, kind in enumerate(table.schema.types) if not pa.types.is_nested(kind)]
    if len(files) < 2 or options.keep_total or not set() < {*counts} < {*flat}:
        return is_repeat
    file = np.repeat(np.arange(len(files)), list(rows_by_file.values()))
    numbers = {place: amounts(table[place]) for place in counts}
    labels = {place: _hashed(encoded(table[place])[0], place) for place in flat if place not in counts}
    rows = pd.DataFrame({"file": file, "counts": _sum({i: _hashed(numbers[i], i) for i in counts})})
    rows["row"] = _hashed(rows["counts"].to_numpy() + _sum(labels), 0)
    if rows.drop_duplicates(["row", "file"])["row"].is_unique:
        return is_repeat
    rows["label"] = _identifying(labels, file, header.places(options.identifying_columns))
    rows["has_success"] = np.min(list(numbers.values()), axis=0) > 0
    # Two draws of a count near n agree less often than once in √n times, unless the count is fixed.
    rows["size"] = sum(np.log(np.maximum(own, 1)) / 2 for own in numbers.values() if np.ptp(own))

    matched = _matched(rows)
    pairs = matched.groupby(["earlier", "file"], as_index=False).agg(
        evidence=("evidence", "sum"),
        votes=("votes", "sum"),
        twins=("is_same", "sum"),
        copy=("is_copy", "max"),
    )
    pairs["evidence"] -= np.log(len(pairs))
    # Rows of a log may be identical anyway. Two files then share about as many as repeat within them.
    within = np.bincount(file, rows.duplicated(["row", "file"]))
    is_excess = pairs["twins"] > EXCESS * (within[pairs["earlier"]] + within[pairs["file"]])
    pairs["is_certain"] = (pairs["evidence"] > np.log(CERTAIN)) & (is_excess | pairs["copy"])
    pairs = pairs[(pairs["evidence"] > np.log(LIKELY)) & (pairs["votes"] >= 0)]
    matched = matched.merge(pairs[["earlier", "file", "is_certain"]])
    is_certain = matched["is_certain"]

    def both(cells: pd.DataFrame) -> str:
        return f"{files[cells['earlier'].iloc[0]]} and {files[cells['file'].iloc[0]]}"

    if len(revised := matched[is_certain & ~matched["is_same"]]):
        raise InputError(
            f"The exports {both(revised)} overlap: they share identical rows, but differ in "
            f"{counted(len(revised), 'other')}, as when figures were revised. Delete the overlap from the "
            "older file, or export the whole period at once. To add up all the rows, add --keep-total."
        )
    if len(doubtful := matched[~is_certain & matched["is_same"]]):
        notes.append(
            f"{both(doubtful)} have identical rows, which were kept since they may agree by chance. If the "
            "exports overlap, give each row in one file only."
        )
    if len(repeats := matched[is_certain]):
        cells = ["label", "file"]
        is_repeat = pd.MultiIndex.from_frame(rows[cells]).isin(pd.MultiIndex.from_frame(repeats[cells]))
        notes.append(
            f"{counted(is_repeat.sum(), 'row is', 'rows are')} identical in two files of the input, such as "
            f"{both(repeats)}, and counted only once. To count every row, add --keep-total."
        )
    return is_repeat


def _identifying(labels: dict[int, Array], file: Array, named: list[int]) -> Array:
    """A hash of the columns that tell rows or files apart. Others, such as a cost, may have been revised."""

    def distinct(hashes: Array) -> int:
        return len(pd.unique(hashes + file.astype(np.uint64)))

    label = _sum(labels)
    rows, files = distinct(label), len(np.unique(file))
    for place in sorted(labels.keys() - named, key=lambda place: -distinct(labels[place])):
        if distinct(labels[place]) > files and distinct(label - labels[place]) == rows:
            label = label - labels[place]
    return label


def _matched(rows: pd.DataFrame) -> pd.DataFrame:
    """For each label of a file that an earlier file has too: the log odds that its rows were copied."""
    # A sum of hashes stands for several rows in any order.
    cells = rows.groupby(["label", "file"], as_index=False).agg(
        {"row": "sum", "counts": "sum", "has_success": "max", "size": "max"}
    )
    # A whole copy is compared with its original, whatever lies between them.
    content = cells.groupby("file")["row"].transform("sum")
    cells["order"] = cells["file"].groupby(content).transform("min")
    cells["frequency"] = cells.groupby("counts")["file"].transform("size") / len(cells)
    cells = cells.sort_values(["label", "order", "file"], ignore_index=True)
    follows = np.flatnonzero(np.diff(cells["label"].to_numpy()) == 0)
    earlier, later = cells.iloc[follows], cells.iloc[follows + 1]
    is_same = earlier["row"].to_numpy() == later["row"].to_numpy()
    has_success = earlier["has_success"].to_numpy() | later["has_success"].to_numpy()
    return later[["label", "file"]].assign(
        earlier=earlier["file"].to_numpy(),
        is_same=is_same,
        is_copy=earlier["order"].to_numpy() == later["order"].to_numpy(),
        evidence=np.where(is_same, np.maximum(-np.log(later["frequency"]), later["size"]), np.log(REVISED)),
        votes=np.where(is_same, 1, -1) * has_success,
    )


def _hashed(numbers: Array, salt: int) -> Array:
    return np.asarray(pd.util.hash_array(pd.util.hash_array(numbers) + np.uint64(salt + 1)))


def _sum(hashes: Mapping[int, Array]) -> Array:
    return np.asarray(np.sum(list(hashes.values()), axis=0))
