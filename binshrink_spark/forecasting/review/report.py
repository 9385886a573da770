"""What a run of `forecast` has to say."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import WINDOW
from binshrink_spark.forecasting.review import level_alerts
from binshrink_spark.forecasting.review.alerts import incident_periods
from binshrink_spark.forecasting.review.backtest import REFERENCE, Backtest
from binshrink_spark.forecasting.review.summary import (
    ForecastSummary,
    common_of,
    delay_of,
    in_words,
    memory_of,
    weights_by_age,
)
from binshrink_spark.runs.drawing import BLUE, GREY, INK, ORANGE, as_percent
from binshrink_spark.runs.review import Listing, Plot, Review

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHOWN_PERIODS = 120
POINT_EVENTS = 8
FAR_BEHIND = 1.5  # a greater ratio is drawn at the edge, so that the others can be told apart
SIGNIFICANT = 2  # standard errors


@dataclass(frozen=True, eq=False)
class Example:
    key: str
    periods: Array
    successes: Array
    trials: Array
    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Findings:
    """What the report shows beyond the summary."""

    sample: Sample
    forecaster: Forecaster
    backtest: Backtest
    weights: dict[str, tuple[float, Array]]
    examples: list[Example]

    @classmethod
    def of(
        cls, sample: Sample, forecaster: Forecaster, backtest: Backtest, examples: list[Example]
    ) -> "Findings":
        return cls(sample, forecaster, backtest, weights_by_age(sample, forecaster), examples)

    def figures(self) -> dict[str, Any]:
        """The fields of the summary that follow from the fit."""
        calendar, backtest = self.forecaster.calendar, self.backtest
        memory = {band: memory_of(*found) for band, found in self.weights.items()}
        common = common_of(self.forecaster)
        return {
            "period": calendar.period,
            "forecast_for": calendar.label(len(calendar)),
            "backtest_periods": backtest.periods,
            "backtest": {method: backtest.score(method) for method in backtest.forecasts},
            "error_removed": backtest.error_removed(),
            "memory": memory,
            "common": common,
            "learned": in_words(memory, common, self.forecaster),
            "incidents": incident_periods(self.sample),
            "incidents_by_level": level_alerts.incidents_of_levels(self.sample),
            "delay": delay_of(self.sample),
            "dispersion": self.forecaster.dispersion.value,
            "warnings": tuple(self.forecaster.dispersion.warnings),
        }


def review(findings: Findings, summary: ForecastSummary) -> Review:
    calendar, noun = findings.forecaster.calendar, findings.forecaster.calendar.noun
    names = {
        "last_period": f"raw rate of the last {noun}",
        "window": f"raw rate of {WINDOW} {noun}s",
        "history": "raw rate of all history",
        "beta_window": f"beta prior on {WINDOW} {noun}s",
        "forecast": "forecast",
    }
    plots = [
        Plot(
            "backtest",
            "The backtest",
            f"Each method's loss in the next {noun}, over that of the {names['beta_window']}; "
            "lower is better. Bars reach two standard errors. The losses include binomial noise, which no "
            "method can remove.",
            partial(_draw_backtest, summary, names),
        ),
        Plot(
            "common_rate",
            "The rate that all units share",
            f"The common rate, its forecast from the {noun}s before, and the pooled rate, which also "
            "moves with the mix of units. A cross marks an incident, which is left out of the fit.",
            partial(_draw_common, findings.forecaster),
        ),
        Plot(
            "histories",
            "A few units",
            f"Raw rates, with quiet {noun}s pooled, and the forecast for {summary.forecast_for} with its "
            "interval. The dashed line is the raw rate of all history.",
            partial(_draw_examples, findings.examples, calendar),
            shows_units=True,
        ),
        Plot(
            "memory",
            "How fast the forecast forgets",
            f"The share of a forecast that comes from a unit's own latest {noun}s, under even traffic.",
            partial(_draw_memory, findings.weights, noun),
        ),
    ]
    if summary.realised:
        plots.insert(0, summary.realised.plot)
    scores = Listing(
        f"Backtest on the last {counted(summary.backtest_periods, noun)}",
        ("method", "deviance ratio", "standard error", "risk ratio", "standard error"),
        [
            (names[method], *np.round(list(asdict(score).values()), 3))
            for method, score in summary.backtest.items()
        ],
        on_terminal=True,
    )
    zone = f" ({summary.time_zone})" * bool(summary.time_zone)
    when = {"week": "the week of ", None: "period "}.get(summary.period, "")
    gain, is_clear = _gain(findings.backtest, summary, names, noun)
    verdict = [
        *([summary.calls.sentence(summary.units, summary.threshold or 0.0)] if summary.calls else []),
        *([summary.winners.sentence()] if summary.winners else []),
        f"Forecast {counted(summary.units, 'rate')} for {when}{summary.forecast_for}{zone}, from "
        f"{counted(summary.periods, noun)}. The overall rate was {100 * summary.last_period.rate:.3g}% in "
        f"the last {noun}, and {100 * summary.pooled_rate:.3g}% in all of them.",
        *[gain] * (not is_clear),  # a forecast that is no better than a simple rule must say so at once
        *_realised_in_words(summary, names[REFERENCE]),
    ]
    method = [*[gain] * is_clear, *_error_removed(summary.error_removed, names["window"]), *summary.learned]
    listings = [
        scores,
        *_incident_listing(findings.sample),
        *level_alerts.listings(summary.incidents_by_level),
    ]
    found = Review("Forecast rates", verdict, _metrics(summary), plots, listings, method)
    return summary.delay.added_to(found, noun) if summary.delay else found


def _gain(backtest: Backtest, summary: ForecastSummary, names: dict[str, str], noun: str) -> tuple[str, bool]:
    """A sentence, and whether there is a clear gain."""
    rivals = [method for method in summary.backtest if method != "forecast"]
    best = min(rivals, key=lambda method: summary.backtest[method].deviance_ratio)
    score = backtest.score("forecast", best)
    gain, error = 1 - score.deviance_ratio, score.deviance_ratio_se
    if not 0 < summary.successes < summary.trials or np.isnan(gain):
        return "No gain can be measured, as the outcome never varies.", False
    tested = f"In a backtest on the last {counted(backtest.periods, noun)}"
    rival = f"the best simple rule, the {names[best]}"
    if gain <= SIGNIFICANT * error:
        found = "no gain: it did worse than" if gain < -SIGNIFICANT * error else "no clear gain over"
        figures = f"deviance {-gain:+.1%}, standard error {error:.1%}"
        return f"{tested} there is {found} {rival} ({figures}).", False
    return f"{tested}, its deviance was {gain:.1%} below that of {rival} (standard error {error:.1%}).", True


def _realised_in_words(summary: ForecastSummary, reference: str) -> list[str]:
    if summary.realised is None:
        return []
    caveat = f" That {summary.period or 'period'} had an incident, so this says little of the forecast."
    return [
        summary.realised.sentence(reference) + caveat * (summary.realised.forecast_for in summary.incidents)
    ]


def _incident_listing(sample: Sample) -> list[Listing]:
    calendar, common = sample.calendar, sample.common
    rows = [
        (
            str(calendar.label(index)),
            int(calendar.trials[index]),
            float(common.observed[index]),
            float(common.realised[index]),
        )
        for index in np.flatnonzero(common.incidents)
    ]
    return (
        [
            Listing(
                "Incidents, left out of the fit", (calendar.noun, "trials", "common rate", "expected"), rows
            )
        ]
        if rows
        else []
    )


def _error_removed(share: float | None, rival: str) -> list[str]:
    if share is None:
        return []
    change = f"{min(share, 0.99):.0%} below" if share >= 0 else f"{-share:.0%} above"
    return [
        f"Apart from binomial noise, the backtest's squared error was about {change} that of the {rival}."
    ]


def _metrics(summary: ForecastSummary) -> dict[str, float | None]:
    return {
        "error_removed": summary.error_removed,
        "periods": summary.periods,
        "successes": summary.successes,
        "trials": summary.trials,
        **summary.last_period.metrics,
        "common_rate": summary.common.rate,
        "common_shocks": summary.common.shocks,
        "incidents": len(summary.incidents),
        **(summary.realised.metrics if summary.realised else {}),
        **{f"memory.{band}": memory.periods for band, memory in summary.memory.items()},
        **{
            f"{name}.{method}": value
            for method, score in summary.backtest.items()
            for name, value in asdict(score).items()
        },
        **(summary.calls.metrics if summary.calls else {}),
        **(summary.winners.metrics if summary.winners else {}),
    }


def _draw_backtest(summary: ForecastSummary, names: dict[str, str], figure: "Figure") -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name, title in zip(
        panels, ("deviance_ratio", "risk_ratio"), ("deviance", "squared error"), strict=True
    ):
        for place, (method, score) in enumerate(summary.backtest.items()):
            ratio, error = getattr(score, name), getattr(score, f"{name}_se")
            colour = BLUE if method == "forecast" else GREY
            shown, marker, reach = (FAR_BEHIND, ">", 0) if ratio > FAR_BEHIND else (ratio, "o", error)
            axes.errorbar(shown, place, xerr=SIGNIFICANT * reach, fmt=marker, color=colour)
            axes.annotate(f"{ratio:.3f}", (shown, place), (0, 7), textcoords="offset points", ha="center")
        axes.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
        axes.set(xlabel=f"{title}, as a ratio", ylim=(len(names) - 0.5, -0.6))
        axes.margins(x=0.15)
    panels[0].set_yticks(range(len(names)), list(names.values()))


def _time_axis(axes: "Axes", calendar: Calendar, ticks: int) -> None:
    times = calendar.times[-SHOWN_PERIODS - 1 :]
    places = np.unique(np.linspace(times[0], times[-1], ticks).round().astype(int))
    axes.set_xticks(places, [str(calendar.scale.label(place)).replace("T", "\n") for place in places])
    as_percent(axes.yaxis)


def _draw_common(forecaster: Forecaster, figure: "Figure") -> None:
    axes, calendar, shown = figure.subplots(), forecaster.calendar, slice(-SHOWN_PERIODS, None)
    axes.plot(
        calendar.periods[shown],
        (calendar.successes / calendar.trials)[shown],
        ".",
        color=GREY,
        label="pooled",
    )
    axes.plot(
        calendar.periods[shown], forecaster.common.realised[shown], color=INK, linewidth=1.2, label="common"
    )
    axes.plot(
        calendar.times[1:][shown],
        forecaster.common.forecast[1:][shown],
        color=BLUE,
        linewidth=1.2,
        label="forecast",
    )
    axes.plot(calendar.times[-1], forecaster.common.forecast[-1], "o", color=BLUE)
    is_incident = forecaster.common.incidents[shown]
    if is_incident.any():
        observed = forecaster.common.observed[shown][is_incident]
        axes.plot(
            calendar.periods[shown][is_incident], observed, "x", color=ORANGE, markersize=8, label="incident"
        )
    _time_axis(axes, calendar, 5)
    axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))


def _pooled_points(unit: Example, first: int) -> tuple[Array, Array]:
    """Times and raw rates of runs of periods, each long enough for its rate to be more than noise."""
    shown = (unit.periods >= first) & (unit.trials > 0)
    periods, successes, trials = unit.periods[shown], unit.successes[shown], unit.trials[shown]
    runs = max(min(successes.sum(), (trials - successes).sum()) // POINT_EVENTS, 4)
    run = np.unique((trials.cumsum() - trials / 2) * runs // trials.sum(), return_inverse=True)[1]
    sizes = np.bincount(run, trials)
    return np.bincount(run, trials * periods) / sizes, np.bincount(run, successes) / sizes


def _draw_examples(examples: list[Example], calendar: Calendar, figure: "Figure") -> None:
    for place, unit in enumerate(examples, 1):
        axes = figure.add_subplot(2, 2, place)
        axes.plot(*_pooled_points(unit, calendar.periods[-SHOWN_PERIODS:][0]), ".", color=GREY)
        axes.axhline(unit.successes.sum() / unit.trials.sum(), color=ORANGE, linewidth=1, linestyle="--")
        axes.plot([calendar.times[-1]] * 2, [unit.lower, unit.upper], color=BLUE)
        axes.plot(calendar.times[-1], unit.estimate, "o", color=BLUE)
        axes.set_title(f"{unit.key[:30]}: {unit.trials.sum():,} trials", fontsize="medium", parse_math=False)
        _time_axis(axes, calendar, 3)


def _draw_memory(weights: dict[str, tuple[float, Array]], noun: str, figure: "Figure") -> None:
    axes = figure.subplots()
    for (band, (trials, by_age)), colour in zip(weights.items(), (GREY, ORANGE, BLUE), strict=True):
        shares = np.append(0, by_age.cumsum())[: SHOWN_PERIODS + 1]
        axes.plot(shares, color=colour, label=f"{band} units: {trials:,.0f} trials per {noun}")
    axes.set(xlabel=f"latest {noun}s", ylim=(0, 1.02))
    axes.locator_params(axis="x", integer=True)
    as_percent(axes.yaxis)
    axes.legend(frameon=False)
