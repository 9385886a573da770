"""What `explain` found, in words, tables and plots."""

import textwrap
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from binshrink_spark.base.arrays import divide
from binshrink_spark.base.errors import counted
from binshrink_spark.base.summary import Summary
from binshrink_spark.explaining.cube import Cube, Decomposition, group_numbers, membership
from binshrink_spark.explaining.expectation import Expectation
from binshrink_spark.explaining.search import Finding
from binshrink_spark.io.times.scale import TimeScale
from binshrink_spark.runs.drawing import BLUE, GREY, INK, ORANGE, as_percent
from binshrink_spark.runs.review import Listing, Plot, Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED = 4  # segments
PREPOSITIONS: dict[str | None, str] = {"hour": "at", "day": "on", "week": "in the week of"}


@dataclass(frozen=True, kw_only=True)
class ExplainSummary(Summary, Decomposition):
    """`before` is the rate from `history_start` up to `since`, and `after` that from `since` to `until`."""

    expected: float  # the rate after, if every cell had kept to its history
    history_start: str | int
    since: str | int
    until: str | int
    cells: int
    segments_searched: int
    significant_segments: int


@dataclass(frozen=True, eq=False)
class Explanation:
    cube: Cube
    expectation: Expectation
    findings: list[Finding]
    scale: TimeScale
    names_segments: bool  # in the verdict, which goes to MLflow even where rows must not

    def review(self, summary: ExplainSummary) -> Review:
        figures = ("before", "after", "change", "mix", "rate", "turnover", "significant_segments")
        plots = [
            Plot(
                "waterfall",
                "From the rate before to the rate after",
                "The first step is what the history suggested, given the mix of trials and the weekday or "
                "hour. Each segment then adds its contribution. A grey bar is within ordinary noise.",
                partial(self._waterfall, summary),
                shows_units=True,
            ),
            Plot(
                "segments",
                "The top segments over time",
                "Each period is expected from the ones before it. The shaded periods are those to explain, "
                "and are expected from the history alone.",
                self._over_time,
                shows_units=True,
            ),
        ]
        metrics = {name: getattr(summary, name) for name in figures}
        return Review("Where the rate changed", self._verdict(summary), metrics, plots, self._listings())

    @property
    def _shown(self) -> list[Finding]:
        """The significant segments, or the first if there is none."""
        return [finding for finding in self.findings if finding.significant][:PLOTTED] or self.findings[:1]

    def _verdict(self, summary: ExplainSummary) -> list[str]:
        within = PREPOSITIONS.get(self.scale.period, "in") if summary.since == summary.until else "since"
        when = f"{within} {'period ' * (self.scale.period is None)}{summary.since}"
        moved = f"{_verb(summary.change)} from {_percent(summary.before)} to {_percent(summary.after)}"
        opening = f"The rate {moved if summary.change else f'stayed at {_percent(summary.after)}'} {when}"
        first, *others = self._shown
        cause = (
            self._described(first) if first.significant else "no segment moved by more than ordinary noise"
        )
        if reversal := self._reversal(summary):
            sentences = [f"{opening}, {reversal}.", f"Apart from the mix, {cause}."]
        elif divide(summary.mix * summary.change, summary.change**2) > 0.5:
            sentences = [f"{opening}, mostly because the mix of trials changed, and {cause}."]
        elif divide((summary.expected - summary.before) * summary.change, summary.change**2) > 0.5:
            sentences = [f"{opening}, mostly as the history had suggested, and {cause}."]
        else:
            sentences = [f"{opening}, and {cause}."]
        history = counted(self.cube.history, self.scale.period or "period")
        return [
            *sentences,
            *(f"Separately, {self._described(other)}." for other in others),
            f"Compared with the {history} before, the change is {_points(summary.change)} percentage points: "
            f"{_points(summary.rate)} from the rates within cells, {_points(summary.mix)} from their mix, "
            f"and {_points(summary.turnover)} from cells that appeared or vanished.",
        ]

    def _described(self, finding: Finding) -> str:
        size = f"{finding.ratio:.0%} of" if finding.ratio < 2 else f"{finding.ratio:.1f} times"
        if not finding.levels:
            return f"there was a real change everywhere, to {size} the expected successes"
        name = _name(finding) if self.names_segments else f"ranked {self.findings.index(finding) + 1}"
        return f"the segment {name} had {size} its expected successes, which is more than noise"

    def _reversal(self, summary: ExplainSummary) -> str | None:
        """Simpson's paradox, among the cells or the values of one dimension."""
        cube, direction = self.cube, -np.sign(summary.change)
        groupings = {"segment": cube.codes}
        groupings |= {f"value of {each.name}": cube.codes[:, [at]] for at, each in enumerate(cube.dimensions)}
        for name, codes in groupings.items():
            members = membership(group_numbers(codes))
            before, after = (
                divide(members @ part(cube.successes), members @ part(cube.trials), np.nan)
                for part in (cube.before, cube.after)
            )
            moves = (after - before)[~np.isnan(after - before)]
            if len(moves) > 1 and (moves * direction > 0).all():
                toward = "lower" if summary.change < 0 else "higher"
                return (
                    f"although it {_verb(direction)} in every {name}, because the mix of trials moved toward "
                    f"those with {toward} rates (Simpson's paradox)"
                )
        if self._shown[0].significant and not self._shown[0].levels and summary.rate * direction > 0:
            return f"although it {_verb(direction)} within the segments, because the mix of trials changed"
        return None

    def _listings(self) -> list[Listing]:
        ranked = list(enumerate(self.findings, 1))
        figures = ["trials", "successes", "expected", "ratio", "lower", "upper", "points", "significant"]
        causes: list[tuple[str | int, ...]] = [
            (
                *(rank, _name(each), int(each.trials), round(each.successes), round(each.expected_successes)),
                *(f"{ratio:.2f}" for ratio in (each.ratio, each.lower, each.upper)),
                *(_points(each.contribution), each.significant),
            )
            for rank, each in ranked
            if not each.is_alternative
        ]
        alternatives = [(rank, _name(each)) for rank, each in ranked if each.is_alternative]
        listing = partial(Listing, on_terminal=True, is_output=True, shows_units=True)
        others = listing(
            "Descriptions of the first that fit about as well", ["rank", "segment"], alternatives
        )
        return [
            listing("The segments", ["rank", "segment", *figures], causes),
            *[others] * bool(alternatives),
        ]

    def _waterfall(self, summary: ExplainSummary, figure: "Figure") -> None:
        axes = figure.subplots()
        steps = [summary.expected - summary.before, *(finding.contribution for finding in self._shown)]
        steps.append(summary.change - sum(steps))
        names = ["before", "expected change", *map(_short_name, self._shown), "everything else", "after"]
        colours = [
            (BLUE if each.contribution > 0 else ORANGE) if each.significant else GREY for each in self._shown
        ]
        levels, rows = summary.before + np.cumsum([0, *steps]), np.arange(len(names))
        bars = axes.barh(rows[1:-1], steps, 0.6, left=levels[:-1], color=[INK, *colours, GREY])
        axes.bar_label(bars, [f"{_points(step)} points" for step in steps], padding=4)
        axes.vlines(levels, rows[:-1], rows[1:], color=GREY, linewidth=0.8)
        for row, rate in ((rows[0], summary.before), (rows[-1], summary.after)):
            axes.plot(rate, row, "o", color=INK)
            axes.annotate(_percent(rate), (rate, row), (8, 0), textcoords="offset points", va="center")
        axes.use_sticky_edges = False
        axes.margins(x=0.4)
        axes.set_yticks(rows, names)
        axes.invert_yaxis()
        as_percent(axes.xaxis)

    def _over_time(self, figure: "Figure") -> None:
        cube, periods, count = self.cube, self.cube.periods, len(self._shown)
        ticks = np.unique([periods[0], periods[cube.history // 2], periods[-1]])
        for place, finding in enumerate(self._shown, 1):
            axes, trials = (
                figure.add_subplot(min(count, 2), (count + 1) // 2, place),
                cube.trials[finding.cells],
            )
            actual, expected = (
                divide(counts.sum(axis=0), trials.sum(axis=0), np.nan)
                for counts in (cube.successes[finding.cells], trials * self.expectation.rate[finding.cells])
            )
            axes.axvspan(periods[cube.history] - 0.5, periods[-1] + 0.5, color=GREY, alpha=0.2, linewidth=0)
            axes.plot(periods, actual, ".-", color=BLUE, label="actual")
            axes.plot(periods[1:], expected[1:], "--", color=ORANGE, label="expected")
            axes.set_title(_short_name(finding).replace("\n", " "), fontsize="medium")
            axes.set_xticks(ticks, [str(self.scale.label(tick)) for tick in ticks], fontsize="small")
            as_percent(axes.yaxis)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)


def _name(finding: Finding) -> str:
    levels = (f"{name} = {'(null)' if level is None else level}" for name, level in finding.levels.items())
    return ", ".join(levels) or "everywhere"


def _short_name(finding: Finding) -> str:
    return textwrap.fill(_name(finding), 26, max_lines=2, placeholder="…")


def _verb(change: float) -> str:
    return "rose" if change > 0 else "fell"


def _percent(rate: float) -> str:
    return f"{_digits(100 * rate, 4 if rate > 0.9 else 3)}%"


def _points(change: float) -> str:
    return "+" * bool(change > 0) + _digits(100 * change, 2) if abs(change) > 1e-12 else "0"


def _digits(number: float, count: int) -> str:
    return np.format_float_positional(number, count, fractional=False, trim="-")
