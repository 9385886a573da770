from itertools import product

import numpy as np
import pytest
from scipy import stats

from benchmarks.simulation import as_table, rows_of
from binshrink_spark.learning.table import Batch
from binshrink_spark.validation.parts import training_part
from binshrink_spark.validation.thinning import Thinning, envelope

UNITS = 40_000
HASHES = np.random.default_rng(0).integers(-(2**63), 2**63, UNITS)


def held(y, n, hashes=HASHES, share=0.3, repeat=0, arm=0):
    counts = (np.broadcast_to(count, len(hashes)).astype(float) for count in (y, n))
    return Thinning(share, repeat).held_out(hashes, *counts, arm)


def misfit(draws, law):
    """The p-value of a χ² test, on up to 20 cells of like probability."""
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 20)))[:-1]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    return stats.chisquare(
        np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected
    ).pvalue


@pytest.mark.parametrize(("y", "n"), [(1, 3), (2, 4), (9, 10), (1, 10**6), (40, 100), (700, 50_000)])
def test_the_draws_are_hypergeometric(y, n):
    draws, trials = held(y, n)
    assert misfit(draws, stats.hypergeom(n, y, int(trials[0]))) > 0.001


def test_so_they_are_at_a_trillion_trials():
    n = 1e12
    assert misfit(held(5, n)[0], stats.binom(5, 0.3)) > 0.001
    spread = np.sqrt(0.3 * 0.7 * n * 0.25)
    assert stats.kstest(held(n / 2, n)[0], stats.norm(0.15 * n, spread).cdf).pvalue > 0.001


def test_the_envelope_covers_every_small_distribution():
    y, n, m = np.array([(y, n, m) for n in range(2, 26) for y, m in product(range(1, n), repeat=2)]).T
    centre, width = envelope(y, n, m)
    k = np.arange(26)[:, None]
    chance = stats.hypergeom.pmf(k, n, y, m)
    reach = np.maximum(abs(k - centre), abs(k + 1 - centre)) * np.sqrt(chance / chance.max(axis=0))
    assert (reach <= width / 2).all()


def test_the_parts_are_independent_binomials():
    y = np.random.default_rng(1).binomial(10, 0.4, UNITS)
    out = held(y, 10)[0]
    assert misfit(out, stats.binom(3, 0.4)) > 0.001 and misfit(y - out, stats.binom(7, 0.4)) > 0.001
    assert abs(np.corrcoef(out, y - out)[0, 1]) < 4 / np.sqrt(UNITS)


def test_repeats_arms_folds_and_neighbouring_hashes_are_unrelated():
    hashes = np.arange(UNITS)
    draws = [held(40, 100, hashes, repeat=repeat, arm=arm)[0] for repeat in (0, 1) for arm in (0, 1)]
    correlations = np.corrcoef([*draws, np.roll(draws[0], 1), hashes % 10])
    assert abs(correlations - np.eye(6)).max() < 4 / np.sqrt(UNITS)


def test_a_draw_does_not_depend_on_the_other_units():
    n = np.arange(UNITS) % 50
    some = np.arange(UNITS)[::-7]
    np.testing.assert_array_equal(held(n // 3, n)[0][some], held(n[some] // 3, n[some], HASHES[some])[0])


def test_how_many_trials_are_held_out():
    assert list(held(0, [0, 1, 3, 7, 100], HASHES[:5], share=0.29)[1]) == [0, 1, 1, 2, 29]


def test_a_unit_needs_two_training_trials_in_each_arm():
    trials = np.array([[0.0, 2, 3, 3, 10], [9, 9, 2, 3, 20]])
    table = as_table(Batch(trials, trials, np.arange(5), HASHES[:5], HASHES[:5]))
    training = rows_of(training_part(table, Thinning(0.3, 0))[0])
    assert training.fold.tolist() == [3, 4]
    assert training.successes.tolist() == training.trials.tolist() == [[2, 7], [2, 14]]
    assert training.extra["held"][0].tolist() == training.extra["held"][1].tolist() == [[1, 3], [1, 6]]
