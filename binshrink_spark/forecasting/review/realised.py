"""How a forecast that was published earlier has fared, now that the input holds its period."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import col, row_count, struct, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums, sum_by
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.input.periods import EDGE, Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.panel.cases import cases_of_cells
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import UNITS_AT_ONCE, slices_with_histories
from binshrink_spark.forecasting.review.backtest import beta_window_prior
from binshrink_spark.runs.drawing import BLUE, GREY
from binshrink_spark.runs.review import Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STAMPS = ("forecast_for", "run_date")
BAND_EDGES = np.array([0.5, 0.8, 1.25, 2])  # of a forecast's odds over the common odds


@dataclass(frozen=True)
class ForecastBand:
    """Units whose forecasts were alike."""

    mean_forecast: float
    successes: float
    expected_successes: float


@dataclass(frozen=True)
class Realised:
    """Over the units that were forecast and then had trials.

    Under `--success-time`, the expected successes are those that should have arrived by now.
    """

    forecast_for: str | int
    units: int
    successes: float
    expected_successes: float
    deviance_ratio: float  # over that of the backtest's reference, the beta prior on a window
    bands: tuple[ForecastBand, ...]

    @property
    def metrics(self) -> dict[str, float]:
        names = "units", "successes", "expected_successes", "deviance_ratio"
        return {f"realised.{name}": getattr(self, name) for name in names}

    def sentence(self, reference: str) -> str:
        ratio = f" Its deviance was {self.deviance_ratio:.3f} times that of the {reference}."
        return (
            f"The forecast that was published for {self.forecast_for} expected "
            f"{self.expected_successes:,.0f} successes from {counted(self.units, 'unit')}, "
            f"and {self.successes:,.0f} came."
        ) + ratio * bool(np.isfinite(self.deviance_ratio))

    @property
    def plot(self) -> Plot:
        caption = (
            f"The successes that the forecast for {self.forecast_for} expected, and those that came, "
            "with the units grouped by their forecast."
        )
        return Plot("realised", "Whether the last forecast came true", caption, partial(_draw, self.bands))


def score_published(history: Frame | None, names: list[str], panel: Panel, sample: Sample) -> Realised | None:
    """Of the latest forecast in the history whose period the input holds. `names` begin with the key's."""
    keys = dict(zip(panel.rows.keys, names, strict=False))
    needed = {"forecast_for", "estimate", *map(str.lower, keys.values())}
    if history is None or not needed <= set(map(str.lower, history.columns)):
        return None
    calendar, common = sample.calendar, sample.common
    starts = calendar.scale.starts(calendar.periods).to_pylist()
    # Nothing is known before the first period, so it has no reference to be compared with.
    held, latest = history.where(col("forecast_for").is_in(starts[1:])), struct(*STAMPS).max()
    [(period, run_date)] = held.aggregate([], {name: latest.field(name) for name in STAMPS}).rows()
    if period is None:
        return None

    rows = history.where((col("forecast_for") == period) & (col("run_date") == run_date))
    rows = rows.select("estimate", **{key: col(name) for key, name in keys.items()})
    # A key repeats only if that night's --unit had more columns, and its forecasts are then for other units.
    published = rows.aggregate(list(keys), {"published": when(row_count() == 1, col("estimate").max())})
    units = panel.units.join(published.where(~col("published").is_null()), list(keys))
    index = starts.index(period)
    summed = partial(_band_sums, calendar, common, index, beta_window_prior(sample, index))
    sums = units.select(*panel.history_columns, "published").reduce(summed, batch_rows=UNITS_AT_ONCE)
    if not (sums and sums[0].any()):
        return None
    count, successes, _, expected, own, reference = sums[0].sum(axis=0).tolist()
    bands = tuple(ForecastBand(mean / n, y, mean) for _, y, n, mean, _, _ in sums[0].tolist() if n)
    ratio = own / reference if reference > 0 else np.nan
    return Realised(calendar.label(index), int(count), successes, expected, ratio, bands)


def _band_sums(calendar: Calendar, common: CommonRate, index: int, prior: Array, units: pa.Table) -> Sums:
    """By band, for the period with this index. `prior` is α and β of the reference."""
    sums, shared = [], common.forecast[index]
    for part, histories in slices_with_histories(units, calendar.periods):
        chosen = (histories.period_index == index) & (histories.trials > 0)
        cases = cases_of_cells(histories, calendar, common, chosen).known_at(len(calendar), common)
        rate = part["published"].to_numpy()[histories.units[chosen]].clip(EDGE, 1 - EDGE)
        y, n, posterior = cases.successes, cases.trials, cases.window + prior
        reference = (posterior[:, 0] / posterior.sum(axis=1)).clip(EDGE, 1 - EDGE)
        band = np.searchsorted(BAND_EDGES, rate * (1 - shared) / (shared * (1 - rate)))
        terms = np.ones(len(y)), y, n, n * rate, deviance(y, n, rate), deviance(y, n, reference)
        sums.append(sum_by(band, terms, len(BAND_EDGES) + 1))
    return {0: sum(sums)}


def _draw(bands: tuple[ForecastBand, ...], figure: "Figure") -> None:
    axes, places = figure.subplots(), np.arange(len(bands))
    for shift, label, colour, heights in (
        (-0.2, "expected", BLUE, [band.expected_successes for band in bands]),
        (0.2, "actual", GREY, [band.successes for band in bands]),
    ):
        axes.bar_label(
            axes.bar(places + shift, heights, 0.4, color=colour, label=label), [f"{h:,.0f}" for h in heights]
        )
    axes.set_xticks(places, [f"{100 * band.mean_forecast:.3g}%" for band in bands])
    axes.set(xlabel="mean forecast", ylabel="successes")
    axes.margins(y=0.12)
    axes.legend(frameon=False)
