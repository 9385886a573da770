"""`forecast --success-time`, on Criteo's conversions as they stood on past days and on known rates.

python -m benchmarks.forecast_delays real FOLDER
python -m benchmarks.forecast_delays simulated
python -m benchmarks.forecast_delays fixed
python -m benchmarks.forecast_delays untimed FOLDER
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import betabinom

from benchmarks.forecast_accuracy import real_panels
from benchmarks.forecast_panels import SCENARIOS, LocalPanel, Scenario
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.forecasting.common.shortfall import shortfall
from binshrink_spark.forecasting.model.fit import fit_common
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.forecasting.review import alerts

ORIGINS = range(42, 73, 6)  # the log follows the sales of later clicks for less than their whole 30 days
NIGHTS = (*range(19, 59, 4), *range(59, 73))
SIMULATED = {
    "steady rates": Scenario(units=800, periods=56, size=100),
    "drifting rates": Scenario(units=800, periods=56, size=100, drift=0.05),
    "shared shocks and a weekday pattern": Scenario(units=400, periods=56, size=100, shocks=0.1, cycle=0.2),
    "rare successes": Scenario(units=1500, periods=56, rate=0.004),
    "20 units": Scenario(units=20, periods=56, size=200),
}
DAILY = Scenario(units=200, periods=43, size=100, size_spread=1)
FIXED = {
    "7 days": (DAILY, {7: 1}),
    "7 days, with three weeks of history": (replace(DAILY, periods=22), {7: 1}),
    "7 days, with drift and a weekday pattern": (replace(DAILY, drift=0.05, cycle=0.2), {7: 1}),
    "7 days, with 8 units": (replace(DAILY, units=8, size=500), {7: 1}),
    "at least 7 days": (DAILY, {7: 0.5, 8: 0.2, 9: 0.2, 12: 0.1}),
    "0.2% at once, the rest 7 days": (DAILY, {0: 0.002, 7: 0.998}),
    "30% at once, the rest 7 days": (DAILY, {0: 0.3, 7: 0.7}),
    "1 week, by the week": (replace(DAILY, period="week", periods=13), {1: 1}),
    "24 hours, by the hour": (replace(DAILY, period="hour", periods=120, units=60, cycle=0.2), {24: 1}),
}


def as_it_stood(rows: pd.DataFrame, origin: int) -> pd.DataFrame:
    """The rows of earlier periods, with the successes that had arrived."""
    past = rows[rows.period < origin]
    return past.assign(successes=past.successes.where(past.arrival < origin, 0))


def with_arrivals(cells: pd.DataFrame, seed: int, prompt: float = 0.5, spread: float = 0.6) -> pd.DataFrame:
    """A row for each cell's failures and prompt successes, and one for each delay.

    The other successes take up to 25 periods. Units differ in both their prompt share and their usual delay.
    """
    random = np.random.default_rng(seed)
    slowness = random.lognormal(0, spread, (2, cells.unit.max() + 1))[:, cells.unit]
    late = random.binomial(cells.successes, 1 - prompt ** slowness[0])
    rows = np.repeat(np.arange(len(cells)), late)
    delays = np.minimum(random.geometric(1 / (1 + 3 * slowness[1, rows] ** 0.5)), 25)
    counts = pd.Series(1, [rows, delays]).groupby(level=[0, 1]).sum()
    rows, delays = (counts.index.get_level_values(level) for level in (0, 1))
    later = cells.iloc[rows].assign(successes=counts.to_numpy(), trials=counts.to_numpy())
    first = cells.assign(successes=cells.successes - late, trials=cells.trials - late, arrival=cells.period)
    return pd.concat([first, later.assign(arrival=later.period + delays.to_numpy())], ignore_index=True)


def with_fixed_delays(cells: pd.DataFrame, seed: int, shares: dict[int, float]) -> pd.DataFrame:
    """Likewise, where each delay has this share of every unit's successes."""
    counts = np.random.default_rng(seed).multinomial(cells.successes, list(shares.values())).T
    failures = cells.assign(successes=0, trials=cells.trials - cells.successes, arrival=cells.period)
    by_delay = (
        cells.assign(successes=count, trials=count, arrival=cells.period + delay)[count > 0]
        for delay, count in zip(shares, counts, strict=True)
    )
    return pd.concat([failures, *by_delay], ignore_index=True)


def criteo(folder: Path) -> pd.DataFrame:
    rows = pd.read_parquet(folder / "criteo_partner_delays.parquet")
    period = pd.to_datetime(rows.click_date).to_numpy("datetime64[D]").astype(int)
    counts = {"successes": rows.clicks * rows.converted, "trials": rows.clicks}
    arrival = period + rows.delay_days.fillna(0).to_numpy(int)
    return pd.DataFrame({"unit": rows.partner, "period": period, "arrival": arrival, **counts})


