"""`forecast --success-time`, on Criteo's conversions as they stood on past days and on known rates.

python -m benchmarks.forecast_delays real FOLDER
python -m benchmarks.forecast_delays simulated
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.forecasting.common.rate import deviance
from binshrink_spark.forecasting.model.forecaster import Forecasts

ORIGINS = range(42, 73, 6)  # the log follows the sales of later clicks for less than their whole 30 days
SIMULATED = {
    "steady rates": Scenario(units=800, periods=56, size=100),
    "drifting rates": Scenario(units=800, periods=56, size=100, drift=0.05),
    "shared shocks and a weekday pattern": Scenario(units=400, periods=56, size=100, shocks=0.1, cycle=0.2),
    "rare successes": Scenario(units=1500, periods=56, rate=0.004),
    "20 units": Scenario(units=20, periods=56, size=200),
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


def on_known_rates(scenario: Scenario, seed: int, **delays: float) -> dict[str, float]:
    cells, origin = scenario.draw(seed), scenario.periods - 1
    found = LocalPanel(as_it_stood(with_arrivals(cells, seed, **delays), origin), "day").forecast()
    found = cells[cells.period == origin].join(Forecasts(**found).columns(0.95), on="unit", how="inner")
    covered = found.truth.between(found.lower, found.upper)
    return {"level": found.estimate.sum() / found.truth.sum(), "coverage": covered.mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["real", "simulated"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    if given.which == "real":
        real(given.folder)
        return
    cases = [(name, scenario, {}) for name, scenario in SIMULATED.items()]
    for name, scenario, delays in [*cases, ("no prompt successes", SIMULATED["steady rates"], {"prompt": 0})]:
        found = pd.DataFrame(on_known_rates(scenario, seed, **delays) for seed in range(given.seeds))
        print(name, found.mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
