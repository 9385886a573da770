"""`forecast --horizon` at each step: beside LightGBM on real panels, and its intervals on known rates.

python -m benchmarks.forecast_horizon real FOLDER [PANEL ...]
python -m benchmarks.forecast_horizon simulated [PANEL ...]

Every method is fitted afresh at each origin, on the rows before it, and LightGBM once for each step. The real
panels need lightgbm. Neither needs Spark.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import betainc

from benchmarks.forecast_accuracy import compared, real_panels, rivals, with_memory
from benchmarks.forecast_panels import SCENARIOS, LocalPanel, Scenario
from binshrink_spark.forecasting.horizon.later_steps import fit_later_steps
from binshrink_spark.forecasting.panel.cases import Cases, next_cases

HORIZON = 7
# Each with its number of seeds.
PANELS = {
    "no drift": (Scenario(units=1000), 1),
    "fast drift": (Scenario(units=1000, drift=0.15, size=100), 1),
    "large display ads": (SCENARIOS["large display ads"], 3),
    "wild and dead ads": (Scenario(units=1000, wild=0.03, drift=0.02), 1),
    "weekday pattern": (Scenario(units=1000, cycle=0.4, drift=0.03), 1),
    "5 units, drift": (Scenario(units=5, size=200, drift=0.08), 40),
    "5 units, drift, ten days": (Scenario(units=5, size=200, drift=0.08, periods=17), 40),
    "4 units, shared shocks": (Scenario(units=4, size=1000, shocks=0.3, drift=0.02), 40),
    "5 units, no drift": (Scenario(units=5, size=200), 20),
    "40 units, drift": (Scenario(units=40, size=200, drift=0.08), 6),
}


def forecast_steps(
    cells: pd.DataFrame, period: str | None, covariates: list[str], horizon: int = HORIZON
) -> pd.DataFrame:
    """A row for each unit and step. `first` is the estimate of the first step."""
    panel = LocalPanel(cells, period, covariates, horizon)
    sample, calendar = panel.sample(), panel.calendar
    forecaster = sample.fit_before(len(calendar))
    [later], _ = fit_later_steps(panel, {len(calendar): forecaster})
    cases = Cases.joined([next_cases(part, calendar, sample.common) for part in panel.parts])
    first = forecaster(cases, panel.level_sums(cases, sample.common))
    return pd.concat(
        pd.DataFrame(vars(later(cases, first, np.full(len(cases), step)))).assign(
            unit=panel.units, step=step, period=time, first=first.estimate
        )
        for step, time in enumerate(calendar.coming, 1)
    )


def on_known_rates(scenario: Scenario, seeds: int, horizon: int = HORIZON) -> pd.DataFrame:
    """By step: the coverage and mean width of 95% intervals, and the level, on the last periods."""
    found = []
    for seed in range(seeds):
        cells = scenario.draw(seed)
        past = cells[cells.period < scenario.periods - horizon]
        found.append(forecast_steps(past, scenario.period, [], horizon).merge(cells, on=["unit", "period"]))
    rows = pd.concat(found)
    shapes = rows.concentration * rows.estimate, rows.concentration * (1 - rows.estimate)
    rows["coverage"] = (betainc(*shapes, rows.truth) - 0.5).abs() < 0.475
    rows["spread"] = (rows.concentration * rows.estimate * (1 - rows.estimate)) ** -0.5
    means = rows.groupby("step")[["coverage", "spread", "estimate", "truth"]].mean()
    return means[["coverage", "spread"]].assign(level=means.estimate / means.truth)


def on_real_rates(
    cells: pd.DataFrame, period: str | None, covariates: list[str], steps: list[int], origins: int
) -> pd.DataFrame:
    """By step: each method's deviance over that of the beta prior on a window, at the same origins."""
    periods, horizon = np.unique(cells.period), max(steps)
    places = np.linspace(0.6 * len(periods), len(periods) - horizon, origins).astype(int)
    # After a gap, the first step would not be the origin's own period.
    chosen = np.intersect1d(periods[places], periods + 1)
    own = pd.concat(forecast_steps(cells[cells.period < at], period, covariates, horizon) for at in chosen)
    scores = {}
    for step in steps:
        described = with_memory(cells, covariates, step)
        found = pd.concat(rivals(described, at, step) for at in chosen)
        found = found.merge(own[own.step == step], on=["unit", "period"])
        unchanged = compared(found.assign(estimate=found["first"]), found.successes)["forecast"]
        scores[step] = compared(found, found.successes) | {"first step, repeated": unchanged}
    return pd.DataFrame(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="which", required=True)
    real, simulated = commands.add_parser("real"), commands.add_parser("simulated")
    real.add_argument("folder", type=Path)
    real.add_argument("--steps", type=int, nargs="+", default=list(range(1, HORIZON + 1)))
    real.add_argument("--origins", type=int, default=6)
    for command in (real, simulated):
        command.add_argument("panels", nargs="*")
    given = parser.parse_args()
    panels = real_panels(given.folder) if given.which == "real" else PANELS
    for name in given.panels or panels:
        if given.which == "real":
            found = on_real_rates(*panels[name], given.steps, given.origins)
        else:
            found = on_known_rates(*panels[name]).T
        print(name, found.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()
