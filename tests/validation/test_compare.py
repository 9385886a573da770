from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from benchmarks.simulation import as_table, rows_of
from benchmarks.visitors import visitor_sums
from binshrink_spark.base.errors import InputError
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.fit import FitSettings, fit
from binshrink_spark.runs.page import Page
from binshrink_spark.validation import methods as methods_module
from binshrink_spark.validation.compare import ValidationSettings, compare
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.parts import training_part
from binshrink_spark.validation.report import review
from binshrink_spark.validation.scores import Losses, holdout_losses
from binshrink_spark.validation.thinning import Thinning

METHODS = {
    *("raw", "pooled", "prediction", "linear", "adaptive", "beta_binomial", "binomial_npmle"),
    *("xie_grand_mean", "xie_ml_mean", "xie_location", "close_gauss", "close_npmle", "beta_regression"),
}


def batch_of(successes, trials, seed=0, **more):
    successes, trials = (np.atleast_2d(counts).astype(float) for counts in (successes, trials))
    hashes = np.random.default_rng([1, seed]).integers(-(2**63), 2**63, trials.shape[1])
    return Batch(successes, trials, hashes % 10, hashes, hashes, **more)


def simulated(units, arms=1, seed=0):
    """The rows, and their true rates."""
    rng = np.random.default_rng(seed)
    trials, x = rng.lognormal(3, 1, (arms, units)).astype(int), rng.normal(size=units)
    rates = 1 / (1 + np.exp(1.5 - np.outer([0.6, -0.3][:arms], x) - rng.normal(0, 0.4, trials.shape)))
    return batch_of(rng.binomial(trials, rates), trials, seed, covariates=[x]), rates


def whole(rows):
    table = as_table(rows, 10)
    return table, table.census.totals


def thinned(repeat, rows):
    return rows_of(training_part(as_table(rows), Thinning(0.3, repeat))[0])


def compared(rows, repeats=1, status_quo=None, **settings):
    parts = (whole(thinned(repeat, rows)) for repeat in range(repeats))
    plan = ValidationSettings(FitSettings(covariates=len(rows.covariates), **settings), 0.3, status_quo)
    return compare(whole(rows), parts, plan)


def estimated(rows, method):
    fitted = fit(*whole(rows), FitSettings(method=method, covariates=1, replicates=10))
    return fitted, fitted.rule.apply(rows_of(fitted.table))["estimate"]


def verdict(found):
    return " ".join(review(found, found.summary).verdict)


@pytest.fixture(scope="module", params=[1, 2], ids=["one arm", "two arms"])
def case(request):
    rows, rates = simulated(3000, request.param)
    return rows, rates, compared(rows, status_quo=(0.5, 0.3))


@pytest.mark.parametrize("method", ["linear", "adaptive"])
def test_the_figures_follow_their_definitions_and_find_the_true_risk(case, method):
    rows, rates, found = case
    kept, training = (rows.trials >= 3).all(axis=0), thinned(0, rows)
    n, m = rows.trials[:, kept], training.extra["held"][1]
    p0, p, q = rows.successes[:, kept] / n, contrast(training.rates), contrast(training.extra["held"][0] / m)
    estimate, truth = estimated(training, method)[1], contrast(rates)[kept]
    gain, raw = (estimate - q) ** 2 - (p - q) ** 2, (p0 * (1 - p0) * n / ((n - 1) * (n - m))).sum(axis=0)
    weight, entry = (n - m).sum(axis=0), found.summary.methods[method]

    assert found.summary.units_validated == kept.sum()
    assert entry.holdout_mse == pytest.approx(np.mean((estimate - q) ** 2))
    assert entry.risk_ratio == pytest.approx(1 + gain.sum() / raw.sum())
    assert entry.weighted_risk_ratio == pytest.approx(1 + weight @ gain / (weight @ raw))
    true_ratio = np.sum((estimate - truth) ** 2) / np.sum((p - truth) ** 2)
    assert abs(entry.risk_ratio - true_ratio) < 3 * entry.risk_ratio_se < 0.3


