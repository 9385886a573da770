import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit

from binshrink_spark.base.labels import joined
from binshrink_spark.corrections.contexts import counts, odds_ratios
from binshrink_spark.corrections.contexts.counts import Contexts, SampledCounts
from binshrink_spark.corrections.contexts.fit import fit_contexts

EFFECTS = np.array([0.8, 0.2, -0.3, -0.7])


def fitted(successes, trials):
    """From counts by unit and position."""
    labels = [joined([str(position)]) for position in range(trials.shape[1])]
    contexts = Contexts(["position"], labels, successes.sum(axis=0), trials.sum(axis=0))
    unit, position = cells = np.nonzero(trials)
    return fit_contexts(contexts, SampledCounts(unit, position, successes[cells][None], trials[cells][None]))


def ranked(units, trials, rate=0.1, seed=0):
    """Units' log odds, and their trials by position. Better units are placed higher."""
    random = np.random.default_rng(seed)
    quality = random.normal(size=(units, 1))
    mix = np.exp(-((np.arange(4) - 1.5 + quality) ** 2) / 3)
    return (
        random,
        logit(rate) + 0.7 * quality,
        random.multinomial(trials, mix / mix.sum(axis=1, keepdims=True)),
    )


def test_two_levels_solve_the_equation_of_mantel_and_haenszel(monkeypatch):
    monkeypatch.setattr(odds_ratios, "PRIOR_SD", 1e3)
    random = np.random.default_rng(0)
    trials = np.repeat(random.integers(30, 90, (40, 1)), 2, axis=1)
    successes = random.binomial(trials, expit(random.normal(-1, 1, (40, 1)) + np.array([0.5, 0])))
    cells = odds_ratios.Cells(
        np.arange(80) // 2, np.arange(80)[None] % 2, successes.ravel(), trials.ravel(), 2
    )
    first, second = odds_ratios.fit_on_scale(cells, "odds").effects

    def equation(log_ratio):
        return sum(
            (a * (m - b) - np.exp(log_ratio) * b * (n - a)) / (n + m)
            for (a, b), (n, m) in zip(successes, trials, strict=True)
        )

    assert first - second == pytest.approx(brentq(equation, -3, 3), abs=1e-5)


def test_units_of_two_trials_give_unbiased_effects():
    """A parameter for each unit would double the effects here, and the raw rates by position do too."""
    random, quality, trials = ranked(60_000, 2)
    found = fitted(random.binomial(trials, expit(quality + EFFECTS)), trials)
    assert np.diff(found.effects.effects[:4]) == pytest.approx(np.diff(EFFECTS), abs=0.12)


@pytest.mark.parametrize("unevenness", [0, 0.5])
def test_standard_errors_are_the_spread_over_fresh_tables(unevenness):
    fits = []
    for seed in range(60):
        random, quality, trials = ranked(150, 300, 0.03, seed)
        own = EFFECTS * (1 + unevenness * random.normal(size=(150, 1)))
        fits.append(fitted(random.binomial(trials, expit(quality + own)), trials))
    effects = np.array([fit.effects.effects[0] - fit.effects.effects[3] for fit in fits])
    variances = [np.array([1, 0, 0, -1, 0]) @ fit.effects.covariance @ [1, 0, 0, -1, 0] for fit in fits]
    assert np.sqrt(np.mean(variances)) == pytest.approx(effects.std(), rel=0.25)
    assert np.mean([fit.effects.slope_variance for fit in fits]) == pytest.approx(unevenness**2, abs=0.08)


@pytest.mark.parametrize("scale", ["odds", "rate"])
def test_the_scale_is_found_and_a_rate_moves_to_the_tables_mix(scale):
    random, quality, trials = ranked(300, 3000, 0.3)
    rates = expit(quality + EFFECTS) if scale == "odds" else expit(quality) * np.exp(EFFECTS - EFFECTS[0])
    fit = fitted(random.binomial(trials, rates), trials)
    effects = fit.effects
    mix = effects.mix((effects.terms(fit.contexts.columns) @ trials.T)[:, None])
    shown, standard = (rates * trials).sum(axis=1) / 3000, rates @ trials.sum(axis=0) / trials.sum()
    assert effects.scale == scale
    assert effects.standardised(shown[None], mix)[0] == pytest.approx(standard, rel=0.02)


def test_the_sample_is_bounded(monkeypatch):
    monkeypatch.setattr(counts, "SAMPLED_CELLS", 10)
    assert counts.units_that_fit(np.array([4, 2, 4, 2])) == 3
