from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import binom

from benchmarks.simulation import Scenario, as_batch, fit_rows, judge, simulate
from binshrink_spark import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.rates.adaptive.blend import blend_risk, minimise_on_simplex
from binshrink_spark.rates.adaptive.ladder import CANDIDATES, Ladder, Targets
from binshrink_spark.rates.review.summary import summarise


def test_a_blend_and_its_sums_follow_the_formulas_and_its_sure_is_unbiased(batch_of):
    n, truth, guess, pooled = 6, 0.35, 0.2, 0.5
    weights = np.random.default_rng(0).dirichlet(np.ones(CANDIDATES))
    rows = batch_of(np.arange(n + 1), [n] * (n + 1), prediction=np.full((1, n + 1), guess))
    constants = [0, *(4.0**k for k in range(-3, 7)), np.inf]
    candidates = [
        t + (s := n * t * (1 - t)) / (s + c) * (rows.rates[0] - t) for t in (guess, pooled) for c in constants
    ]
    candidates.append(0.1 + 0.3 * rows.rates[0])
    ladder = Ladder.of(rows, Targets(np.array([pooled])), rows.prediction)
    on_ladder, _ = ladder.blend(
        weights[None, :-1] / weights[:-1].sum(), np.zeros(n + 1, int), np.arange(n + 1)
    )
    estimate = weights @ candidates
    np.testing.assert_allclose(on_ladder * weights[:-1].sum() + weights[-1] * candidates[-1], estimate)
    cells = ladder.sums(np.arange(n + 1), candidates[-1], np.full(n + 1, 0.3))
    sures = [blend_risk(sums, weights) for sums in cells.values]
    chance = binom.pmf(np.arange(n + 1), n, truth)
    assert chance @ sures == pytest.approx(chance @ (estimate - truth) ** 2, rel=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_simplex_minimum_matches_a_general_solver(seed):
    random = np.random.default_rng(seed)
    root, linear = random.normal(size=(8, 10)), random.normal(size=8)

    def loss(a):
        return a @ root @ root.T @ a + 2 * a @ linear

    on_simplex = {"bounds": [(0, 1)] * 8, "constraints": {"type": "eq", "fun": lambda a: a.sum() - 1}}
    general = minimize(loss, np.full(8, 1 / 8), tol=1e-12, **on_simplex)
    np.testing.assert_allclose(minimise_on_simplex(root @ root.T, linear), general.x, atol=1e-5)


@pytest.mark.parametrize(
    ("rate", "shape", "segments"), [(0.07, "heavy", 1000), (0.07, "none", 0), (0.001, "smooth", 1000)]
)
def test_intervals_and_risk_are_honest(rate, shape, segments):
    found = judge(Scenario(rate, shape, units=25_000, segments=segments), seed=0)
    assert found["coverage"] >= 0.93 and found["worst_band"] >= 0.90
    assert found["width"] <= 0.6 and abs(found["risk_error"]) <= 0.05


def test_a_few_outliers_among_rare_events_do_not_inflate_the_risk():
    errors = [judge(Scenario(0.001, "heavy", units=20_000), seed)["risk_error"] for seed in range(6)]
    assert abs(np.mean(errors)) <= 0.05


@pytest.mark.parametrize(("rate", "covariate"), [(0.07, False), (0.4, False)])
def test_two_arm_intervals_cover_at_high_base_rates_too(rate, covariate):
    found = judge(Scenario(rate, arms=2, covariate=covariate), seed=0)
    assert found["coverage"] >= 0.93 and found["worst_band"] >= 0.90
    assert found["top_tenth_seen"] >= 0.93
    # A credible interval promises its level among units chosen by their data, as above. Among units chosen
    # by their true rates even the exact posterior covers less, so 0.90 was no bound that it has to meet.
    # docs/accuracy.md states the shortfall.
    assert found["top_tenth"] >= 0.88
    assert abs(found["risk_error"]) <= 0.05


@pytest.mark.parametrize("seed", range(40))
def test_totals_and_bounds_hold_on_any_table(seed):
    random = np.random.default_rng(seed)
    scenario = Scenario(
        rate=random.choice([1e-4, 0.01, 0.5, 0.999]),
        shape=random.choice(["smooth", "heavy and wide", "none"]),
        units=random.choice([2, 5, 40, 2000]),
        segments=random.choice([0, 3, 70]),
    )
    rows, _ = simulate(scenario, seed)
    kept = (random.random(len(rows)) > 0.1) | (rows.trials[0] == rows.trials.max())
    rows = replace(rows, successes=rows.successes * kept, trials=rows.trials * kept)
    fitted, columns = fit_rows(rows, replicates=20)
    estimate, successes = columns["estimate"], rows.successes.sum()
    assert rows.trials[0] @ estimate == pytest.approx(successes, rel=1e-10)
    assert ((columns["lower"] >= 0) & (columns["lower"] <= estimate) & (estimate <= columns["upper"])).all()
    assert (columns["upper"] <= 1).all() and (columns["upper"] > columns["lower"]).all()
    assert (estimate > 0).all() == (successes > 0)
    assert np.nanmean(columns["sure"]) == pytest.approx(fitted.risk, rel=1e-6, abs=1e-18)
    assert (columns["weight"][~kept] == 0).all()


@pytest.mark.parametrize("spread", [0.5, 5])
def test_two_arms_average_to_the_mantel_haenszel_difference(batch_of, spread):
    random = np.random.default_rng(0)
    trials = np.ceil(random.lognormal(3, 1.5, (2, 1000))).astype(int)
    rows = batch_of(random.binomial(trials, expit(random.normal(-1, spread, trials.shape))), trials)
    fitted, columns = fit_rows(rows)
    (y1, y2), (n1, n2) = rows.successes, rows.trials
    weight = n1 * n2 / (n1 + n2)
    common = ((y1 * n2 - y2 * n1) / (n1 + n2)).sum() / weight.sum()
    assert (
        fitted.diagnostics.common_difference,
        np.average(columns["estimate"], weights=weight),
    ) == pytest.approx((common, common))


def test_segments_add_up_alone_and_tiny_ones_lose_no_accuracy():
    rows, truth = simulate(Scenario(units=60_000, segments=3000), 0)
    fitted, columns = fit_rows(rows, replicates=10)
    codes, estimate = rows.segment.codes, columns["estimate"]
    successes, implied = (np.bincount(codes, x) for x in (rows.successes[0], rows.trials[0] * estimate))
    np.testing.assert_allclose(implied[successes >= 30], successes[successes >= 30], rtol=1e-10)
    assert list(fitted.rule.candidates.blocks) == ["=0"]
    _, without = fit_rows(replace(rows, segment=None), replicates=10)
    tiny = np.bincount(codes)[codes] < 10
    with_by, plain = (np.mean((x - truth[0])[tiny] ** 2) for x in (estimate, without["estimate"]))
    assert with_by < 1.05 * plain


def test_a_segment_without_successes_is_not_forced_to_zero(batch_of):
    segment = Labels.of(["=a"] * 100 + ["=b"] * 200 + ["=c"] * 3)
    rows = batch_of([*[1, 4] * 150, 0, 0, 0], [20] * 303, segment=segment, covariates=[segment])
    fitted, columns = fit_rows(rows)
    assert columns["estimate"].min() > 0 and columns["estimate"].sum() * 20 == pytest.approx(750)
    assert list(fitted.rule.reconciliation.alone) == ["=b"]


def test_degenerate_tables_get_sensible_answers(batch_of):
    one = fit_rows(batch_of([3], [10]))[1]
    assert one["estimate"] == pytest.approx([0.3]) and one["lower"] < 0.1 and one["upper"] > 0.55
    low, high, middle = fit_rows(batch_of([0, 5, 2], [5, 5, 5]))[1]["estimate"]
    assert 0 < low < middle < high < 1
    outliers = fit_rows(batch_of([*np.random.default_rng(0).binomial(200, 0.01, 50), 198, 198], [200] * 52))[
        1
    ]
    assert outliers["estimate"][:50].max() < 0.05 and outliers["estimate"][50:].min() > 0.9
    none = fit_rows(batch_of([0, 0, 0], [10, 100, 0]))[1]
    # Jeffreys' exact limits. Quantiles are approximated for speed, as docs/method.md says, and at a shape of
    # ½ that puts them 1.4% to 1.8% low. An absolute 0.001 would hold only for exact ones.
    assert list(none["estimate"]) == [0, 0, 0]
    assert none["upper"] == pytest.approx([0.21720, 0.024745, 1], rel=0.02)
    assert list(fit_rows(batch_of([10, 100], [10, 100]))[1]["estimate"]) == [1, 1]


@pytest.mark.parametrize("method", ["adaptive", "linear"])
@pytest.mark.parametrize("learner", ["ols", "logistic", "boosted"])
@pytest.mark.parametrize(
    ("successes", "trials"),
    [
        ([3], [10]),
        ([0, 0], [4, 9]),
        ([4, 9], [4, 9]),
        ([1, 2], [2, 4]),
        ([[1, 2, 0], [0, 0, 0]], [[3, 4, 0], [0, 5, 2]]),
    ],
)
def test_degenerate_tables_give_finite_numbers(batch_of, method, learner, successes, trials):
    rows = batch_of(successes, trials, covariates=[np.arange(np.shape(trials)[-1], dtype=float)])
    for folds in (rows.fold, rows.fold * 0):
        fitted, columns = fit_rows(replace(rows, fold=folds), method=method, learner=learner, replicates=50)
        assert np.isfinite([columns[name] for name in ("estimate", "lower", "upper", "weight")]).all()
        summary = summarise(fitted, (0.5, 0.5))
        assert np.isfinite(
            [*summary.risk.values(), *summary.linear.lambda_, *summary.linear.p_values.values()]
        ).all()
        assert "fewer than 100 units" in summary.warnings[0]


@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_single_trials_alone_are_refused(batch_of, method):
    with pytest.raises(InputError, match="--unit"):
        fit_rows(batch_of([0, 1, 1], [1, 1, 1]), method=method)


def test_a_miscalibrated_prediction_is_rescaled():
    rows, truth = simulate(Scenario(0.02, units=3000, covariate=False), 0)
    _, columns = fit_rows(replace(rows, prediction=truth / 10))
    assert np.mean((columns["estimate"] - truth[0]) ** 2) < 0.01 * np.mean((rows.rates - truth) ** 2)


@pytest.mark.parametrize("learner", ["logistic", "ols", "boosted"])
@pytest.mark.parametrize("arms", [1, 2])
def test_sizes_that_tell_nothing_still_give_a_prediction(learner, arms):
    """Else a history table would refuse the night on which the column went missing."""
    random = np.random.default_rng(0)
    trials = random.choice([2, 5, 9], (arms, 60))
    rows = as_batch(random.binomial(trials, 0.05), trials, random)
    fitted, columns = fit_rows(rows, learner=learner, replicates=10)
    assert fitted.learner is not None and np.isfinite(columns["estimate"]).all()
    assert all(np.ptp(columns["prediction"][rows.fold == fold]) == 0 for fold in range(3))