def test_all_methods_are_ranked_and_only_some_add_up(case):
    rows, _, found = case
    ranked = found.summary.ranked
    assert set(ranked) == METHODS | {"status_quo"}
    errors = [entry.holdout_mse for entry in ranked.values()]
    assert errors == sorted(errors) and [entry.rank for entry in ranked.values()] == list(range(1, 15))
    assert (ranked["raw"].risk_ratio, ranked["raw"].risk_ratio_se) == (1, 0)
    adding_up = {name for name, entry in ranked.items() if entry.adds_up}
    assert adding_up == {"raw", "pooled", "linear", "status_quo", "adaptive"}
    pooled = contrast(rows.successes.sum(axis=1) / rows.trials.sum(axis=1))
    assert ranked["linear"].weighted_mean == pytest.approx(pooled)
    assert ranked["adaptive"].weighted_mean == pytest.approx(
        rows.size @ contrast(rows.rates) / rows.size.sum()
    )


def test_the_methods_that_move_with_a_covariate_are_those_marked_as_using_it(case):
    rows, _, found = case
    blind = compared(replace(rows, covariates=()), status_quo=(0.5, 0.3))
    before, after = blind.summary.ranked, found.summary.ranked
    moved = {name for name in before if abs(after[name].risk_ratio - before[name].risk_ratio) > 0.02}
    assert moved == {name for name in after if after[name].uses_covariates} and "beta_regression" in moved
    assert not any(entry.uses_covariates for entry in before.values())
    assert "use the covariates" in verdict(found) and "covariates" not in verdict(blind)


def test_the_surfaces_are_the_errors_at_each_lambda(case):
    rows, _, found = case
    fitted, methods = estimated(thinned(0, rows), "linear")[0], found.summary.methods
    points = {"raw": (1, 0), "pooled": (0, 0), "status_quo": (0.5, 0.3), "linear": fitted.rule.lambda_}
    for name, point in points.items():
        assert found.surfaces.holdout(*point) == pytest.approx(methods[name].holdout_mse)
        assert found.surfaces.sure.at(*point) == pytest.approx(fitted.linear_risk.at(*point))
    grid = found.surfaces.grid()
    assert np.ptp(grid["holdout_mse"] - grid["sure"]) < 0.15 * np.ptp(grid["sure"])


@pytest.mark.parametrize("repeats", [1, 4])
def test_the_standard_error_is_the_spread_over_fresh_tables(repeats):
    def figures(seed):
        rows = simulated(400, seed=seed)[0]
        parts = [thinned(repeat, rows) for repeat in range(repeats)]
        sums = [
            holdout_losses(
                400, p, {"raw": p.rates, "prior": (p.successes + 2) / (p.trials + 9)}, "trials", None
            )
            for p in parts
        ]
        return Losses({name: sum((s[name] for s in sums[1:]), sums[0][name]) for name in sums[0]}).excess(
            "prior", "raw"
        )

    excess, error = np.array([figures(seed) for seed in range(150)]).T
    assert np.sqrt(np.mean(error**2)) == pytest.approx(excess.std(), rel=0.15)


@pytest.mark.parametrize(("correlation", "bots"), [(1e-6, 0), (0.2, 0), (0.1, 100)])
def test_with_whole_visitors_held_out_the_ratios_find_the_true_risk(correlation, bots):
    rng, units = np.random.default_rng(0), 4000
    theta, unit = rng.beta(6, 24, units), np.repeat(np.arange(units), rng.integers(8, 40, units))
    m, concentration = rng.geometric(1 / 6, len(unit)).astype(float), 1 / correlation - 1
    y = rng.binomial(m.astype(int), rng.beta(concentration * theta[unit], concentration * (1 - theta[unit])))
    is_bot = rng.permutation(len(unit)) < bots
    m[is_bot] = y[is_bot] = 200
    is_held = rng.random(len(unit)) < 0.3

    def of_visitors(chosen):
        counts, sums = (y * chosen, m * chosen), visitor_sums(y * chosen, m * chosen, unit, m > 0)
        return batch_of(*(np.bincount(unit, x) for x in counts), extra={"visitors": sums[:, None]})

    training, held = of_visitors(~is_held), of_visitors(is_held)
    kept = (training.trials[0] >= 2) & (held.trials[0] > 0)
    training = replace(training, extra={**training.extra, "held": np.array([held.successes, held.trials])})[
        kept
    ]
    settings = FitSettings(clustered=True, replicates=10)
    found = compare(whole(of_visitors(True)), [whole(training)], ValidationSettings(settings, 0.3))

    fitted, ranked = fit(*whole(training), settings), found.summary.ranked
    estimates = {"adaptive": fitted.rule.estimate(rows_of(fitted.table)), "pooled": y.sum() / m.sum()}
    for name, estimate in estimates.items():
        true_ratio = np.sum((estimate - theta[kept]) ** 2) / np.sum((training.rates - theta[kept]) ** 2)
        assert abs(ranked[name].risk_ratio - true_ratio) < 3 * ranked[name].risk_ratio_se < 0.4 * true_ratio
    # The true prior is a beta, so a rival that is told of the visitors does as well.
    gap = ranked["beta_binomial"].risk_ratio - ranked["adaptive"].risk_ratio
    assert -0.03 < gap < 0.02
    assert ranked["adaptive"].adds_up == (not bots) and "30% of their visitors held out" in verdict(found)


