"""Cases: what was known of a unit before a period, and what then happened."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np
from scipy import sparse

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.forecasting.common.rate import CommonRate, relative_counts
from binshrink_spark.forecasting.input.periods import Calendar
from binshrink_spark.forecasting.panel.histories import Histories, at, part_bounds

HALF_LIVES = np.array([np.inf, 64, 16, 4, 1])
ALL, MONTH, RECENT, LATEST = 0, 2, 3, 4  # places among them
SPAN_ENDS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 18, 28, 48])  # in cells, back from a unit's last
WINDOW = 28
PAST_CYCLES = 8
SAMPLE_CASES = 100_000
SAMPLE_HALF_LIFE = 56


@dataclass(frozen=True, eq=False)
class Cases:
    """Every field has one row per case. Pairs are successes and failures."""

    unit_hash: Array
    period_index: Array  # the case's origin
    decayed_counts: Array  # a pair for each half-life, relative to the common rate
    same_phase: Array  # for each step of a cycle: the pair of its hour or weekday in past cycles, likewise
    spans: Array  # for ever longer spans, the latest first: the pair, likewise, and how long ago it began
    level_part: Array  # the pair by which the unit stands in its categories' sums
    traffic: Array  # decayed trials, for each half-life
    first_trials: Array  # in the unit's first cell, which none of its outcomes can have moved
    age: Array  # periods since the unit's first cell
    elapsed: Array  # periods since the first of the data
    past_age: Array  # the mean log age at which the decayed trials were made
    idle: Array  # periods since its last cell; zero for a new unit
    last: Array  # the pairs behind the raw rates
    window: Array
    history: Array
    numbers: Array  # the covariates
    levels: Array
    level_changes: Array  # the pair of `LevelIncidents.changes`
    delay_power: Array  # of the common curve of arrivals
    outcome: Array  # the pair in the period itself
    late: sparse.csr_matrix  # its late successes, by the first origin at which they are known
    weight: Array  # the cells that the case stands for

    def __len__(self) -> int:
        return len(self.period_index)

    def __getitem__(self, rows: Array | slice) -> "Cases":
        return Cases(*(getattr(self, item.name)[rows] for item in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Cases"]) -> "Cases":
        columns = ([getattr(part, item.name) for part in parts] for item in fields(cls))
        return cls(
            *(sparse.vstack(c, "csr") if sparse.issparse(c[0]) else np.concatenate(c) for c in columns)
        )

    @property
    def successes(self) -> Array:
        return self.outcome[:, 0]

    @property
    def trials(self) -> Array:
        return self.outcome.sum(axis=1)

    def scaled(self, dispersion: float) -> "Cases":
        """With fractional counts enlarged to the whole ones that would be as noisy."""
        if dispersion == 1:
            return self
        return replace(
            self,
            decayed_counts=self.decayed_counts / dispersion,
            same_phase=self.same_phase / dispersion,
            spans=self.spans / np.array([dispersion, dispersion, 1], np.float32),
            traffic=self.traffic / dispersion,
            outcome=self.outcome / dispersion,
        )

    def known_at(self, origin: int, common: CommonRate) -> "Cases":
        """With the successes that had arrived by the origin. A trial counts for the share that had."""
        if common.delay is None:
            return self
        pending = self.late @ (np.arange(self.late.shape[1]) > origin)
        successes = np.round(self.successes - pending, 6).clip(0)
        trials = self.trials * common.delay.arrived[origin, self.period_index] ** self.delay_power
        return replace(self, outcome=np.stack([successes, (trials - successes).clip(0)], 1))


def next_cases(histories: Histories, calendar: Calendar, common: CommonRate) -> Cases:
    """A case for each unit, in the period to forecast."""
    units = np.arange(len(histories.lengths))
    return _described(histories, calendar, common, units, np.full(len(units), len(calendar)))


def importance(histories: Histories, pooled: Array, delayed: bool) -> Array:
    """How much a cell can teach. Where events are rare, those with one teach most.

    Where successes may arrive later, the choice of cells must not depend on them.
    """
    rate = pooled[histories.period_index]
    size = histories.trials * rate * (1 - rate)
    if not delayed:
        size = size + np.abs(histories.successes - histories.trials * rate)
    return np.minimum(size, np.sqrt(size))


def importance_sums(histories: Histories, pooled: Array, delayed: bool = False) -> Array:
    """For each period: its cells' importance, and their number."""
    terms = importance(histories, pooled, delayed), histories.trials > 0
    return np.stack([np.bincount(histories.period_index, term, len(pooled)) for term in terms])


