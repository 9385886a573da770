"""What a run with `--horizon` has to say of each step."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.errors import counted
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.forecasting.horizon.later_steps import LaterSteps
from binshrink_spark.forecasting.horizon.pairs import Pairs
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.review.backtest import Backtest, Score, simple_forecasts
from binshrink_spark.forecasting.review.realised import Realised
from binshrink_spark.runs.drawing import BLUE, GREY, ORANGE
from binshrink_spark.runs.review import Listing, Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TERMINAL_STEPS = 14


@dataclass(frozen=True)
class Step:
    """One period of the horizon."""

    periods_ahead: int
    forecast_for: str | int
    backtest: dict[str, Score]  # empty where the backtest's periods do not reach so far
    calls: Calls | None
    value_calls: Calls | None
    realised: Realised | None  # of the latest forecast that was published so many periods ahead

    @property
    def metrics(self) -> dict[str, float]:
        found = self.realised.metrics if self.realised else {}
        if self.backtest:
            found |= vars(self.backtest["forecast"])
        if self.calls:
            found |= {"calls.above": self.calls.above, "calls.below": self.calls.below}
        return {f"ahead.{self.periods_ahead}.{name}": value for name, value in found.items()}


def steps_of(
    calendar: Calendar,
    scores: dict[int, dict[str, Score]],
    calls: dict[int, Calls],
    value_calls: dict[int, Calls],
    realised: dict[int, Realised],
) -> tuple[Step, ...]:
    return tuple(
        Step(
            step,
            calendar.scale.label(period),
            scores.get(step, {}),
            calls.get(step),
            value_calls.get(step),
            realised.get(step),
        )
        for step, period in enumerate(calendar.coming, 1)
    )


def backtest_later_steps(
    backtest: Backtest, later: LaterSteps, sample: Sample, of_units: Sample
) -> dict[int, dict[str, Score]]:
    """By step, from the second on, for the origins and the periods that `backtest` tests."""
    cases, level_sums = of_units.part(backtest.origin, len(sample.calendar), with_incidents=False)
    if not len(cases):
        return {}
    first, rivals = backtest.forecaster(cases, level_sums), simple_forecasts(sample, cases)
    pairs, scores = Pairs(cases, sample.calendar), {}
    for step in range(2, sample.calendar.horizon + 1):
        origins, targets = pairs.at(step)
        if len(origins):
            own = later(cases[origins], first[origins], np.full(len(origins), step))
            forecasts = {name: rates[origins] for name, rates in rivals.items()} | {"forecast": own.estimate}
            tested = replace(backtest, cases=pairs.outcomes(origins, targets), forecasts=forecasts)
            scores[step] = {method: tested.score(method) for method in forecasts}
    return scores


def with_steps(review: Review, steps: tuple[Step, ...], noun: str) -> Review:
    """The review of the first step, with what the later ones add."""
    metrics = {name: value for step in steps for name, value in step.metrics.items()}
    review = replace(review, metrics={**review.metrics, **metrics})
    if len(steps) < 2:
        return review
    caption = (
        f"The deviance so many {noun}s ahead, over that of the beta prior on a window at the same distance; "
        "lower is better. Bars reach two standard errors."
    )
    plot = Plot("horizon", "The backtest at each step", caption, partial(_draw, steps, noun))
    reach = (
        f"The output reaches {counted(len(steps), noun)} ahead, to {steps[-1].forecast_for}. The units and "
        f"the figures named here are for the first {noun}."
    )
    return replace(
        review,
        verdict=[*review.verdict, reach],
        method=[*review.method, *_sentences(steps, noun)],
        plots=[*review.plots, plot],
        listings=[*review.listings, _listing(steps, noun)],
    )


def _sentences(steps: tuple[Step, ...], noun: str) -> list[str]:
    said = []
    tested = [step for step in steps if step.backtest]
    last = tested[-1]
    if last.periods_ahead > 1 and np.isfinite(ratio := last.backtest["forecast"].deviance_ratio):
        said.append(
            f"At {last.periods_ahead} {noun}s ahead, the backtest's deviance was {ratio:.3f} times that of "
            "the beta prior on a window."
        )
    if last is not steps[-1]:
        said.append(f"The backtest is too short to test more than {counted(last.periods_ahead, noun)} ahead.")
    return said


def _listing(steps: tuple[Step, ...], noun: str) -> Listing:
    scores = [step.backtest.get("forecast") for step in steps]
    calls, realised = [step.calls for step in steps], [step.realised for step in steps]
    columns: dict[str, list[str | int | float | None]] = {
        f"{noun}s ahead": [step.periods_ahead for step in steps],
        "forecast for": [str(step.forecast_for) for step in steps],
        "deviance ratio": [round(score.deviance_ratio, 3) if score else None for score in scores],
        "standard error": [round(score.deviance_ratio_se, 3) if score else None for score in scores],
        "called above": [one.above if one else None for one in calls],
        "called below": [one.below if one else None for one in calls],
        "realised in": [str(one.forecast_for) if one else None for one in realised],
        "expected": [round(one.expected_successes) if one else None for one in realised],
        "came": [round(one.successes) if one else None for one in realised],
    }
    shown = {name: cells for name, cells in columns.items() if any(cell is not None for cell in cells)}
    rows = list(zip(*shown.values(), strict=True))
    return Listing("Each step", list(shown), rows, on_terminal=len(steps) <= TERMINAL_STEPS)


def _draw(steps: tuple[Step, ...], noun: str, figure: "Figure") -> None:
    axes, tested = figure.subplots(), [step for step in steps if step.backtest]
    ahead = [step.periods_ahead for step in tested]
    ratios, errors = np.array(
        [
            (own.deviance_ratio, own.deviance_ratio_se)
            for own in (step.backtest["forecast"] for step in tested)
        ]
    ).T
    axes.errorbar(ahead, ratios, 2 * errors, fmt="o-", color=BLUE, label="forecast")
    windows = [step.backtest["window"].deviance_ratio for step in tested]
    axes.plot(ahead, windows, ".-", color=ORANGE, label="raw rate of the window")
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.set(xlabel=f"{noun}s ahead", ylabel="deviance, as a ratio")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
