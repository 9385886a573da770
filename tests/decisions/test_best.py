import numpy as np
import pytest
from scipy.stats import beta

from benchmarks.rivals import with_rivals
from binshrink_spark.base.labels import Labels
from binshrink_spark.decisions.best import INPUTS, OUTPUTS, Winners, compare


def of_betas(group, a, b):
    a, b = np.array(a, float), np.array(b, float)
    return compare(np.array(group), *beta.stats(a, b), np.zeros(len(a)))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([5, 8], [300, 290]),
        ([30, 31, 25, 40, 12], [1000] * 5),
        ([300_000, 3, 2], [9_700_000, 100, 40]),
        ([0.3, 0.6, 2], [50, 200, 900]),
        ([90, 200, 50], [1, 4, 0.5]),
        ([4, 6], [4e6, 5e6]),
    ],
)
def test_chances_and_losses_are_those_of_sampling(a, b):
    draws = np.random.default_rng(0).beta(a, b, (400_000, len(a)))
    chance, loss = of_betas([0] * len(a), a, b)
    np.testing.assert_allclose(chance, np.bincount(draws.argmax(axis=1)) / len(draws), atol=0.006)
    expected = (draws.max(axis=1, keepdims=True) - draws).mean(axis=0)
    np.testing.assert_allclose(loss, expected, atol=0.01 * draws.std(axis=0).max())
    assert chance.sum() == pytest.approx(1, abs=1e-12)


def test_groups_do_not_affect_each_other_and_ties_share_the_chance():
    chance, loss = of_betas([1, 0, 2, 1, 2, 1], [5, 3, 900, 5, 9, 5], [50, 9, 100, 50, 900, 50])
    np.testing.assert_allclose(chance, [1 / 3, 1, 1, 1 / 3, 0, 1 / 3], atol=1e-12)
    np.testing.assert_allclose(loss[[1, 2, 4]], [0, 0, 0.9 - 9 / 909], atol=1e-12)


def test_a_large_group_is_compared_as_by_sampling():
    random, units = np.random.default_rng(0), 2000
    a = 10 + random.poisson(random.gamma(10, 2, units))
    chance, loss = of_betas([0] * units, a, [1000] * units)
    draws = random.beta(a, 1000, (2000, units))
    assert chance[a > 55].sum() == pytest.approx((a[draws.argmax(axis=1)] > 55).mean(), abs=0.03)
    assert loss[0] + a[0] / (a[0] + 1000) == pytest.approx(draws.max(axis=1).mean(), rel=0.01)


def test_what_rivals_share_does_not_blur_their_order():
    group, mean, own = np.zeros(2, int), np.array([0.50, 0.51]), np.full(2, 0.005**2)
    alike, unlike = (compare(group, mean, own, np.array(sd))[0][1] for sd in ([0.03, 0.03], [0.03, 0.02]))
    assert (alike, unlike) == pytest.approx((0.9214, 0.7929), abs=0.003)  # Φ(1/√0.5) and Φ(1/√1.5)


GROUPS = ["a", None, "b", "a", "c", "c", None]
RATES = np.array([0.1, 0.2, 0.3, 0.5, 0.2, 0.2, 0.9])
COLUMNS = {
    "odd `name`.x": np.arange(7.0),
    **dict(
        zip(
            INPUTS,
            [RATES, RATES, np.full(7, 1e-4), np.zeros(7), 2000 * RATES, np.full(7, 2000.0)],
            strict=True,
        )
    ),
}


def test_a_unit_without_a_group_has_no_chance_and_clear_winners_are_counted():
    found, winners = with_rivals(COLUMNS, Labels.of(GROUPS))
    assert set(found) == {"odd `name`.x", *OUTPUTS}
    np.testing.assert_allclose(found["chance_best"], [0, np.nan, 1, 1, 0.5, 0.5, np.nan])
    assert winners == Winners(2, 1, pytest.approx(1.5), 3)
    assert "found in 1 of 2 groups" in winners.sentence()
    assert with_rivals(COLUMNS, Labels.of([None] * 7))[1] == Winners(0, 0, 0.0, 7)


def test_the_order_of_wide_rivals_does_not_matter():
    mean = np.array([2e-4, 3e-4, 5e-4])
    terms = np.array([mean, mean**2 / 1.6, 0 * mean])
    forward, backward = (np.array(compare(np.zeros(3, int), *terms[:, ::side])) for side in (1, -1))
    np.testing.assert_allclose(forward, backward[:, ::-1], rtol=1e-9)