@dataclass(frozen=True, eq=False)
class SamplingTotals:
    pooled: Array
    delayed: bool
    sums: Array  # the total of `importance_sums`


def sampling_chances(
    histories: Histories,
    calendar: Calendar,
    totals: SamplingTotals,
    end: int | None = None,
    size: int | None = None,
) -> Array:
    """Each cell's chance to be among at most about twice `size` before `end`, more from later periods.

    A chance depends on the counts of the cell's own period alone.
    """
    ago = (len(calendar) if end is None else end) - 1 - np.arange(len(calendar))
    recency = 0.5 ** (ago.clip(0) / SAMPLE_HALF_LIFE) * (ago >= 0)
    shares = divide((size or SAMPLE_CASES) * divide(recency, recency.sum()), totals.sums.astype(np.float32))
    by_importance, evenly = shares[:, histories.period_index]
    chances = by_importance * importance(histories, totals.pooled, totals.delayed) + evenly
    return np.minimum(chances, 1) * (histories.trials > 0)


def sampled_cases(
    histories: Histories, calendar: Calendar, common: CommonRate, totals: SamplingTotals
) -> Cases:
    histories = common.level_incidents.restated(histories)
    chances = sampling_chances(histories, calendar, totals)
    chosen = histories.uniforms() < chances
    return replace(cases_of_cells(histories, calendar, common, chosen), weight=1 / chances[chosen])


def cases_of_cells(histories: Histories, calendar: Calendar, common: CommonRate, chosen: Array) -> Cases:
    """A case for each chosen cell, with its outcome."""
    cells = np.flatnonzero(chosen)
    cases = cases_at(histories, calendar, common, histories.units[cells], histories.period_index[cells])
    cases = replace(cases, level_changes=0 * cases.level_changes)  # a sample's outcomes are restated instead
    outcome = np.stack([histories.successes[cells], (histories.trials - histories.successes)[cells]], 1)
    if common.delay is None:
        return replace(cases, outcome=outcome)
    late = histories.late.of_cells(cells, len(chosen))
    places = late.cells, common.delay.origins_of(late.arrivals)
    return replace(cases, outcome=outcome, late=sparse.csr_matrix((late.successes, places), cases.late.shape))


def cases_at(
    histories: Histories, calendar: Calendar, common: CommonRate, units: Array, origins: Array
) -> Cases:
    """These units, each as it was known at its origin. A unit is copied for each version that it needs."""
    if not len(units):
        return next_cases(histories, calendar, common)[units]
    _, first, copy = np.unique(
        units * len(common.rates) + common.version[origins], return_index=True, return_inverse=True
    )
    lengths = np.ones(len(first), np.int64)
    np.maximum.at(lengths, copy, histories.last_before(units, origins) - histories.starts[units] + 1)
    order, parts = np.argsort(copy, kind="stable"), []
    for begin, end in part_bounds(lengths):
        rows = order[slice(*np.searchsorted(copy[order], [begin, end]))]
        copies = histories.beginnings(units[first[begin:end]], lengths[begin:end])
        parts.append(_described(copies, calendar, common, copy[rows] - begin, origins[rows]))
    return Cases.joined(parts)[np.argsort(order)]


def _decayed(
    histories: Histories, clock: Array, terms: Array, units: Array, last: Array, eves: Array
) -> Array:
    """By case, half-life and term: the sum up to the case's `last` cell, decayed to the eve of its period."""
    if len(units) == len(histories.lengths) and (np.diff(units) == 1).all():
        # With one case for each unit, no running sums are needed.
        ago = (eves[histories.units] - clock).clip(0)
        terms = np.ascontiguousarray(terms.T) * (np.arange(len(clock)) <= last[histories.units])
        sums = [
            np.add.reduceat(terms * np.exp2(-ago / half_life), histories.starts, 1)
            for half_life in HALF_LIVES
        ]
        return np.transpose(sums, (2, 0, 1))
    gaps, half_lives = np.diff(clock, prepend=clock[:1]).clip(0)[:, None, None], HALF_LIVES[:, None]
    running = histories.running(np.repeat(terms[:, None], len(half_lives), 1), 0.5 ** (gaps / half_lives))
    return at(running, last) * 0.5 ** ((eves - clock[last]).clip(0)[:, None, None] / half_lives)


