"""Exports that overlap, so that the same rows are counted twice."""

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import counted
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.io.columns.arrow_values import as_text
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.exports.totals import amounts


def overlap_warnings(source: MemorySource) -> list[str]:
    """Small counts agree by chance, as where daily exports have no column for the day.

    So rows are matched across files by their other columns, and the files are taken to overlap only if most
    of the matched rows that have a success also have the same counts.
    """
    header, summed = source.header, source.spelling.options.summed_columns
    counts = list(dict.fromkeys(found for name in summed for found in header.candidates(name)))
    labels = [name for name in source.names if name not in counts]
    files, sizes = list(source.rows_by_file), list(source.rows_by_file.values())
    if len(files) < 2 or not counts or not labels:
        return []
    file, (label, first_rows) = np.repeat(np.arange(len(files)), sizes), source.groups(labels)
    shared = np.flatnonzero(np.isin(label, label[file != file[first_rows][label]]))
    if not len(shared):
        return []
    rows = pd.DataFrame(
        {
            "label": label[shared],
            "file": file[shared],
            "rows": 1,
            # A sum of hashes stands for all the counts of a label in a file, in any order.
            "counts": xxhash64(*(source.text(name)[shared] for name in counts)),
            "successes": amounts(as_text(source.column(counts[0]).take(shared), "UTC")),
        }
    )
    cells = rows.groupby(["label", "file"], as_index=False).sum()
    is_twin, is_repeat = (cells.duplicated(["label", "counts"], keep=keep) for keep in (False, "first"))
    is_telling = cells.successes > 0
    if 2 * (is_twin & is_telling).sum() <= is_telling.sum():
        return []
    example = cells[is_repeat & is_telling].iloc[:1].merge(cells, on=["label", "counts"]).file_y
    return [
        f"{counted(cells.rows[is_repeat].sum(), 'row is', 'rows are')} identical in two files of the input, "
        f"such as {files[example[0]]} and {files[example[1]]}, and counted twice. If the exports overlap, "
        "give each row in one file only."
    ]
