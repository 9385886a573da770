"""What a summary, a report and the warnings say about late successes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.errors import counted
from binshrink_spark.corrections.delays import DelayCurve
from binshrink_spark.io.times.scale import TimeScale
from binshrink_spark.runs.drawing import BLUE, as_percent
from binshrink_spark.runs.review import Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_AGES = 1000
METRIC_AGES = (0, 1, 2, 3, 7, 14, 28)
LATE_TAIL = 0.02  # the share of successes in the longest third of the delays that could be seen


@dataclass(frozen=True)
class Delay:
    """How late the successes arrive."""

    as_of: str | int  # the data are taken to hold all that arrived up to the end of this period
    arrived: tuple[float, ...]  # the share that has arrived at an age of 0, 1, 2, … periods
    still_expected: float  # the successes that the input's trials have yet to bring

    @classmethod
    def of(cls, curve: DelayCurve, scale: TimeScale) -> "Delay":
        longest = min(curve.delays[curve.shares_by_age(curve.delays - 1) < 1].max(initial=0), MAX_AGES)
        return cls(
            scale.label(curve.now),
            tuple(curve.shares_by_age(np.arange(longest + 1)).tolist()),
            float((1 - curve.arrived[-1]) @ curve.totals),
        )

    def added_to(self, review: Review, noun: str) -> Review:
        ages = {f"delay.arrived.{age}": self.arrived[min(age, len(self.arrived) - 1)] for age in METRIC_AGES}
        caption = f"The share of one {noun}'s successes that has arrived, by its age, over all units."
        plot = Plot("delay", "How late successes arrive", caption, partial(self._draw, noun))
        return replace(
            review,
            verdict=[*review.verdict, self._sentence(noun)],
            metrics={**review.metrics, **ages, "delay.still_expected": self.still_expected},
            plots=[*review.plots, plot],
        )

    def _sentence(self, noun: str) -> str:
        most = int(np.searchsorted(self.arrived, 0.9))
        later = f", and 90% within {counted(most, noun)} more" * (most > 0)
        return (
            f"The rates are for the successes that will come in the end. {self.arrived[0]:.0%} arrive in "
            f"their trial's {noun}{later}. As of the end of {self.as_of}, about {self.still_expected:,.0f} "
            "are still to come."
        )

    def _draw(self, noun: str, figure: "Figure") -> None:
        axes = figure.subplots()
        axes.plot(self.arrived, ".-", color=BLUE)
        axes.set(xlabel=f"{noun}s after the trial's", ylabel="arrived", ylim=(0, 1.02))
        axes.locator_params(axis="x", integer=True)
        as_percent(axes.yaxis)


def curve_warnings(curve: DelayCurve, scale: TimeScale) -> list[str]:
    longest = curve.now - int(curve.periods[int(curve.first_is_summed)])
    tail = 1 - float(curve.shares_by_age(np.array(longest - max(longest // 3, 1))))
    beyond = curve.triangle.sum() - curve.known(len(curve.periods)).sum()
    cautions = [
        (
            tail > LATE_TAIL and curve.saved is None,
            "The history is shorter than the delays: it can show those of up to "
            f"{counted(longest, scale.period or 'period')}, and {tail:.0%} of the successes took nearly that "
            "long. Later ones cannot be allowed for, so the rates are too low. "
            + ("Choose a longer --period." if curve.first_is_summed else "Give more history."),
        ),
        (
            beyond > 0.5,
            f"The arrivals look complete only up to {scale.label(curve.now)}. The fit leaves out "
            f"the {counted(round(beyond), 'success', 'successes')} dated later, and counts them among those "
            "still to come.",
        ),
    ]
    return [text for applies, text in cautions if applies]


def undated_warning(undated: float, successes: float, column: str | None, noun: str) -> str:
    return (
        f"{counted(undated, 'success has', 'successes have')} no time in {column!r} "
        f"({undated / (successes or 1):.1%} of all). Each is counted, as if it had arrived in its trial's "
        f"own {noun}. If many of them came later, the rates run low."
    )
