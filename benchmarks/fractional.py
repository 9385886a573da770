"""Fractional successes against known truth: python -m benchmarks.fractional"""

import argparse

import numpy as np
from scipy.special import expit, logit

from benchmarks.forecast_panels import LocalPanel, Scenario
from benchmarks.prior import show
from benchmarks.simulation import as_batch, fit_rows
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.learning.table import Batch

CREDITS = {"all 0.25": (0.25,), "0.1, 0.2 or 0.5": (0.1, 0.2, 0.5), "1, and a quarter 0.5": (1, 1, 1, 0.5)}
PANELS = {
    "steady": Scenario(units=200, periods=29, size=100),
    "drift": Scenario(units=200, periods=29, size=100, drift=0.07),
    "jitter": Scenario(units=200, periods=29, size=100, jitter=0.2),
    "jitter and shocks": Scenario(units=200, periods=29, size=100, jitter=0.2, shocks=0.15),
}
FORECASTS = 30  # a shock moves all units at once, so one forecast's coverage says little


def simulate(
    credits: tuple[float, ...], seed: int, units: int, size_spread: float
) -> tuple[Batch, np.ndarray]:
    """Each conversion is credited with one of these shares. Conversion rates are near 3%."""
    random = np.random.default_rng(seed)
    trials, (x, luck) = np.ceil(random.lognormal(5, size_spread, units)), random.normal(size=(2, units))
    converts = expit(logit(0.03) + 0.4 * x + 0.5 * luck)
    conversions = random.binomial(trials.astype(int), converts)
    successes = random.multinomial(conversions, np.ones(len(credits)) / len(credits)) @ credits
    return as_batch(successes, trials, random, [x]), converts * np.mean(credits)


def judge(
    credits: tuple[float, ...], seed: int, units: int = 10_000, size_spread: float = 1.5
) -> dict[str, float]:
    rows, truth = simulate(credits, seed, units, size_spread)
    (fitted, aware), (_, naive) = (fit_rows(rows, replicates=10, fractional=flag) for flag in (True, False))
    covered, without = (np.mean((c["lower"] <= truth) & (truth <= c["upper"])) for c in (aware, naive))
    return {
        "true": np.dot(credits, credits) / sum(credits),
        "dispersion": min((item.value for item in fitted.data.design_effect.dispersions), default=1.0),
        "coverage": covered,
        "coverage without": without,
        "error over without": np.divide(*(np.mean((c["estimate"] - truth) ** 2) for c in (aware, naive))),
    }


def judge_forecast(scenario: Scenario, credits: tuple[float, ...], seed: int) -> dict[str, float]:
    """The last period is forecast from the others."""
    cells = scenario.draw(seed)
    counts = np.random.default_rng(seed).multinomial(cells.successes, np.ones(len(credits)) / len(credits))
    cells, is_last = cells.assign(successes=counts @ credits), cells.period == scenario.periods - 1
    panel = LocalPanel(cells[~is_last], scenario.period)
    found = Forecasts(**panel.forecast()).columns(0.95).join(cells[is_last].set_index("unit"), how="inner")
    covered = (found.truth * np.mean(credits)).between(found.lower, found.upper)
    return {"dispersion": panel.forecaster.dispersion.value, "coverage": covered.mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    seeds = range(parser.parse_args().repeats)
    sizes = {"sizes vary": 1.5, "one size": 0.0}
    show(
        {
            (size, name): [judge(credits, seed, size_spread=spread) for seed in seeds]
            for size, spread in sizes.items()
            for name, credits in CREDITS.items()
        }
    )
    show(
        {
            (panel, name): [judge_forecast(scenario, credits, seed) for seed in range(FORECASTS)]
            for panel, scenario in PANELS.items()
            for name, credits in {"whole": (1,), **CREDITS}.items()
        }
    )


if __name__ == "__main__":
    main()
