import numpy as np
import pytest

from benchmarks.simulation import fit_rows


def draw(batch_of, random, spread, units=1500):
    """A table, and the λ that is best for its population."""
    trials = random.integers(2, 12, units)
    guess = random.uniform(0.2, 0.4, units)
    truth = 0.3 + 0.7 * (guess - 0.3) + random.uniform(-spread, spread, units)
    unexplained = spread**2 / 3
    noise = (0.21 - 0.49 * 0.01 / 3 - unexplained) * np.mean(1 / np.arange(2, 12))
    first = unexplained / (unexplained + noise)
    return batch_of(random.binomial(trials, truth), trials, prediction=guess[None]), (
        first,
        0.7 * (1 - first),
    )


@pytest.mark.parametrize(("spread", "kind"), [(0.22, "ellipse"), (0.06, "constrained"), (0.0, "constrained")])
def test_regions_cover_in_the_interior_and_on_the_boundary(batch_of, spread, kind):
    random, regions = np.random.default_rng(1), []
    for seed in range(400):
        rows, best = draw(batch_of, random, spread, units=600)
        regions.append(fit_rows(rows, method="linear", replicates=199, seed=seed)[0].inference.region)
    assert np.mean([region.kind == kind for region in regions]) > 0.75
    assert np.mean([region.contains(best) for region in regions]) >= 0.93
    assert not any(region.contains((1.0, 0.0)) for region in regions)


@pytest.mark.parametrize("spread", [0.22, 0.0])
@pytest.mark.parametrize(("level", "replicates"), [(0.95, 199), (0.95, 1000), (0.8, 57), (0.99, 20)])
def test_a_lambda_is_rejected_exactly_when_its_p_value_is_small(batch_of, spread, level, replicates):
    random = np.random.default_rng(2)
    region = fit_rows(draw(batch_of, random, spread)[0], method="linear", level=level, replicates=replicates)[
        0
    ].inference.region
    points = np.clip(region.centre + random.normal(size=(1500, 2)) * (0.05, 0.15), (0, -9), (1, 9))
    inside = np.array([region.contains(point) for point in points])
    assert list(~inside) == [region.p_value(point) < 1 - level for point in points]
    (low1, high1), (low2, high2) = region.extent()
    assert ((points[inside] >= (low1, low2)) & (points[inside] <= (high1, high2))).all()
    if np.isfinite(region.bound):
        assert 0 < inside.mean() < 1
        first, low, _ = region.outline(5)
        assert region.statistic((first[2], low[2])) == pytest.approx(region.bound)
