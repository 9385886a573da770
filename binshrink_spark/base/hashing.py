"""Spark's `xxhash64` for whole arrays, so that both engines draw the same folds, buckets and samples.

The function is Yann Collet's XXH64. Spark hashes the little-endian bytes of each value of a row in turn, with
the previous value's hash as the seed. It starts from 42 and skips nulls.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels

SPARK_SEED = 42
P1, P2, P3, P4, P5 = np.array(
    [0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5],
    np.uint64,
)
STRIPE = 32  # bytes that one turn of the main loop consumes


def xxhash64(*columns: Any) -> Array:
    """One int64 per row. A column is `Labels`, an Arrow or numpy array, or a numpy scalar.

    The type matters, as it does in Spark: an int32 and an int64 of equal value have different hashes. In a
    numpy array of floats, NaN stands for null.
    """
    hashes = np.full(1, SPARK_SEED, np.uint64)
    for column in columns:
        hashes = _hash_column(column, hashes)
    return hashes.view(np.int64)


def _hash_column(column: Any, seeds: Array) -> Array:
    if isinstance(column, Labels):
        return _hash_texts(pa.array(column.levels, pa.large_string()), column.codes, seeds)
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        values = np.atleast_1d(column)
        hashes = _hash_numbers(values, seeds)
        return np.where(np.isnan(values), seeds, hashes) if values.dtype.kind == "f" else hashes
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if column.type in (pa.string(), pa.large_string(), pa.binary()):
        return _hash_texts(column, np.arange(len(column)), seeds)
    if pa.types.is_temporal(column.type):
        column = column.view(pa.int32() if column.type == pa.date32() else pa.int64())
    values = column.fill_null(pa.scalar(0).cast(column.type)).to_numpy(zero_copy_only=False)
    return np.where(column.is_null().to_numpy(zero_copy_only=False), seeds, _hash_numbers(values, seeds))


def _hash_numbers(values: Array, seeds: Array) -> Array:
    if values.dtype.kind == "f":
        values = (values + 0).view(f"i{values.itemsize}")  # adding zero turns -0.0 into 0.0
    if values.itemsize == 8:
        return _avalanche(_add_8_bytes(seeds + P5 + np.uint64(8), values.view(np.uint64)))
    words = values.astype(np.int32).view(np.uint32).astype(np.uint64)
    return _avalanche(_add_4_bytes(seeds + P5 + np.uint64(4), words))


def _hash_texts(texts: pa.Array, rows: Array, seeds: Array) -> Array:
    """The hashes of `texts[rows]`. Each step works on all the texts that still have enough bytes for it."""
    if not len(rows):
        return np.zeros(0, np.uint64)
    texts = texts.cast(pa.large_binary())
    _, offset_buffer, data_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[texts.offset :]
    data = np.concatenate([np.frombuffer(data_buffer or b"", np.uint8), np.zeros(8, np.uint8)])
    # The eight bytes that start at each position, as one number.
    words: Array = np.ndarray(len(data) - 7, "<u8", data, strides=1)
    at, end = offsets[rows], offsets[rows + 1]
    seeds = np.broadcast_to(seeds, len(rows))

    hashes, sizes = seeds + P5, (end - at).astype(np.uint64)
    long = np.flatnonzero(sizes >= STRIPE)
    hashes[long] = _hash_stripes(words, at[long], end[long], seeds[long])
    at[long] = end[long] - (end[long] - at[long]) % STRIPE
    hashes += sizes
    for size, add in ((8, _add_8_bytes), (4, _add_4_bytes), (1, _add_byte)):
        while len(active := np.flatnonzero(end - at >= size)):
            hashes[active] = add(hashes[active], words[at[active]] & np.uint64(256**size - 1))
            at[active] += size
    return np.where(texts.is_null().to_numpy(zero_copy_only=False)[rows], seeds, _avalanche(hashes))


def _hash_stripes(words: Array, at: Array, end: Array, seeds: Array) -> Array:
    lanes = [seeds + P1 + P2, seeds + P2, seeds.copy(), seeds - P1]
    active = np.arange(len(at))
    while len(active := active[end[active] - at[active] >= STRIPE]):
        for place, lane in enumerate(lanes):
            lane[active] = _rotated(lane[active] + words[at[active] + 8 * place] * P2, 31) * P1
        at[active] += STRIPE
    hashes = np.sum([*map(_rotated, lanes, (1, 7, 12, 18))], axis=0)
    for lane in lanes:
        hashes = (hashes ^ _rotated(lane * P2, 31) * P1) * P1 + P4
    return hashes


def _add_8_bytes(hashes: Array, words: Array) -> Array:
    return _rotated(hashes ^ _rotated(words * P2, 31) * P1, 27) * P1 + P4


def _add_4_bytes(hashes: Array, words: Array) -> Array:
    return _rotated(hashes ^ words * P1, 23) * P2 + P3


def _add_byte(hashes: Array, words: Array) -> Array:
    return _rotated(hashes ^ words * P5, 11) * P1


def _avalanche(hashes: Array) -> Array:
    hashes = (hashes ^ hashes >> np.uint64(33)) * P2
    hashes = (hashes ^ hashes >> np.uint64(29)) * P3
    return hashes ^ hashes >> np.uint64(32)


def _rotated(words: Array, bits: int) -> Array:
    return words << np.uint64(bits) | words >> np.uint64(64 - bits)
