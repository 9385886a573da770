"""Texts that differ only in their digits share a template, which needs to be studied only once."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array

Texts: TypeAlias = Iterable[str | None] | pa.Array | pa.ChunkedArray

_ZERO = np.uint8(ord("0"))


def as_texts(texts: Texts) -> pa.Array:
    """One Arrow array of strings, in which null is the empty text."""
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    array = texts.cast(pa.string()) if isinstance(texts, pa.Array) else pa.array(list(texts), pa.string())
    return array.fill_null("")


def templates_of(texts: pa.Array, keep_zeros: bool = False) -> tuple[list[str], Array]:
    """The distinct templates, and the place of each text's among them.

    Every digit becomes 0. With `keep_zeros` it becomes 1, unless it is a 0 in front of a number.
    """
    _, bounds, content = texts.buffers()
    starts = np.frombuffer(bounds or b"", np.int32, len(texts), 4 * texts.offset)
    letters = np.frombuffer(content or b"", np.uint8)
    is_digit = letters - _ZERO < 10
    masked = np.where(is_digit, _ZERO, letters)
    if keep_zeros:
        is_first = np.r_[True, ~is_digit]
        is_first[starts] = True
        masked += is_digit & ~(is_first[:-1] & (letters == _ZERO))
    buffers = [None, bounds, pa.py_buffer(masked)]
    encoded = pa.Array.from_buffers(pa.string(), len(texts), buffers, 0, texts.offset).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