def test_copies_within_a_group_are_not_new_evidence():
    part = thinned(0, simulated(400)[0])
    copies = part[np.tile(np.arange(len(part)), 4)]
    once, fourfold = (
        Losses(holdout_losses(len(p), p, {"raw": p.rates, "half": p.rates / 2}, "trials", None)).excess(
            "half", "raw"
        )
        for p in (part, copies)
    )
    assert fourfold == pytest.approx(once)


def test_the_verdict_says_when_ours_loses():
    rng = np.random.default_rng(0)
    trials = rng.integers(20, 60, 3000)
    found = compared(batch_of(rng.binomial(trials, rng.choice([0.2, 0.7], 3000)), trials), method="linear")
    assert "linear loses to" in verdict(found)
    assert not found.summary.methods["linear"].tied_with_best


def test_the_verdict_says_when_the_leaders_are_tied():
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 60, 500)
    found = compared(batch_of(rng.binomial(trials, rng.beta(3, 9, 500)), trials), repeats=2)
    assert (
        found.summary.methods["adaptive"].tied_with_best
        and found.summary.methods["beta_binomial"].tied_with_best
    )
    assert "cannot be told apart from" in verdict(found) and "adaptive beats the raw rate" in verdict(found)


def test_a_capped_sample_is_declared(monkeypatch, case):
    rows, _, on_all = case
    for module in (methods_module.__name__, compare.__module__):
        monkeypatch.setattr(f"{module}.BASELINE_UNITS", 500)
    capped = compared(rows)
    assert "sample of at most 500 units" in verdict(capped) and "sample" not in verdict(on_all)
    ours, theirs = (found.summary.methods["beta_binomial"].holdout_mse for found in (capped, on_all))
    assert ours != theirs and ours == pytest.approx(theirs, rel=0.02)


def test_an_own_prediction_is_scored_as_it_is():
    rows, rates = simulated(1000)
    found = compared(replace(rows, covariates=(), prediction=rates), own_prediction=True)
    entry = found.summary.methods["prediction"]
    assert abs(entry.risk_ratio) < 3 * entry.risk_ratio_se
    assert entry.weighted_mean == pytest.approx(np.average(rates, weights=rows.trials))


def test_the_plot_shows_the_ranking(case):
    found = case[2]
    figure = Figure(layout="constrained")
    review(found, found.summary).plots[0].draw(figure)
    axes, ranked = figure.axes[0], found.summary.ranked
    assert [label.get_text() for label in axes.get_yticklabels()] == list(ranked)
    drawn = [bar.lines[0].get_xdata()[0] for bar in axes.containers]
    assert drawn == pytest.approx([entry.risk_ratio for entry in ranked.values() if entry.risk_ratio <= 2])


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("successes", "trials", "said"),
    [([0] * 30, [5] * 30, "cannot be compared"), ([2, 0, 1], [9, 0, 1], "cannot be told apart")],
    ids=["no success", "one unit"],
)
def test_a_degenerate_table_has_a_whole_review(successes, trials, said):
    found = compared(batch_of(successes, trials))
    methods = found.summary.to_dict()["methods"]
    assert set(methods) == METHODS and said in verdict(found)
    assert (
        list(methods["close_gauss"])
        == list(methods["prediction"])
        == list(methods["beta_regression"])
        == ["not_applicable"]
    )
    assert set(Page(review(found, found.summary), {}).images) == {"methods", "surfaces"}


def test_fractions_cannot_be_thinned():
    with pytest.raises(InputError, match="validate cannot take --fractional"):
        ValidateOptions.parse({"successes": "y", "trials": "n", "fractional": True})


def test_a_table_too_thin_to_split_is_refused():
    with pytest.raises(InputError, match="No unit keeps two trials"):
        compared(batch_of([0, 1, 1], [1, 2, 2]))
