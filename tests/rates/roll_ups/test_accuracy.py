"""Roll-ups against the true rates of a simulation, and against held-out trials."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import binshrink_spark as bs
from benchmarks.roll_ups import CASES, figures, held_out, judged, level_means, simulate
from binshrink_spark.rates.roll_ups.effects import MISSED, LevelResiduals, MissedEffects


def test_the_prior_recovers_a_two_level_model():
    """A fit has followed effects of the variance 0.25 as it should, and has missed others of 1/64."""
    random = np.random.default_rng(0)
    information = random.lognormal(3, 2, 5000)
    noise = 1 / (1 + 0.25 * information)
    levels = LevelResiduals((noise + information / 64) * random.chisquare(1, 5000), information)
    prior = MissedEffects.fit(levels, predicted_variance=1.0)
    assert prior.weights @ MISSED.ravel() == pytest.approx(1 / 64, rel=0.3)
    best_gains = 1 - noise / (noise + information / 64)
    assert np.abs(prior.gains(levels)[0] - best_gains).mean() < 0.05


@pytest.mark.parametrize(
    "name",
    [
        "Level effects",
        "--prediction",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("No level effects", "--by account", "--cluster", "Two arms", "--value")
        ),
    ],
)
def test_small_and_large_levels_are_covered_and_no_worse_than_raw(name):
    levels = judged(CASES[name], 0).sort_values("trials")
    small, large = (figures(half) for half in (levels[: len(levels) // 2], levels[len(levels) // 2 :]))
    # Each half has about 400 levels, so its coverage has a standard error of 0.01.
    assert 0.92 < small[0] < 0.99 and 0.92 < large[0] < 0.99
    assert small[1] < 0.9 and large[1] < 1.03


def test_overlapping_columns_do_not_disturb_each_other():
    random, units = np.random.default_rng(0), 10_000
    first = random.integers(30, size=units)
    second = np.where(random.random(units) < 0.7, first // 2, random.integers(20, size=units))
    truth = expit(random.normal(-1.5, 0.5, 30)[first] + random.normal(0, 0.5, 20)[second])
    ads = pd.DataFrame({"first": first, "second": second, "truth": truth, "n": 8, "guess": 0.2})
    ads["y"] = random.binomial(8, truth)
    options = {"successes": "y", "trials": "n", "prediction": "guess", "replicates": 10}
    table = bs.estimate(ads, roll_up=["first", "second"], **options).tables["roll_ups"]
    assert figures(table.assign(truth=level_means(table, ads, "truth")))[1] < 1.2  # one pass gives about 3


def test_one_huge_order_does_not_lift_its_level():
    ads = simulate(replace(CASES["--value"], units=2000, levels=(100, 10, 3)), 0)
    lucky = ads.query("y == 1").index[0]
    own = ads["account"] == ads["account"][lucky]
    huge = ads.assign(revenue=ads["revenue"] + (ads.index == lucky) * ads["revenue"][own].sum())
    options = {"successes": "y", "trials": "n", "value": "revenue", "roll_up": "account", "replicates": 10}
    worth = (bs.estimate(rows, **options).estimates.eval("n * value") for rows in (ads, huge))
    before, after = (amounts[own].sum() / amounts[~own].sum() for amounts in worth)
    assert after / before < 1.15  # by the raw amounts it doubles


def test_the_luck_of_a_small_level_does_not_raise_the_top_values():
    case = replace(CASES["--value, heavy tails"], units=6000, levels=(300, 20, 3), effect=0.2, trials=30)
    ads = simulate(case, 0)
    options = {
        "successes": "y",
        "trials": "n",
        "value": "revenue",
        "categorical": "campaign",
        "replicates": 10,
    }
    plain, rolled_up = (bs.estimate(ads, **options, roll_up=x).estimates["value"] for x in ((), "campaign"))
    top = rolled_up.nlargest(120)
    assert top.sum() < 1.05 * plain.nlargest(120).sum()  # following every level's orders gives 1.45


def test_visitors_who_see_several_ads_widen_the_interval():
    case = replace(CASES["--cluster"], units=1500, levels=(300, 150, 3), visitors=5, unevenness=0.5)
    coverage, _ = figures(judged(case, 0).query("column == 'account'"))
    assert coverage > 0.9


@pytest.mark.slow
def test_held_out_home_runs(data):
    seasons = pd.read_parquet(data / "lahman_player_season.parquet")
    units = seasons.assign(y=seasons["home_runs"], n=seasons["at_bats"])
    coverage, error = figures(held_out(units, ["player", "year"], 0))
    assert 0.92 < coverage < 0.98 and error < 1
