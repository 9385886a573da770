"""Following the common rate through time, and telling incidents from changes that last.

An incident is a period whose common rate is far from its forecast, both as a factor and against the usual
errors. It says nothing about any unit, or about the size of ordinary shocks, so it is left out of the fit.
"""

import numpy as np
from scipy.special import logit, stdtrit

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.delays import TOO_YOUNG, DelayCurve
from binshrink_spark.forecasting.common.rate import CommonRate, deviance
from binshrink_spark.forecasting.common.series import Series
from binshrink_spark.forecasting.common.smoothing import LOSS_HALF_LIFE, Smoothers
from binshrink_spark.forecasting.common.sudden_changes import distance_to_other_level
from binshrink_spark.forecasting.input.periods import EDGE, Calendar

LOG_FACTOR = np.log(1.75)  # on the odds; a little under 2, so that the loss of half a day is caught
FALSE_ALARM = 1e-4  # on each side, in each period
MIN_DEVIANCE = 20
POOLED_PERIODS = 3  # where counts are small, it may take so many periods to show an incident
REVIEWS = (6, 12)  # the first third of so many periods had too little past, and is judged by the rest
ALIKE = 0.6  # of a departure, which the same phase of the cycle before must have shown to explain it
UNDONE_WITHIN = 4  # times the length that makes a change last
MATURE, MAX_REJUDGED = 0.9, 48  # a period is judged anew until this share of its successes has arrived


