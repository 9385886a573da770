"""Levels, and the counts that each row may see, in arrays. `spark.py` does the same in DataFrames."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import sum_by
from binshrink_spark.encoding.prior import BIN_MEANS, BINS, NUMPY, Encoding, Outcomes, Term, parts

NONE = -1  # the code of a missing or unseen level, which indexes a last row of zero counts


def labels_of(column: pd.Series) -> Labels:
    """Levels as text, so that 7, 7.0 and "7" are one: a missing value turns pandas' integers into floats."""
    try:
        codes, values = pd.factorize(column.to_numpy() if column.dtype == object else column)
    except TypeError as error:
        raise TypeError(f"Each level in the argument must be a string or a number: {error}") from error
    merged, texts = pd.factorize(np.array([_text(value) for value in values.tolist()], dtype=object))
    return Labels(np.append(merged, NONE)[codes], [*texts, None])


def _text(value: object) -> str:
    return str(int(value) if isinstance(value, float | np.floating) and value.is_integer() else value)


def random_folds(keys: Labels | Array, folds: int, seed: int) -> Array:
    return xxhash64(np.int64(seed), keys) % folds


@dataclass(frozen=True)
class LevelCounts:
    """A term's levels, and their successes and failures. A combination's levels are its parts' codes."""

    levels: pd.Index
    counts: Array

    def of(self, codes: Array) -> Outcomes:
        return Outcomes(*self.counts[codes].T)


def count_levels(
    terms: list[Term], columns: Mapping[str, Labels], outcomes: Outcomes
) -> tuple[dict[Term, LevelCounts], dict[Term, Array]]:
    """Each term's table, and the rows' codes in it."""
    tables: dict[Term, LevelCounts] = {}
    codes: dict[Term, Array] = {}
    for term in terms:
        if parts(term):
            rows = pd.MultiIndex.from_arrays([codes[part] for part in parts(term)])
            levels = rows[np.all([codes[part] != NONE for part in parts(term)], axis=0)].unique()
            codes[term] = levels.get_indexer(rows)
        else:
            levels, codes[term] = pd.Index(columns[term[0]].levels[:-1], dtype=object), columns[term[0]].codes
        counts = sum_by(codes[term] + 1, outcomes, len(levels) + 1)[1:]
        tables[term] = LevelCounts(levels, np.vstack([counts, [0.0, 0.0]]))
    return tables, codes


def look_up(tables: Mapping[Term, LevelCounts], columns: Mapping[str, Labels]) -> dict[Term, Outcomes]:
    codes: dict[Term, Array] = {}
    for term, table in tables.items():
        if parts(term):
            rows = pd.MultiIndex.from_arrays([codes[part] for part in parts(term)])
            codes[term] = table.levels.get_indexer(rows)
        else:
            labels = columns[term[0]]
            codes[term] = table.levels.get_indexer(pd.Index(labels.levels, dtype=object))[labels.codes]
    return {term: table.of(codes[term]) for term, table in tables.items()}


def learn_priors(encoding: Encoding, tables: Mapping[Term, LevelCounts]) -> None:
    for term, table in tables.items():
        tried = np.flatnonzero(table.counts.sum(axis=1))
        levels = {term: table.of(tried)}
        for place, part in enumerate(parts(term)):
            levels[part] = tables[part].of(table.levels.get_level_values(place).to_numpy(int)[tried])
        bins = pd.DataFrame(encoding.binned(term, levels, NUMPY)).groupby(BINS)
        encoding.learn(term, bins[BIN_MEANS].mean().assign(levels=bins.size()))


def in_other_folds(table: LevelCounts, codes: Array, folds: Array, outcomes: Outcomes) -> Outcomes:
    cells = pd.factorize(codes * (folds.max() + 1) + folds)[0]
    own = sum_by(cells, outcomes, 0)[cells] * (codes != NONE)[:, None]
    return Outcomes(*(table.counts[codes] - own).T)


def at_earlier_times(codes: Array, ranks: Array, outcomes: Outcomes) -> Outcomes:
    """`ranks` numbers the distinct times in order. Rows of the same time do not see each other."""
    times = ranks.max() + 1
    keys, cells = np.unique(codes * times + ranks, return_inverse=True)
    level = keys // times
    running = pd.DataFrame(sum_by(cells, outcomes, 0)).groupby(level).cumsum()
    earlier = running.groupby(level).shift(fill_value=0.0).to_numpy()
    return Outcomes(*(earlier[cells] * (codes != NONE)[:, None]).T)