def _described(
    histories: Histories, calendar: Calendar, common: CommonRate, units: Array, origins: Array
) -> Cases:
    """Cases without outcomes. All the origins of one unit must share a version of the common rate."""
    histories = common.level_incidents.restated(histories)
    unit_origins = np.zeros(len(histories.lengths), np.int64)
    unit_origins[units] = origins
    index = histories.period_index
    place = common.version[unit_origins][histories.units] * len(calendar) + index
    rates, counted, clock = (values.take(place) for values in (common.rates, common.counted, common.clock))
    successes, trials, powers = histories.successes, histories.trials, np.ones(len(unit_origins))
    if common.delay:
        successes, trials, powers = common.delay.as_known(histories.dated, trials, unit_origins)
    successes, trials, traffic = successes * counted, trials * counted, histories.traffic * counted

    steps = np.diff(calendar.times, prepend=calendar.times[0])[origins]
    now = common.clock[common.version[origins], (origins - 1).clip(0)] + steps
    first, latest = histories.starts[units], histories.last_before(units, origins)
    # A cell without trials brings covariates, and nothing else.
    last = np.maximum.accumulate(np.where(traffic > 0, np.arange(len(index)), -1))[latest]
    last[(latest < 0) | (last < first)] = -1
    born = np.minimum.reduceat(np.where(traffic > 0, clock, np.inf), histories.starts)
    first_served = np.minimum.reduceat(
        np.where(traffic > 0, np.arange(len(index)), len(index)), histories.starts
    )

    relative = relative_counts(successes, trials, rates)
    log_ages = np.log1p(np.maximum(clock - born[histories.units], 0))
    terms = np.array([*relative.T, traffic, traffic * log_ages]).T
    decayed = _decayed(histories, clock, terms, units, last, now - 1)

    times = calendar.times[origins]

    def before(lag: Array | int) -> Array:
        return histories.last_before(units, np.searchsorted(calendar.periods, times - lag))

    # The spans and the raw rates pass over the periods that are too young to show any success.
    young = times - calendar.times[common.delay.old_periods[origins]] if common.delay else 0
    last_old = np.minimum(last, before(young))
    cycle = next(iter(calendar.cycles), 0)
    same_phase = np.zeros((len(units), min(calendar.horizon, cycle or 1), 2))
    for cycles, later in product(range(1, PAST_CYCLES + 1), range(same_phase.shape[1])):
        if 0 < (lag := cycles * cycle - later) <= np.ptp(calendar.times):
            cells = before(lag - 1)
            is_then = calendar.periods[index[cells]] == times - lag
            same_phase[:, later] += at(relative, np.where(is_then, cells, -1))

    counts = np.stack([successes, trials - successes], 1)
    totals = histories.running(np.hstack([counts, relative]))
    totals, relative_totals = totals[:, :2], totals[:, 2:]
    ends = np.column_stack([last_old[:, None] - SPAN_ENDS, first - 1])
    pairs = -np.diff(at(relative_totals, np.where(ends < first[:, None], -1, ends)), axis=1)
    began = now[:, None] - clock[np.maximum(ends[:, 1:] + 1, first[:, None])]

    known = np.where(latest < 0, first, latest)  # a new unit comes with its covariates
    numbers = [values[known] for values in histories.covariates if values.dtype.kind == "f"]
    levels = [values[known] for values in histories.categories]
    return Cases(
        unit_hash=histories.unit_hash[units],
        period_index=origins,
        decayed_counts=decayed[:, :, :2],
        same_phase=same_phase,
        spans=np.dstack([pairs.clip(0), began * (last >= 0)[:, None]]).astype(np.float32),
        level_part=at(common.past_counts(histories), latest) if levels else np.zeros((len(units), 0)),
        traffic=decayed[:, :, 2],
        first_trials=at(traffic, np.where(last < 0, -1, first_served[units])),
        age=np.where(last < 0, 0, now - born[units]),
        elapsed=now,
        past_age=divide(decayed[:, :, 3], decayed[:, :, 2]),
        idle=np.where(last < 0, 0, now - clock[last]),
        last=at(counts, last_old),
        window=at(totals, last) - at(totals, before(WINDOW + young)),
        history=at(totals, last),
        numbers=np.array(numbers, dtype=float).reshape(len(numbers), len(units)).T,
        levels=np.array(levels, dtype=np.int64).reshape(len(levels), len(units)).T,
        level_changes=common.level_incidents.changes(levels, origins),
        delay_power=powers[units],
        outcome=np.zeros((len(units), 2)),
        late=sparse.csr_matrix((len(units), len(calendar) + 2)),
        weight=np.ones(len(units)),
    )
