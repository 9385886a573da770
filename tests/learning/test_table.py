import numpy as np

from benchmarks.simulation import as_table
from binshrink_spark.learning.table import Batch, UnitSample


def test_a_sample_has_the_smallest_hashes_in_order_however_the_rows_are_parted():
    random = np.random.default_rng(0)
    hashes, trials = random.permutation(300) - 150, random.integers(3, size=(1, 300)).astype(float)
    rows = Batch(trials / 2, trials, hashes % 10, hashes, hashes)
    totals = as_table(rows, 10).census.totals
    first, *rest = (
        UnitSample.of(7, part, totals, among=part.size > 0) for part in (rows[:3], rows[3:100], rows[100:])
    )
    sample = sum(rest, first).rows(totals)
    expected = sorted((draw, n) for draw, n in zip(hashes, trials[0], strict=True) if n)[:7]
    assert list(zip(sample.unit_hash, sample.trials[0], strict=True)) == expected
