import numpy as np
import pytest

from binshrink_spark.base.sums import Keyed, Peaks, merge


@pytest.mark.parametrize("top", [5, 2**62])
def test_merged_parts_equal_the_whole(top):
    random = np.random.default_rng(0)
    keys, values = random.choice(random.integers(top, size=20), 300), random.random(300)

    def summarise(rows):
        return {
            "keyed": Keyed.of(keys[rows], [values[rows]]),
            "peaks": Peaks(values[rows].max(keepdims=True)),
        }

    total = merge(summarise(rows) for rows in np.split(random.permutation(300), [3, 100]))
    assert list(total["keyed"].keys) == sorted(set(keys))
    assert total["keyed"].values[:, 0] == pytest.approx(
        [values[keys == key].sum() for key in sorted(set(keys))]
    )
    assert total["peaks"].values == values.max()