def real(folder: Path) -> None:
    rows, found = criteo(folder), []
    for origin in rows.period.min() + np.array(ORIGINS):
        known = as_it_stood(rows, origin)
        inputs = {
            "without the option": known.drop(columns="arrival"),
            "with --success-time": known,
            "with hindsight": rows[rows.period < origin].drop(columns="arrival"),
        }
        forecasts = {name: LocalPanel(cells, "day").forecast().estimate for name, cells in inputs.items()}
        outcome = rows[rows.period == origin].groupby("unit")[["successes", "trials"]].sum().astype(float)
        found.append(outcome.join(pd.DataFrame(forecasts), how="inner").assign(origin=origin))
    days = pd.concat(found)
    losses = {name: deviance(days.successes, days.trials, days[name]).sum() for name in inputs}
    for name, loss in losses.items():
        sums = days.assign(expected=days.trials * days[name]).groupby("origin").sum()
        print(
            f"{name}: deviance {loss / losses['with hindsight']:.2f} of hindsight's, "
            f"forecast over actual sales {sums.expected.sum() / sums.successes.sum():.3f}",
            (sums.expected / sums.successes).round(2).tolist(),
        )


def is_warned(panel: LocalPanel) -> bool:
    return any("--success-time" in text for text in alerts.warnings(panel.fitted, 1))


def untimed(folder: Path) -> None:
    """Without the times of arrival: the nights that are warned, and clean panels that seem to be short."""
    rows = criteo(folder)
    for night in NIGHTS:
        origin = rows.period.min() + night
        panel = LocalPanel(as_it_stood(rows, origin).drop(columns="arrival"), "day")
        outcome = rows[rows.period == origin].groupby("unit")[["successes", "trials"]].sum()
        units = outcome.join(panel.forecast(), how="inner").query("trials * estimate >= 10")
        shapes = units.concentration * units.estimate, units.concentration * (1 - units.estimate)
        low, high = betabinom.interval(0.95, units.trials, *shapes)
        print(
            f"day {night}: warned {is_warned(panel)}, covered {units.successes.between(low, high).mean():.3f}"
        )
    for name, scenario in SIMULATED.items():
        found = on_known_rates(scenario, 0, with_arrivals, timed=False)
        print(name, {key: round(float(value), 3) for key, value in found.items()}, flush=True)
    clean = {name: found[:2] for name, found in real_panels(folder).items() if not found[2]}
    clean["Criteo in hindsight"] = rows[rows.period < origin].drop(columns="arrival"), "day"
    clean |= {
        name: (replace(on, units=min(on.units, 500)).draw(1), on.period) for name, on in SCENARIOS.items()
    }
    for name, (cells, period) in clean.items():
        ends = np.unique(np.linspace(cells.period.min() + 10, cells.period.max() + 1, 10).astype(int))
        panels = (LocalPanel(cells[cells.period < end], period) for end in ends)
        short = [shortfall(fit_common(panel, panel.calendar)[0], panel.calendar) > 0 for panel in panels]
        print(f"{name}: short on {sum(short)} of {len(short)} nights", flush=True)


def on_known_rates(scenario: Scenario, seed: int, delayed: Callable, timed: bool = True) -> dict[str, float]:
    cells, origin = scenario.draw(seed), scenario.periods - 1
    rows = as_it_stood(delayed(cells, seed), origin)
    panel = LocalPanel(rows if timed else rows.drop(columns="arrival"), scenario.period)
    found = panel.forecast()
    found = cells[cells.period == origin].join(Forecasts(**found).columns(0.95), on="unit", how="inner")
    covered = found.truth.between(found.lower, found.upper)
    level = found.estimate.sum() / found.truth.sum()
    return {"level": level, "coverage": covered.mean(), "warned": float(is_warned(panel))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["real", "simulated", "fixed", "untimed"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    if given.which in ("real", "untimed"):
        (real if given.which == "real" else untimed)(given.folder)
        return
    cases = [(name, scenario, with_arrivals) for name, scenario in SIMULATED.items()]
    cases.append(("no prompt successes", SIMULATED["steady rates"], partial(with_arrivals, prompt=0)))
    if given.which == "fixed":
        cases = [
            (name, on, partial(with_fixed_delays, shares=shares)) for name, (on, shares) in FIXED.items()
        ]
    for name, scenario, delayed in cases:
        found = pd.DataFrame(on_known_rates(scenario, seed, delayed) for seed in range(given.seeds))
        print(name, found.agg(["mean", "min", "max"]).round(3).to_dict("list"), flush=True)


if __name__ == "__main__":
    main()
