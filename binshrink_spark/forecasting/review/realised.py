"""How a forecast that was published earlier has fared, now that the input holds its period."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.sums import sum_by
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.input.periods import EDGE, Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.panel.cases import cases_of_cells
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.review.backtest import beta_window_prior
from binshrink_spark.runs.drawing import BLUE, GREY
from binshrink_spark.runs.review import Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


@dataclass(frozen=True, eq=False)
class RealisedScorer:
    """Scores the forecasts for one period of the calendar."""

    calendar: Calendar
    common: CommonRate
    period_index: int
    prior: Array  # α and β of the reference

    @classmethod
    def of(cls, sample: Sample, period_index: int) -> "RealisedScorer":
        return cls(sample.calendar, sample.common, period_index, beta_window_prior(sample, period_index))

    def sums(self, histories: Histories, published: Array) -> Array:
        """By band, from each unit's published forecast. These add over any parts of the units."""
        chosen = (histories.period_index == self.period_index) & (histories.trials > 0)
        cases = cases_of_cells(histories, self.calendar, self.common, chosen)
        cases = cases.known_at(len(self.calendar), self.common)
        y, n, rate = cases.successes, cases.trials, published[histories.units[chosen]].clip(EDGE, 1 - EDGE)
        posterior = cases.window + self.prior
        reference = (posterior[:, 0] / posterior.sum(axis=1)).clip(EDGE, 1 - EDGE)
        common = self.common.forecast[self.period_index]
        band = np.searchsorted(BAND_EDGES, rate * (1 - common) / (common * (1 - rate)))
        terms = np.ones(len(y)), y, n, n * rate, deviance(y, n, rate), deviance(y, n, reference)
        return sum_by(band, terms, len(BAND_EDGES) + 1)

    def result(self, sums: Array) -> Realised | None:
        units, successes, _, expected, own, reference = sums.sum(axis=0).tolist()
        bands = tuple(ForecastBand(mean / n, y, mean) for _, y, n, mean, _, _ in sums.tolist() if n)
        label, ratio = self.calendar.label(self.period_index), own / reference if reference > 0 else np.nan
        return Realised(label, int(units), successes, expected, ratio, bands) if units else None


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