class _Judge:
    """Decides which periods count, and revises the smoothers' record when it changes its mind."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.smoothers = calendar, Smoothers(calendar)
        self.changes: tuple[int, ...] = ()

    def save(self) -> tuple[Array, Array, tuple[int, ...]]:
        return self.smoothers.counted.copy(), self.smoothers.levels.copy(), self.changes

    def restore(self, saved: tuple[Array, Array, tuple[int, ...]], end: int) -> None:
        before = self.save()
        self.smoothers.counted[:], self.smoothers.levels[:], self.changes = saved
        self._rescore(before, end)

    def _rescore(self, before: tuple[Array, Array, tuple[int, ...]], end: int) -> None:
        record = self.smoothers
        changed = np.flatnonzero((before[0] != record.counted)[:end] | (before[1] != record.levels)[:end])
        for period in range(changed.min(initial=end), end):
            record.score(period)

    def observe(self, period: int, forecasts: tuple[float, Array] | None = None) -> None:
        record, before = self.smoothers, self.save()
        record.score(period, forecasts)
        if record.is_scored[period]:
            self._judge(period)
            if len(record.kept(period + 1)) in REVIEWS and record.counted[period]:
                self._review_the_first(period + 1)
        self._rescore(before, period + 1)

    def _judge(self, period: int) -> None:
        record, run = self.smoothers, self._run_before(period)
        start = period if self._continues(run, period) else self._start_of_incident(period)
        if start is None or self._repeats(period, run) or self._undoes_a_change(period):
            return
        record.counted[start : period + 1] = False
        self._adopt_if_lasting(self._run_before(period + 1))

    def _run_before(self, end: int) -> Array:
        """The unbroken run of incidents on one side that ends just before `end`."""
        record = self.smoothers
        periods = np.flatnonzero(record.is_scored[:end])[::-1]
        sides = np.sign(record.errors[periods])
        return periods[np.cumprod(~record.counted[periods] & (sides == sides[:1]), dtype=bool)][::-1]

    def _continues(self, run: Array, period: int) -> bool:
        """A period after an incident needs only to be more like it than like the forecast."""
        if not len(run) or abs(self.smoothers.errors[period]) < LOG_FACTOR / 2:
            return False
        record, rate = self.smoothers, self.smoothers.predicted[period]
        odds = np.exp(record.departure(run[0], period, record.predicted[run[0] : period]) + logit(rate))
        counts = record.successes[period], record.successes[period] + record.failures[period]
        return bool(deviance(*counts, np.clip(odds / (1 + odds), EDGE, 1 - EDGE)) < deviance(*counts, rate))

    def _start_of_incident(self, period: int) -> int | None:
        record = self.smoothers
        for start in range(period, max(period - POOLED_PERIODS, 0), -1):
            is_off = record.errors[start] * np.sign(record.errors[period]) > ALIKE * LOG_FACTOR
            if not (is_off and record.counted[start] and record.is_scored[start]):
                break
            rows, scored = slice(start, period + 1), record.scored(start)
            rate = np.average(record.predicted[rows], weights=(record.successes + record.failures)[rows])
            errors = record.usual_errors(scored)[-LOSS_HALF_LIFE:]
            if self._is_far(
                start, period + 1, rate, errors, self.calendar.fullness[scored][-LOSS_HALF_LIFE:]
            ):
                return start
        return None

    def _is_far(self, start: int, end: int, rate: float, errors: Array, weights: Array) -> bool:
        """Whether these periods together depart from the rate by a large factor, and beyond all doubt."""
        record = self.smoothers
        departure = abs(record.departure(start, end, rate))
        if departure < LOG_FACTOR or not len(errors):
            return False
        successes, failures = record.successes[start:end].sum(), record.failures[start:end].sum()
        # Pooling periods lessens their sampling noise, but not the shocks, which tend to last.
        usual, noise = np.average(errors**2, weights=weights), record.noises[start:end].mean()
        usual = np.sqrt(usual - min(noise, usual) * (1 - 1 / (end - start)))
        return bool(
            departure > usual * stdtrit(len(errors) + 1, 1 - FALSE_ALARM)
            and deviance(successes, successes + failures, rate) > MIN_DEVIANCE
        )

    def _repeats(self, period: int, run: Array) -> bool:
        """A departure that comes with the cycle is a pattern, and its first occurrence counts again."""
        record, times = self.smoothers, self.calendar.periods[:period]
        for cycle in self.calendar.cycles:
            same_phase = np.flatnonzero(
                ((self.calendar.periods[period] - times) % cycle == 0) & (self.calendar.trials[:period] > 0)
            )
            if not len(same_phase) or same_phase[-1] >= run.min(initial=period):
                continue
            twin = same_phase[-1]
            departure = record.departure(twin, twin + 1, record.predicted[period])
            departure += np.log(record.levels[period] / record.levels[twin])
            if departure / (record.errors[period] or 1) > ALIKE and (
                record.counted[twin] or record.counted[same_phase].mean() < 0.5
            ):
                record.is_foreseeable[[twin, period]] &= record.counted[twin]
                record.counted[twin] = True
                return True
        return False

    def _undoes_a_change(self, period: int) -> bool:
        """A long outage passes for the new level, until the rate returns to the old one."""
        if not self.changes or period - self.changes[-1] > UNDONE_WITHIN * self.calendar.lasting:
            return False
        record, start = self.smoothers, self.changes[-1]
        old_rate = record.predicted[record.kept(start)[-1]]
        if abs(record.departure(period, period + 1, old_rate)) > LOG_FACTOR / 2:
            return False
        record.counted[start:period], record.levels[start:] = False, record.levels[start - 1]
        self.changes = self.changes[:-1]
        return True

    def _adopt_if_lasting(self, run: Array) -> None:
        record, (start, end) = self.smoothers, (run[0], run[-1] + 1)
        length = self.calendar.fullness[run].sum()
        if length > len(record.kept(start)):  # so it was the first periods that were unusual
            record.counted[:start], record.counted[run] = False, True
        elif length > self.calendar.lasting - 0.5:
            record.levels[start:] *= np.exp(record.departure(start, end, record.predicted[start:end]))
            record.counted[run], self.changes = True, (*self.changes, int(start))

    def _review_the_first(self, end: int) -> None:
        record = self.smoothers
        if self.changes:
            return
        rest = record.kept(end)[len(record.kept(end)) // 3 :]
        successes, failures = record.successes[rest].sum(), record.failures[rest].sum()
        rate = np.clip((successes + 0.5) / (successes + failures + 1), EDGE, 1 - EDGE)
        errors = np.array([record.departure(period, period + 1, rate) for period in rest])
        for period in range(rest[0]):
            weights = self.calendar.fullness[rest[1:]]
            record.counted[period] = not self._is_far(period, period + 1, rate, errors[1:], weights)


def _to_judge(delay: DelayCurve | None, origin: int, rejudges: bool) -> list[int]:
    """The newest period, and the earlier ones of which more is known than when they were last judged."""
    if delay is None:
        return [origin - 1]
    if origin == delay.first_informed:
        return list(range(origin))
    end = min(delay.old_periods[origin], origin - 1)
    before = delay.arrived_before(origin)[:end]
    count = min(int(np.sum(before < (MATURE if rejudges else TOO_YOUNG))), MAX_REJUDGED)
    return [*range(end - count, end), origin - 1]


def follow(series: Series, calendar: Calendar, delay: DelayCurve | None, rejudges: bool = True) -> CommonRate:
    """The common rate at every origin. With `rejudges`, periods are judged anew as their successes arrive."""
    judge, count = _Judge(calendar), len(calendar)
    record, saved = judge.smoothers, []
    forecast, variance = np.full(count + 1, 0.5), np.full(count + 1, record.variance(0, 0.5))
    versions, version = [(record.realised(), record.counted.copy(), record.clock)], np.zeros(count + 1, int)
    forecasts, ahead = None, np.zeros((count + 1, calendar.horizon))
    for origin in range(1, count + 1):
        record.successes[:origin], record.failures[:origin] = series.before(origin)
        saved.append(judge.save())
        periods = _to_judge(series.delay, origin, rejudges)
        if (start := periods[0]) < origin - 1:
            judge.restore(saved[start], start)
        for period in periods:
            saved[period] = judge.save()
            judge.observe(period, None if delay else forecasts)
        forecasts = record.forecasts(origin)
        rate = forecast[origin] = forecasts[0]
        variance[origin] = record.variance(origin, rate, distance_to_other_level(record, origin, rate))
        ahead[origin] = record.ahead(origin)
        latest = record.realised(), record.counted.copy(), record.clock
        pairs = zip(versions[-1], latest, strict=True)
        if not delay and all(np.array_equal(old[:start], new[:start]) for old, new in pairs):
            versions.pop()
        versions.append(latest)
        version[origin] = len(versions) - 1
    rates, counted, clock = map(np.array, zip(*versions, strict=True))
    best = record.settings[int(np.argmax(record.weights(count)))]
    trials = record.successes + record.failures
    return CommonRate(
        forecast,
        variance + delay.variance if delay else variance,
        ahead,
        version,
        rates,
        counted,
        clock,
        observed=(record.successes + record.predicted * EDGE) / (trials + EDGE),
        information=trials * record.predicted * (1 - record.predicted),
        changes=judge.changes,
        shocks=record.shocks(count)[0],
        smoother=best,
        pattern=record.past(count).pattern(best.cycle, best.pattern_shrinkage),
        delay=delay,
    )
