"""Spark's `xxhash64` for whole arrays, so that both engines draw the same folds, buckets and samples.

The function is Yann Collet's XXH64. Spark hashes the little-endian bytes of each value of a row in turn, with
the previous value's hash as the seed. It starts from 42 and skips nulls.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from xxhash import xxh64_intdigest

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels

Column: TypeAlias = Labels | pa.Array | pa.ChunkedArray | Array | np.generic
SPARK_SEED = 42
P1, P2, P3, P4, P5 = np.array(
    [0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5],
    np.uint64,
)


def xxhash64(*columns: Column) -> Array:
    """One int64 per row. An Arrow array of texts may be dictionary-encoded.

    The type matters, as it does in Spark: an int32 and an int64 of equal value have different hashes. In a
    numpy array of floats, NaN stands for null.
    """
    hashes = np.full(1, SPARK_SEED, np.uint64)
    for column in columns:
        hashes = _hash_column(column, hashes)
    return hashes.view(np.int64)


def _hash_column(column: Column, seeds: Array) -> Array:
    if isinstance(column, Labels):
        return _hash_texts(pa.array(column.levels, pa.large_string()), column.codes, seeds)
    if isinstance(column, np.ndarray | np.generic):
        values = np.atleast_1d(column)
        hashes = _hash_numbers(values, seeds)
        return np.where(np.isnan(values), seeds, hashes) if values.dtype.kind == "f" else hashes
    cells = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if cells.type in (pa.string(), pa.large_string(), pa.binary()):
        cells = cells.dictionary_encode()
    if pa.types.is_dictionary(cells.type):
        texts = pa.concat_arrays([cells.dictionary, pa.nulls(1, cells.dictionary.type)])
        return _hash_texts(texts, cells.indices.cast(pa.int64()).fill_null(len(texts) - 1).to_numpy(), seeds)
    if pa.types.is_temporal(cells.type):
        cells = cells.view(pa.int32() if cells.type == pa.date32() else pa.int64())
    values = cells.fill_null(pa.scalar(0).cast(cells.type)).to_numpy(zero_copy_only=False)
    hashes = _hash_numbers(values, seeds)
    return (
        np.where(cells.is_null().to_numpy(zero_copy_only=False), seeds, hashes)
        if cells.null_count
        else hashes
    )


def _hash_texts(texts: pa.Array, codes: Array, seeds: Array) -> Array:
    """The hashes of `texts[codes]`. Each distinct pair of a seed and a text is hashed once."""
    seed_codes, distinct_seeds = pd.factorize(seeds)
    rows, pairs = codes, np.arange(len(texts))
    if len(seeds) != 1 or len(texts) > len(codes) + 1:
        rows, pairs = pd.factorize(seed_codes * len(texts) + codes)
    cells = texts.cast(pa.large_binary()).to_numpy(zero_copy_only=False)[pairs % len(texts)]
    hashes = (
        seed if cell is None else xxh64_intdigest(cell, seed)
        for cell, seed in zip(cells, distinct_seeds[pairs // len(texts)].tolist(), strict=True)
    )
    return np.fromiter(hashes, np.uint64, len(pairs))[rows]


def _hash_numbers(values: Array, seeds: Array) -> Array:
    """XXH64 of four or eight bytes, 7 times as fast on a million numbers as calling `xxhash` on each.

    That matters to `validate`, which hashes several numbers for each row in every repeat.
    """
    if values.dtype.kind == "f":
        values = (values + 0).view(f"i{values.itemsize}")  # adding zero turns -0.0 into 0.0
    if values.itemsize == 8:
        words = _rotated(values.view(np.uint64) * P2, 31)
        hashes = _rotated((seeds + P5 + np.uint64(8)) ^ words * P1, 27) * P1 + P4
    else:
        words = values.astype(np.int32).view(np.uint32).astype(np.uint64)
        hashes = _rotated((seeds + P5 + np.uint64(4)) ^ words * P1, 23) * P2 + P3
    hashes = (hashes ^ hashes >> np.uint64(33)) * P2
    hashes = (hashes ^ hashes >> np.uint64(29)) * P3
    return hashes ^ hashes >> np.uint64(32)


def _rotated(words: Array, bits: int) -> Array:
    return words << np.uint64(bits) | words >> np.uint64(64 - bits)
