"""A sudden change of moderate size may last, or may be a fault that is soon repaired."""

import numpy as np
from scipy.special import expit, logit, stdtrit

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.smoothing import LOSS_HALF_LIFE, Smoothers
from binshrink_spark.forecasting.input.periods import MIN_PERIODS

FALSE_ALARM = 1e-3  # more than for an incident, since only the intervals are at stake
SUDDEN = 2  # usual errors, by which the change's first period missed its forecast
PLAUSIBLE = np.log(2.5)  # an incident beyond this is taken for a fault: an interval that wide is of no use


def if_plausible(departure: float) -> float:
    """The distance to an incident's level, if the intervals are to reach it."""
    return float(abs(departure) * (abs(departure) < PLAUSIBLE))


def distance_to_other_level(record: Smoothers, origin: int, rate: float) -> float:
    """In log odds, from the forecast `rate` to the farther of the levels before and since such a change.

    It is zero if there is none, or if the change has lasted.
    """
    calendar, scored = record.calendar, record.scored(origin)[-LOSS_HALF_LIFE:]
    run = np.flatnonzero(record.is_scored[:origin])
    if len(run := run[run > scored.max(initial=0)]):  # an incident that goes on
        return if_plausible(record.departure(run[0], origin, record.predicted[run[0] : origin]))
    scored = scored[(record.is_foreseeable & (calendar.fullness == 1))[scored]]
    scored = scored[record.levels[scored] == record.levels[origin]]
    errors, usual_errors = record.errors[scored], record.usual_errors(scored)
    for place in range(max(len(scored) - 2 * calendar.lasting, MIN_PERIODS), len(scored)):
        usual = np.mean(usual_errors[:place] ** 2)
        if errors[place] ** 2 <= SUDDEN**2 * usual:
            continue
        since = scored[place:]
        before = _without_the_change(record, since[0], calendar.times[np.append(since, origin)])
        hits, misses = record.successes[since] * (1 - before[:-1]), record.failures[since] * before[:-1]
        change, latest = (np.log((hits[i:].sum() + 1) / (misses[i:].sum() + 1)) for i in (0, -1))
        # Pooling periods lessens their sampling noise, but not the shocks.
        noise = record.noises[since].mean()
        error = np.sqrt(max(usual - noise, 0) + noise / len(since))
        bound, old = stdtrit(place + 1, 1 - FALSE_ALARM), logit(before[-1]) - logit(rate)
        if abs(errors[place]) > max(np.sqrt(usual) * bound, 2 * abs(latest)):
            return float(abs(old))  # it has passed, and the way back is no new change
        if len(since) < calendar.lasting and abs(change) > error * bound and latest / change > 0.5:
            return float(max(abs(old), abs(old + change)))
    return 0.0


def _without_the_change(record: Smoothers, start: int, times: Array) -> Array:
    """The rates at these times, as they were foreseen before the period `start`."""
    best = record.settings[int(np.argmax(record.weights(start)))]
    pattern = np.log(record.past(start).pattern(best.cycle, best.pattern_shrinkage))[
        times % (best.cycle or 1)
    ]
    return expit(logit(record.predicted[start]) + pattern - pattern[0])
