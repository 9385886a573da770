"""How a forecast that was published earlier has fared, now that the input holds its period."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import Expression, coalesce, col, first_of, lit, row_count, struct, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.sums import Sums, merge, sum_by
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.input.periods import EDGE, Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.panel.cases import cases_at, cases_of_cells
from binshrink_spark.forecasting.panel.panel import Panel
from binshrink_spark.forecasting.panel.unit_tables import STEP, UNITS_AT_ONCE, slices_with_histories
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

    @classmethod
    def of(cls, period: str | int, sums: Array) -> "Realised":
        """From one step's `_band_sums`."""
        count, successes, _, expected, own, reference = sums.sum(axis=0).tolist()
        bands = tuple(ForecastBand(mean / n, y, mean) for _, y, n, mean, _, _ in sums.tolist() if n)
        return cls(
            period, int(count), successes, expected, own / reference if reference > 0 else np.nan, bands
        )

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


def score_published(
    history: Frame | None, names: list[str], panel: Panel, sample: Sample
) -> dict[int, Realised]:
    """By step: of the latest forecast whose period the input holds. `names` begin with the key's."""
    keys = dict(zip(panel.rows.keys, names, strict=False))
    stored = set(map(str.lower, history.columns)) if history is not None else set()
    if history is None or not {"forecast_for", "estimate", *map(str.lower, keys.values())} <= stored:
        return {}
    # A run without --horizon writes no step.
    step = coalesce(col(STEP), 1) if STEP in stored else lit(1)
    renamed = {key: col(name) for key, name in keys.items()}
    history = history.select("estimate", *STAMPS, **renamed, **{STEP: step.cast("bigint")})
    calendar = sample.calendar
    if not (latest := _latest(history, calendar)):
        return {}

    is_chosen = first_of([(one.rows, True) for one in latest])
    # A key repeats only if that night's --unit had more columns, and its forecasts are then for other units.
    published = history.where(is_chosen).aggregate(
        [*keys, STEP], {"published": when(row_count() == 1, col("estimate").max())}
    )
    units = panel.units.join(published.where(~col("published").is_null()), list(keys))
    priors = {origin: beta_window_prior(sample, origin) for origin in {one.origin for one in latest}}
    places = {one.step: (one.origin, one.index, priors[one.origin]) for one in latest}
    summed = partial(_band_sums, calendar, sample.common, places)
    sums = units.select(*panel.history_columns, STEP, "published").reduce(summed, batch_rows=UNITS_AT_ONCE)
    return {
        one.step: Realised.of(calendar.label(one.index), sums[one.step])
        for one in latest
        if one.step in sums and sums[one.step].any()
    }


@dataclass(frozen=True, eq=False)
class _Published:
    """One night's forecast for one step."""

    step: int
    origin: int  # the first period that it did not know
    index: int  # the period that it is for
    rows: Expression  # which of the history's are its own


def _latest(history: Frame, calendar: Calendar) -> list[_Published]:
    """For each step of the horizon, the latest forecast whose period the input holds."""
    starts = calendar.scale.starts(calendar.periods).to_pylist()
    held = history.where(col("forecast_for").is_in(starts) & (col(STEP) <= calendar.horizon))
    latest = struct(*STAMPS).max()
    found = []
    for step, period, run_date in held.aggregate(
        [STEP], {name: latest.field(name) for name in STAMPS}
    ).rows():
        index = starts.index(period)
        # Nothing is known before the first period, so a forecast from there has no reference.
        if origin := int(calendar.periods.searchsorted(calendar.periods[index] - step + 1)):
            rows = (col(STEP) == step) & (col("forecast_for") == period) & (col("run_date") == run_date)
            found.append(_Published(step, origin, index, rows))
    return found


def _band_sums(
    calendar: Calendar, common: CommonRate, places: dict[int, tuple[int, int, Array]], units: pa.Table
) -> Sums:
    """By step and band. A step's `places` are its origin, its period's index, and the reference's α and β."""
    sums = []
    for part, histories in slices_with_histories(units, calendar.periods):
        steps = part[STEP].to_numpy()[histories.units]
        for step in np.unique(steps).tolist():
            origin, index, prior = places[step]
            chosen = (steps == step) & (histories.period_index == index) & (histories.trials > 0)
            cases = cases_of_cells(histories, calendar, common, chosen).known_at(len(calendar), common)
            before = cases_at(
                histories, calendar, common, histories.units[chosen], np.full(len(cases), origin)
            )
            rate = part["published"].to_numpy()[histories.units[chosen]].clip(EDGE, 1 - EDGE)
            y, n, posterior, shared = (
                cases.successes,
                cases.trials,
                before.window + prior,
                common.forecast[index],
            )
            reference = (posterior[:, 0] / posterior.sum(axis=1)).clip(EDGE, 1 - EDGE)
            band = np.searchsorted(BAND_EDGES, rate * (1 - shared) / (shared * (1 - rate)))
            terms = np.ones(len(y)), y, n, n * rate, deviance(y, n, rate), deviance(y, n, reference)
            sums.append({step: sum_by(band, terms, len(BAND_EDGES) + 1)})
    return merge(sums)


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
