"""From a panel to a bounded sample of cases, in a fixed number of passes; and from that to a rule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.corrections.delays import TOO_YOUNG, DelayCurve, DelaySums
from binshrink_spark.forecasting.common.incidents import follow
from binshrink_spark.forecasting.common.level_incidents import LevelIncidents, LevelName
from binshrink_spark.forecasting.common.level_search import search
from binshrink_spark.forecasting.common.period_sums import adjusted_sums, mix_sums, rough_sums
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.common.series import Series
from binshrink_spark.forecasting.common.shortfall import allowing_for_shortfall
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.model.forecaster import Forecaster
from binshrink_spark.forecasting.panel.cases import (
    Cases,
    SamplingTotals,
    cases_of_cells,
    importance_sums,
    sampled_cases,
    sampling_chances,
)
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.panel import Panel


@dataclass(frozen=True, eq=False)
class Sample:
    calendar: Calendar
    common: CommonRate
    cases: Cases  # in the order of their periods
    level_sums: Sequence[pd.DataFrame]
    delayed: bool = False  # the successes came with their times of arrival
    level_names: dict[tuple[int, int], LevelName] = field(default_factory=dict)  # of those with incidents

    def part(self, first: int, end: int, with_incidents: bool = True) -> tuple[Cases, list[pd.DataFrame]]:
        """The cases of the periods from `first` up to `end`, with their outcomes as known at `end`."""
        index = self.cases.period_index
        rows: Array | slice = slice(*np.searchsorted(index, [first, end]))  # a slice copies nothing
        is_kept = self._counted(end)[index[rows]]
        if not (with_incidents or is_kept.all()):
            rows = np.arange(len(index))[rows][is_kept]
        return self.cases[rows].known_at(end, self.common), [sums.iloc[rows] for sums in self.level_sums]

    def usual_periods(self, origin: int) -> Array:
        """The indexes of the earlier periods that are neither incidents nor nearly empty."""
        return np.flatnonzero((self._counted(origin) & (self.calendar.fullness == 1))[:origin])

    def _counted(self, origin: int) -> Array:
        """Under delays, a period may also be too young for an outcome, or too early for a forecast."""
        is_counted, delay = self.common.counted[self.common.version[origin]], self.common.delay
        if delay is None:
            return is_counted
        index = np.arange(len(is_counted))
        return is_counted & (index >= delay.first_informed - 1) & (index < delay.old_periods[origin])

    def latest(self, count: int) -> tuple[Cases, list[pd.DataFrame]]:
        """The cases of the last `count` usual periods."""
        end = len(self.calendar)
        return self.part(self.usual_periods(end)[-count:][0], end, with_incidents=False)

    def fit_before(self, origin: int) -> Forecaster:
        """The first period is left out, since nothing was known before it."""
        first = self.usual_periods(origin).min(initial=origin) + 1
        return Forecaster.fit(
            *self.part(first, origin, with_incidents=False), self.calendar, self.common, origin
        )


def _require_history(delay: DelayCurve, calendar: Calendar) -> None:
    """At least one period must have had both a forecast and an outcome."""
    count, noun = len(calendar), calendar.noun
    remedy = "Choose a longer --period" if calendar.first_is_summed else "Give more history"
    delay.require_successes(noun)
    if (old := delay.old_periods[count]) <= delay.first_informed:
        least = int(np.argmax(delay.shares_by_age(np.arange(delay.delays[-1] + 1)) >= TOO_YOUNG))
        raise InputError(
            f"The history is too short for the delay. Nearly all successes take {counted(least, noun)} or "
            f"more, so a forecast needs about {counted(count + delay.first_informed + 1 - old, noun)} of "
            f"trials, and has {count}. {remedy}, or use `binshrink estimate`."
        )


def fit_common(
    panel: Panel, calendar: Calendar, delayed: bool = False, hindsight: bool = True
) -> tuple[CommonRate, SamplingTotals]:
    """In two passes. Late successes take one more, as do categories, and an incident in one of their levels.

    Without `hindsight`, a level's period is left out only if that could be known at its end.
    """
    delay, pooled = None, calendar.pooled
    if delayed:
        [delay_sums] = panel.totals(lambda histories: DelaySums.of(histories.dated, calendar.periods))
        curve = DelayCurve.fit(delay_sums, calendar.periods, calendar.trials, calendar.first_is_summed)
        _require_history(curve, calendar)
        if len(delay_sums.late):
            delay, pooled = curve, curve.pooled

    def roughly(found: LevelIncidents) -> tuple[CommonRate, Array]:
        rough_totals, mix, importance, likelihoods = panel.totals(
            lambda histories: rough_sums(found.restated(histories), pooled, delay),
            lambda histories: mix_sums(found.restated(histories), pooled, delay),
            lambda histories: importance_sums(found.restated(histories), pooled, bool(delay)),
            lambda histories: delay.shape_likelihoods(histories.dated) if delay else 0,
        )
        shaped = delay and delay.with_shapes(likelihoods)
        series = Series(rough_totals, pooled, calendar, shaped, mix)
        return follow(series, calendar, shaped, rejudges=False), importance

    found = LevelIncidents()
    rough, importance = roughly(found)
    if (totals := panel.large_levels(rough)) is not None:
        found = search(totals, calendar, rough, hindsight)
    if found.courses:
        rough, importance = roughly(found)
    delay = rough.delay
    [adjusted] = panel.totals(lambda histories: adjusted_sums(found.restated(histories), rough))
    common = follow(Series(adjusted, rough.first_seen(rough.rates), calendar, delay), calendar, delay)
    return replace(common, level_incidents=found), SamplingTotals(pooled, bool(delay), importance)


def take_sample(panel: Panel, calendar: Calendar, delayed: bool = False) -> Sample:
    common, totals = fit_common(panel, calendar, delayed)
    if not delayed:
        common = allowing_for_shortfall(common, calendar)
    [parts] = panel.totals(lambda histories: [sampled_cases(histories, calendar, common, totals)])
    cases = Cases.joined(parts)
    del parts
    cases = cases[np.lexsort([cases.unit_hash, cases.period_index])]
    names = panel.level_names(sorted({(each.category, each.level) for each in common.level_incidents.found}))
    return Sample(calendar, common, cases, panel.level_sums(cases, common), delayed, names)


def samples_before(
    panel: Panel,
    calendar: Calendar,
    common: CommonRate,
    totals: SamplingTotals,
    origins: list[int],
    size: int,
    uniforms: Callable[[Histories], Array] = Histories.uniforms,
) -> Iterator[Sample]:
    """For each origin, a sample of the cells before it. One pass draws them all, and they overlap."""

    def drawn(histories: Histories) -> list[tuple[Cases, Array]]:
        histories = common.level_incidents.restated(histories)
        chances = np.array([sampling_chances(histories, calendar, totals, end, size) for end in origins])
        is_in = uniforms(histories) < chances
        chosen = is_in.max(axis=0)
        weights = divide(is_in[:, chosen], chances[:, chosen])
        return [(cases_of_cells(histories, calendar, common, chosen), weights)]

    [parts] = panel.totals(drawn)
    cases, weights = Cases.joined([part for part, _ in parts]), np.hstack([part for _, part in parts])
    order = np.lexsort([cases.unit_hash, cases.period_index])
    cases, weights = cases[order], weights[:, order]
    level_sums = panel.level_sums(cases, common)
    for weight in weights:
        rows = weight > 0
        own = replace(cases[rows], weight=weight[rows])
        yield Sample(calendar, common, own, [sums[rows] for sums in level_sums])
