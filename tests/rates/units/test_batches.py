import pickle

import numpy as np
import pytest

from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.units.batches import pickled


@pytest.mark.parametrize("last", [255, 256, 2**32 - 1, 2**32, 2.0**70, 0.5, -1, np.nan, np.inf])
def test_a_stored_batch_keeps_every_number_and_type(last):
    counts, hashes = np.array([[0.0] * 999 + [last]]), np.arange(1000) * 2**40
    stored = pickled(rows := Batch(counts, counts + 0, np.arange(1000) % 10, hashes, hashes))
    again = pickle.loads(stored)
    for name in ("successes", "trials", "fold", "unit_hash"):
        np.testing.assert_array_equal(getattr(again, name), getattr(rows, name))
        assert getattr(again, name).dtype == getattr(rows, name).dtype
    assert last != 255 or len(stored) < len(pickle.dumps(rows)) / 2
