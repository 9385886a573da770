import numpy as np
import pytest

from benchmarks.simulation import as_batch
from binshrink_spark.base.labels import Labels
from binshrink_spark.learning.correlation import overall_correlations, within_level_correlation


def correlations(levels, within):
    """Of beta-binomial units, three to a level, whose sizes vary widely."""
    random, level = np.random.default_rng(0), np.repeat(np.arange(levels), 3)
    mean, trials = random.beta(2, 8, levels)[level], np.ceil(random.lognormal(4, 1.5, len(level))).astype(int)
    rates = random.beta(mean * (1 / within - 1), (1 - mean) * (1 / within - 1))
    rows, weights = as_batch(random.binomial(trials, rates), trials, random), np.ones(len(level))
    (overall,) = overall_correlations(rows, weights)
    labels = Labels(level, list(map(str, range(levels))))
    return overall, within_level_correlation(rows, weights, labels, overall)


@pytest.mark.parametrize("within", [0.01, 0.05])
def test_both_correlations_are_those_of_the_simulation(within):
    overall, found = correlations(20_000, within)
    assert overall == pytest.approx(1 - (1 - 1 / 11) * (1 - within), rel=0.05)
    assert found == pytest.approx(within, rel=0.1)


def test_a_few_levels_cannot_show_that_their_units_are_alike():
    overall, found = correlations(4, within=1e-6)
    assert overall / 3 < found <= overall
