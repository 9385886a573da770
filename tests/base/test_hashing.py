import struct

import numpy as np
import pyarrow as pa
import pytest
from xxhash import xxh64_intdigest

from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.base.labels import Labels

TEXTS = ["a", None, "", "é" * 40, "a", "a", None]


def one_by_one(*columns):
    hashes = []
    for row in zip(*columns, strict=True):
        seed = 42
        for cell in row:
            seed = seed if cell is None else xxh64_intdigest(cell, seed)
        hashes.append(seed)
    return np.array(hashes, np.uint64).view(np.int64).tolist()


def test_the_example_in_sparks_manual():
    assert xxhash64(pa.array(["Spark"]), np.int32(123), np.int32(2)).tolist() == [5602566077635097486]


@pytest.mark.parametrize("code", "iqfd")
def test_numbers_are_hashed_as_their_bytes(code):
    numbers = np.random.default_rng(0).normal(0, 1e8, 50).astype(code)
    packed = [struct.pack(f"<{code}", number) for number in numbers]
    assert xxhash64(numbers, pa.array(numbers[::-1])).tolist() == one_by_one(packed, packed[::-1])


@pytest.mark.parametrize(
    "held",
    [
        Labels.of,
        lambda texts: pa.array(texts, pa.string()),
        lambda texts: pa.array(texts, pa.string()).dictionary_encode(),
        lambda texts: pa.array(texts, pa.string()).dictionary_encode("encode"),
        lambda texts: pa.array(["x", *texts], pa.dictionary(pa.int8(), pa.string()))[1:],
        lambda texts: pa.chunked_array(
            [pa.array(part, pa.large_string()).dictionary_encode() for part in (texts[:3], texts[3:])]
        ),
    ],
)
@pytest.mark.parametrize("texts", [TEXTS, [None, None], []])
def test_texts_have_one_hash_however_they_are_held(held, texts):
    encoded = [text if text is None else text.encode() for text in texts]
    assert xxhash64(held(texts), held(texts[::-1])).tolist() == one_by_one(encoded, encoded[::-1])
