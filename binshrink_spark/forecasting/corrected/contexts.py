"""`--adjust-for` over time: the contexts' effects apart from those of time, and how units move among them."""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import row_count
from binshrink_spark.base.sums import sum_by
from binshrink_spark.corrections.contexts.counts import SampledCounts
from binshrink_spark.corrections.contexts.effects import ContextEffects, offsets
from binshrink_spark.corrections.contexts.fit import ContextFit, fit_contexts, with_alternative
from binshrink_spark.corrections.contexts.odds_ratios import Scale
from binshrink_spark.corrections.contexts.sums import ContextSums
from binshrink_spark.forecasting.panel.histories import Histories

WINDOWS = (1, 8)  # the numbers of periods within which a unit is compared with itself, before all are tried
PRECISE = 0.05  # the standard error of a typical trial's effect, at which no longer window is needed
PERIOD_LEVELS = 100  # beyond so many periods, neighbouring ones share an effect
RANDOM_CELLS = 100_000
HALF_LIVES = (0.1, 1.0, 4.0, 16.0)  # of a unit's recent mix, in the periods in which it had trials
FULL_TRIALS = 100  # a period with more shows a unit's mix no better


@dataclass(frozen=True, eq=False)
class Placement:
    """What a unit's mix of contexts does to its rate, and how long that mix lasts."""

    fit: ContextFit
    half_life: float  # at which a unit's past mix best foretells its next
    moves: Array  # for each step ahead, the variance that a change of mix adds to a unit's log odds

    @classmethod
    def of(cls, gathered: ContextSums, scale: Scale | None, steps: int) -> "Placement":
        gathered.contexts.check_limits(each_column=True)
        fit = _within_shortest_window(gathered, scale)
        [(cells,)] = gathered.cells.aggregate([], {"cells": row_count()}).rows()
        sample = gathered.random_sample(RANDOM_CELLS / cells)
        if not len(sample.unit_hash):
            return cls(fit, HALF_LIVES[0], np.zeros(steps))
        terms = fit.effects.terms(gathered.contexts.columns)[:2, sample.context] * sample.trials
        histories, sums = _by_period(sample, terms)
        half_life = min(HALF_LIVES, key=lambda half_life: _moves(histories, sums, half_life, 1)[0])
        fit = with_alternative(fit, _with_controls(sample))
        return cls(fit, half_life, _moves(histories, sums, half_life, steps))

    @property
    def effects(self) -> ContextEffects:
        return self.fit.effects


def decayed(histories: Histories, sums: Array, half_life: float) -> Array:
    """Each unit's running sums, with a row for each cell. Time passes only while the unit has trials."""
    return histories.running(sums, 0.5 ** ((histories.trials > 0)[:, None] / half_life))


def _within_shortest_window(gathered: ContextSums, scale: Scale | None) -> ContextFit:
    """The shorter the window, the less can a unit's own drift be taken for the effect of its moves."""
    contexts, sample = gathered.contexts, gathered.sample()
    assert sample.period is not None
    shares, units = contexts.by_level(contexts.trials) / contexts.trials.sum(), np.unique(sample.unit_hash)
    place = np.unique(sample.period, return_inverse=True)[1]
    for window in WINDOWS:
        strata = np.searchsorted(units, sample.unit_hash) * (len(place) + 1) + place // window
        within = (_with_controls(sample) if window > 1 else sample)._replace(unit_hash=strata)
        try:
            fit = fit_contexts(contexts, within, scale)
        except InputError:  # no unit moved within such a window
            continue
        if fit.linked.all() and shares @ fit.standard_errors**2 <= PRECISE**2:
            return replace(fit, units=len(units))
    return fit_contexts(contexts, _with_controls(sample), scale)


def _with_controls(sample: SampledCounts) -> SampledCounts:
    """For the period, which also takes up successes that have yet to arrive, and for the unit's age."""
    assert sample.period is not None
    periods, place = np.unique(sample.period, return_inverse=True)
    units, unit = np.unique(sample.unit_hash, return_inverse=True)
    born = np.full(len(units), len(periods))
    np.minimum.at(born, unit, place)
    # Units wear out fastest at first, so the classes of age widen.
    age = np.floor(2 * np.log2(1 + place - born[unit])).astype(int)
    return sample._replace(controls=[place * PERIOD_LEVELS // max(len(periods), PERIOD_LEVELS), age])


def _by_period(sample: SampledCounts, terms: Array) -> tuple[Histories, Array]:
    """The sample summed over its contexts, and each cell's sums of the terms."""
    assert sample.period is not None
    (hashes, unit), (periods, place) = (
        np.unique(keys, return_inverse=True) for keys in (sample.unit_hash, sample.period)
    )
    cells, cell = np.unique(unit * len(periods) + place, return_inverse=True)
    sums = sum_by(cell, [sample.successes[0], sample.trials[0], *terms], len(cells))
    unit, place = np.divmod(cells, len(periods))
    return Histories(np.bincount(unit), hashes, place, sums[:, 0], sums[:, 1]), sums[:, 2:]


def _moves(histories: Histories, sums: Array, half_life: float, steps: int) -> Array:
    """For each step, the mean square by which the offset of a unit's recent mix misses a later one's."""
    actual, expected = offsets(sums.T), offsets(decayed(histories, sums, half_life).T)
    weights, found = np.minimum(histories.trials, FULL_TRIALS), np.zeros(steps)
    for step in range(1, steps + 1):
        pairs = weights[step:] * (histories.units[step:] == histories.units[:-step])
        found[step - 1] = divide(pairs @ (actual[step:] - expected[:-step]) ** 2, pairs.sum())
    return np.maximum.accumulate(found)
