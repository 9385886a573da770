"""The memory engine's hash table, against a dictionary."""

import numpy as np
import pyarrow as pa
import pytest

from binshrink_spark.engine.arrow.groups import Groups

EXTREMES = np.array([-(2**63), -(2**62), -1, 0, 1, 2**32, 2**62, 2**63 - 1])


@pytest.mark.parametrize("rows", [1, 2, 255, 256, 257, 70_000])
@pytest.mark.parametrize("seed", range(3))
def test_groups_are_numbered_by_their_first_rows(rows, seed):
    random = np.random.default_rng(seed)
    columns = [
        random.choice(EXTREMES, rows),
        random.choice(EXTREMES[3:7], rows),
        random.integers(rows, size=rows) << 40,
        random.integers(-128, 128, rows).astype(np.int8),
        np.zeros(rows, int),
        random.choice(["a", "b", None], rows),
        random.choice([0.5, -0.0, 0.0, None], rows),
    ]
    for count in (1, 2, 4, 7):
        key = [pa.array(columns[place]) for place in random.permutation(len(columns))[:count]]
        seen = {}
        expected = [
            seen.setdefault(row, len(seen)) for row in zip(*(x.to_pylist() for x in key), strict=True)
        ]
        groups = Groups.of(key, rows)
        np.testing.assert_array_equal(groups.of_row, expected)
        np.testing.assert_array_equal(groups.first_rows, np.unique(expected, return_index=True)[1])
