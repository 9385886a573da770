"""Cases: what was known of a unit before a period, and what then happened."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.common import CommonRate, relative_counts
from binshrink_spark.forecasting.histories import Histories, at
from binshrink_spark.forecasting.periods import Calendar

HALF_LIVES = np.array([np.inf, 64, 16, 4, 1])
ALL, MONTH, RECENT, LATEST = 0, 2, 3, 4  # places among them
WINDOW = 28
PAST_CYCLES = 8
SAMPLE_CASES = 100_000
SAMPLE_HALF_LIFE = 56


@dataclass(frozen=True, eq=False)
class Cases:
    """Every field has a row a case. Pairs are successes and failures."""

    unit_hash: Array
    period_index: Array
    decayed_counts: Array  # a pair for each half-life, relative to the common rate
    same_phase: Array  # the pair of this hour or weekday in past cycles, likewise
    traffic: Array  # faded trials, for each half-life
    age: Array  # periods since the unit's first cell
    past_age: Array  # the mean log age at which each memory's trials were made
    idle: Array  # periods since its last cell
    last: Array  # the pairs behind the raw rates
    window: Array
    history: Array
    numbers: Array  # the covariates
    levels: Array
    outcome: Array  # the pair in the slot itself
    weight: Array  # the cells that the case stands for

    slot = property(lambda self: self.period_index)
    draw = property(lambda self: self.unit_hash)

    def __len__(self) -> int:
        return len(self.period_index)

    def __getitem__(self, rows: Array) -> "Cases":
        return Cases(*(getattr(self, item.name)[rows] for item in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Cases"]) -> "Cases":
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))

    @property
    def successes(self) -> Array:
        return self.outcome[:, 0]

    @property
    def trials(self) -> Array:
        return self.outcome.sum(axis=1)


def next_cases(histories: Histories, calendar: Calendar, common: CommonRate) -> Cases:
    """A case for each unit, in the slot to forecast."""
    units = np.arange(len(histories.lengths))
    slots = np.full(len(units), len(calendar))
    return _cases(histories, calendar, common, units, slots, np.zeros((len(units), 2)), np.ones(len(units)))


def importance(histories: Histories, pooled: Array) -> Array:
    """How much a cell can teach. Where events are rare, those with one teach most."""
    rate = pooled[histories.period_index]
    size = np.abs(histories.successes - histories.trials * rate) + histories.trials * rate * (1 - rate)
    return np.minimum(size, np.sqrt(size))


def importance_sums(histories: Histories, pooled: Array) -> Array:
    terms = importance(histories, pooled), histories.trials > 0
    return np.stack([np.bincount(histories.period_index, term, len(pooled)) for term in terms])


def sampled_cases(histories: Histories, calendar: Calendar, common: CommonRate, totals: Array) -> Cases:
    """This part's share of at most about twice SAMPLE_CASES, more of them from later slots.

    A cell's chance depends on its own slot alone, through the `totals` of `importance_sums`.
    """
    recency = 0.5 ** (np.arange(len(calendar))[::-1] / SAMPLE_HALF_LIFE)
    shares = divide(SAMPLE_CASES * recency / recency.sum(), totals.astype(np.float32))
    by_importance, evenly = shares[:, histories.period_index]
    chance = np.minimum(by_importance * importance(histories, calendar.pooled) + evenly, 1)
    chosen = (histories.uniforms() < chance) & (histories.trials > 0)
    has_case = np.bincount(histories.units[chosen], minlength=len(histories.lengths)) > 0
    cells, histories = chosen[has_case[histories.units]], histories.of_units(has_case)
    outcome = np.stack([histories.successes, histories.trials - histories.successes], 1)[cells]
    units, slots = histories.units[cells], histories.period_index[cells]
    return _cases(histories, calendar, common, units, slots, outcome, 1 / chance[chosen])


def _faded(histories: Histories, calendar: Calendar, terms: Array, last: Array, slots: Array) -> Array:
    """By case, half-life and term: the sum up to the case's `last` cell, faded to the eve of its slot."""
    if (slots == len(calendar)).all() and len(slots) == len(histories.lengths):
        # With one case a unit, and that after all its cells, no running sums are needed.
        weights = 0.5 ** ((calendar.periods[-1] - calendar.periods) / HALF_LIVES[:, None])
        sums = [
            np.add.reduceat(terms.T * weight[histories.period_index], histories.starts, 1)
            for weight in weights
        ]
        return np.transpose(sums, (2, 0, 1))
    times, half_lives = calendar.times[histories.period_index], HALF_LIVES[:, None]
    gaps = np.diff(times, prepend=times[:1]).clip(0)[:, None, None]
    running = histories.running(np.repeat(terms[:, None], len(half_lives), 1), 0.5 ** (gaps / half_lives))
    waits = (calendar.times[slots] - 1 - times[last]).clip(0)[:, None, None]
    return at(running, last) * 0.5 ** (waits / half_lives)


def _cases(
    histories: Histories,
    calendar: Calendar,
    common: CommonRate,
    units: Array,
    slots: Array,
    outcome: Array,
    weight: Array,
) -> Cases:
    now, times = calendar.times[slots], calendar.times[histories.period_index]
    first, latest = histories.starts[units], histories.last_before(units, slots)
    # A cell without trials brings covariates, and nothing else.
    has_trials = histories.trials > 0
    last = np.maximum.accumulate(np.where(has_trials, np.arange(len(times)), -1))[latest]
    last[(latest < 0) | (last < first)] = -1
    born = np.minimum.reduceat(np.where(has_trials, times, calendar.times[-1]), histories.starts)
    idle = np.where(last < 0, 0, now - times[last])

    relative = relative_counts(histories, common.realised)
    log_ages = np.log1p(np.maximum(times - born[histories.units], 0))
    terms = np.array([*relative.T, histories.trials, histories.trials * log_ages]).T
    faded = _faded(histories, calendar, terms, last, slots)

    def before(lag: int) -> Array:
        return histories.last_before(units, np.searchsorted(calendar.periods, now - lag))

    same_phase = np.zeros((len(units), 2))
    for cycle in calendar.cycles[:1]:
        for lag in range(cycle, min(PAST_CYCLES * cycle, np.ptp(calendar.times)) + 1, cycle):
            cells = before(lag - 1)
            same_phase += at(relative, np.where(times[cells] == now - lag, cells, -1))

    counts = np.stack([histories.successes, histories.trials - histories.successes], 1)
    totals = histories.running(counts)
    known = np.where(latest < 0, first, latest)  # a new unit comes with its covariates
    numbers = [values[known] for values in histories.covariates if values.dtype.kind == "f"]
    levels = [values[known] for values in histories.categories]
    return Cases(
        unit_hash=histories.unit_hash[units],
        period_index=slots,
        decayed_counts=faded[:, :, :2],
        same_phase=same_phase,
        traffic=faded[:, :, 2],
        age=now - born[units],
        past_age=divide(faded[:, :, 3], faded[:, :, 2]),
        idle=idle,
        last=at(counts, last),
        window=at(totals, last) - at(totals, before(WINDOW)),
        history=at(totals, last),
        numbers=np.array(numbers, dtype=float).reshape(len(numbers), len(units)).T,
        levels=np.array(levels, dtype=np.int64).reshape(len(levels), len(units)).T,
        outcome=outcome,
        weight=weight,
    )
